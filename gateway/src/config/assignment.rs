//! Applies `--set KEY=VALUE` to a config.

use serde::Deserialize;
use toml::de::{DeValue, ValueDeserializer};
use toml::{Table, Value};

use super::endpoint::{HIDDEN, is_secret_name, without_secrets, without_secrets_of};
use super::error::UsageError;
use super::load::with_suggestion;
use super::settings::Config;
use super::whitespace::{trim, trim_all, trim_value};

/// The name of the input that `assignment` gives a command, if it does that.
pub(super) fn commanded_input(assignment: &str) -> Option<&str> {
    let (key, _) = assignment.split_once('=')?;
    trim(key).strip_prefix("input.")?.strip_suffix(".command")
}

impl Config {
    /// This config with one `KEY=VALUE` applied.
    pub(crate) fn with(&self, assignment: &str) -> Result<Config, UsageError> {
        let fail = |cause: &str| refusal(assignment, cause);
        let (key, text) = assignment
            .split_once('=')
            .ok_or_else(|| fail("expected KEY=VALUE"))?;
        let text = trim_value(text);
        let try_value = |value: Value| {
            let mut table = Table::try_from(self).map_err(|error| fail(&error.to_string()))?;
            assign(&mut table, trim(key), value).map_err(fail)?;
            table
                .try_into()
                .map_err(|error: toml::de::Error| fail(&with_suggestion(error.message())))
        };
        let readings = if trim(key).ends_with(".command") {
            command_readings(text)
        } else {
            readings(text)
        };
        let mut errors = Vec::new();
        for value in readings {
            match try_value(value) {
                Ok(config) => return Ok(config),
                Err(error) => errors.push(error),
            }
        }
        let clearest = errors.into_iter().reduce(clearer_error);
        Err(clearest.unwrap_or_else(|| fail("no value")))
    }
}

/// What `text` may mean. Quotes and brackets are a nuisance in a shell, so a value may go without.
fn readings(text: &str) -> Vec<Value> {
    let words = text.split(',').map(|word| trim_value(word).into());
    let readings = [
        toml_value(text),
        Some(text.into()),
        toml_value(&format!("[{text}]")),
        Some(Value::Array(words.collect())),
    ];
    readings.into_iter().flatten().collect()
}

/// A command's commas and spaces are its own, so it is a list only if it is written as one.
fn command_readings(text: &str) -> Vec<Value> {
    match text.parse() {
        Ok(value @ (Value::Array(_) | Value::String(_))) => vec![value],
        // A list that is not TOML is refused as one whose words are not strings.
        _ if text.starts_with('[') => vec![Value::Array(vec![false.into()])],
        _ => vec![text.into()],
    }
}

/// The error quotes the assignment, without any secret.
fn refusal(assignment: &str, cause: &str) -> UsageError {
    let (key, text) = match assignment.split_once('=') {
        Some((key, text)) if !key.contains([':', '?']) => (key, trim_value(text)),
        _ => {
            let shown = without_secrets(assignment);
            return UsageError(format!(
                "--set {shown}: expected KEY=VALUE, with a key of the form SECTION.KEY"
            ));
        }
    };
    let name = trim(key).rsplit('.').next().unwrap_or_default();
    let is_command = strsim::damerau_levenshtein(name, "command") <= 2 || name == "cmd";
    let is_password = trim(key).starts_with("access.") && cause.contains("a secret");
    let shown = if is_command || is_password || is_secret_name(name) {
        HIDDEN.into()
    } else {
        without_secrets(text)
    };
    let unquoted = toml_value(text);
    let quotable = [Some(text), unquoted.as_ref().and_then(Value::as_str)];
    let cause = without_secrets_of(cause, quotable.into_iter().flatten());
    UsageError(format!("--set {key}={shown}: {cause}"))
}

/// An error about a value says more than one about its type.
fn clearer_error(first: UsageError, next: UsageError) -> UsageError {
    if first.0.contains("invalid type") && !next.0.contains("invalid type") {
        next
    } else {
        first
    }
}

fn toml_value(text: &str) -> Option<Value> {
    let mut value = DeValue::parse(text).ok()?;
    trim_all(value.get_mut());
    Value::deserialize(ValueDeserializer::from(value)).ok()
}

/// In a list such as `push`, `SECTION.KEY` sets every entry and `SECTION.NAME.KEY` the one with
/// that name.
fn assign(table: &mut Table, key: &str, value: Value) -> Result<(), &'static str> {
    let (section, key) = key
        .split_once('.')
        .ok_or("a key has the form SECTION.KEY")?;
    match table.entry(section).or_insert_with(|| Table::new().into()) {
        Value::Array(entries) => assign_in_list(entries, key, &value),
        Value::Table(section) => {
            section.insert(key.into(), value);
            Ok(())
        }
        _ => Err("that is not a section"),
    }
}

fn assign_in_list(entries: &mut [Value], key: &str, value: &Value) -> Result<(), &'static str> {
    let (name, key) = match key.split_once('.') {
        Some((name, key)) => (Some(name), key),
        None => (None, key),
    };
    let mut is_assigned = false;
    for entry in entries.iter_mut().filter_map(Value::as_table_mut) {
        if name.is_none() || entry.get("name").and_then(Value::as_str) == name {
            entry.insert(key.into(), value.clone());
            is_assigned = true;
        }
    }
    if is_assigned {
        Ok(())
    } else {
        Err("there is no such entry to apply it to")
    }
}

#[cfg(test)]
mod tests {
    use mxf_sources::{TimecodeChoice, TriggerChoice};

    use super::super::{Endpoint, Overrides, load};
    use super::*;

    fn config(text: &str, assignments: &[&str]) -> Result<Config, String> {
        let flags = Overrides {
            assignments: assignments.iter().map(|&text| text.into()).collect(),
            ..Overrides::default()
        };
        let parsed = load::parse("a", text).map_err(|error| error.0)?;
        let config = flags.apply_to(parsed).map_err(|error| error.0)?;
        config.check().map_err(|error| error.0)?;
        Ok(config)
    }

    #[test]
    fn flags_and_the_file_say_the_same() {
        let text = "[[input]]\nname = 'a'\ncommand = ['cap', '-f', 'a,b c ', '$HOME']\n\
                    timecode = 'ltc:2'\ntrigger = 'none'\nprimary = true\nrate = 29.97";
        let from_file = config(text, &[]).unwrap();
        let input = &from_file.inputs[0];
        let words = ["cap", "-f", "a,b c ", "$HOME"].map(String::from);
        assert_eq!(input.endpoint(), Ok(Endpoint::Command(words.into())));
        assert_eq!(input.timecode, TimecodeChoice::Ltc(2));
        assert_eq!(input.trigger, TriggerChoice::None);
        assert_eq!(input.primary, Some(true));
        assert_eq!(input.rate, mxf_klv::Rate::new(30_000, 1001));
        for command in [
            "input.a.command=cap -f 'a,b c ' $HOME",
            "input.a.command=['cap', '-f', 'a,b c ', '$HOME']",
        ] {
            let flags = [
                "input.a.timecode=ltc:2",
                "input.a.rate=30000/1001",
                command,
                "input.a.trigger=none",
                "input.a.primary=true",
            ];
            assert_eq!(config("", &flags).unwrap(), from_file);
        }
    }

    #[test]
    fn a_mistake_is_named_and_no_secret_is() {
        let text =
            "input = [{ name = 'a', url = 'udp://a:1' }, { name = 't', url = 'freed://a:2' }]";
        for (assignment, expected) in [
            ("input.a.timecode=ltc", "did you mean `ltc:N`?"),
            ("input.a.timecode=ltc:0", "a sound channel from 1 to 64"),
            ("input.a.trigger=flag", "did you mean `flags`?"),
            ("input.a.primary=yes", "expected a boolean"),
            ("input.a.rate=0", "`0` is not a rate from 1 to 300"),
            ("input.a.command=cap ZQ", "both a url and a command"),
            ("input.a.url=", "give it a url or a command"),
            ("input.b.command=cap 'ZQ", "a quote that is not closed"),
            ("input.b.command=cap ZQ | b", "without a shell, so `|`"),
            (
                "input.b.command=[cap, ZQ]",
                "each word of a command goes in",
            ),
            (
                "input.b.command=['cap', 1]",
                "each word of a command goes in",
            ),
            ("input.a.comand=cap ZQ", "did you mean `command`?"),
            ("input.t.timecode=clock", "cannot have the key timecode"),
            ("input.t.trigger=none", "cannot have the key trigger"),
            ("input.t.primary=false", "cannot have the key primary"),
            ("input.t.rate=25", "cannot have the key rate"),
            ("input.a.passphrase=ZQ", "unknown field `passphrase`"),
            ("input.c.url=rtmp://a/live/ZQ", "no such entry"),
            (
                "input.a.trigger=srt://a:1?streamid=ZQ,ZQ",
                "unknown variant",
            ),
            ("input.a.primary='rtsp://a:\"ZQ@b'", "expected a boolean"),
            (
                "input.a.group=rtsp://a:ZQ@b",
                "the group name `rtsp://a:***@b`",
            ),
            ("srt://a:1?passphrase=ZQ", "SECTION.KEY"),
            ("rtmp://a/live/ZQ", "expected KEY=VALUE"),
        ] {
            let error = config(text, &[assignment]).unwrap_err();
            assert!(error.contains(expected), "{error}");
            assert!(!error.contains("ZQ"), "{error}");
        }
        for text in [
            "input = 'srt://a:1?passphrase=ZQ'",
            "[[input]]\nname = 'a'\nurl = srt://a:1?passphrase=ZQ",
            "[[input]]\nname = 'rtmp://a/live/ZQ'",
            "[[input]]\n'rtmp://a/live/ZQ' = 1",
            "[[relay]]\ninput = 'srt://a:1?passphrase=ZQ'",
        ] {
            let error = config(text, &[]).unwrap_err();
            assert!(!error.contains("ZQ"), "{error}");
        }
    }
}
