//! Reads a config file, and lays `--set` over it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use serde::Deserialize;
use toml::de::{DeTable, DeValue, Deserializer, ValueDeserializer};
use toml::{Table, Value};

use super::error::UsageError;
use super::settings::Config;
use super::typed::{is_blank, trim, trim_all, trim_value};

const LARGEST_FILE: u64 = 1 << 20;

/// A file's text.
pub(super) fn read(path: &Path) -> Result<String, UsageError> {
    let name = path.display();
    let mut bytes = Vec::new();
    let read =
        File::open(path).and_then(|file| file.take(LARGEST_FILE + 1).read_to_end(&mut bytes));
    if read.map_err(|error| UsageError(format!("cannot read {name}: {error}")))? as u64
        > LARGEST_FILE
    {
        return Err(UsageError(format!(
            "{name} is over 1 MiB, too large for a config; an input goes after --input NAME="
        )));
    }
    decode(&bytes).ok_or_else(|| {
        let readable = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
        let line = 1 + readable.matches('\n').count();
        UsageError(format!(
            "{name} is not UTF-8 or UTF-16 text, from line {line} on; save it as UTF-8"
        ))
    })
}

/// `name` is for the error.
pub(super) fn parse(name: &str, text: &str) -> Result<Config, UsageError> {
    let mut table = DeTable::parse(text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        let cause =
            pasted_character(text, offset).unwrap_or_else(|| with_suggestion(error.message()));
        at(name, text, offset, &cause)
    })?;
    table
        .get_mut()
        .iter_mut()
        .for_each(|(_, section)| trim_all(section.get_mut()));
    Config::deserialize(Deserializer::from(table)).map_err(|error| {
        at(
            name,
            text,
            error.span().map_or(0, |span| span.start),
            &with_suggestion(error.message()),
        )
    })
}

/// Names a character on the line at `offset` that looks right, and that TOML does not take outside quotes.
fn pasted_character(text: &str, offset: usize) -> Option<String> {
    let line_start = text.get(..offset)?.rfind('\n').map_or(0, |end| end + 1);
    let line = text[line_start..].lines().next()?;
    let unquoted = line.split(['"', '\'']).step_by(2).collect::<String>();
    unquoted
        .split('#')
        .next()?
        .chars()
        .find_map(|character| match character {
            '“' | '”' | '„' | '‘' | '’' => {
                Some(format!("{character} is a curly quote; type a straight one"))
            }
            _ if is_blank(character) && !character.is_ascii() => Some(format!(
                "there is an invisible character, U+{:04X}; type the line again",
                u32::from(character)
            )),
            _ => None,
        })
}

fn at(name: &str, text: &str, offset: usize, message: &str) -> UsageError {
    UsageError(format!(
        "{name}, line {}: {message}",
        1 + text.get(..offset).unwrap_or_default().matches('\n').count()
    ))
}

/// Of the words that serde says it expected, names the one most like that which it found.
fn with_suggestion(message: &str) -> String {
    let mut words = message.split('`').skip(1).step_by(2);
    let found = words
        .next()
        .filter(|_| message.starts_with("unknown "))
        .unwrap_or_default()
        .to_lowercase();
    let nearest = words
        .map(|word| (strsim::jaro_winkler(&found, word), word))
        .max_by(|a, b| a.0.total_cmp(&b.0));
    match nearest.filter(|(likeness, _)| *likeness > 0.8) {
        Some((_, word)) => format!(
            "{}; did you mean `{word}`?",
            message.split(", expected").next().unwrap_or(message)
        ),
        None if message.contains("quoted") || message.contains("escape") => {
            format!("{message}; put text in single quotes")
        }
        None => message.into(),
    }
}

/// Adds the line that a broken rule is about, if that is in `text`. Every rule's message names its key or its entry.
pub(super) fn locate(name: &str, text: &str, UsageError(message): UsageError) -> UsageError {
    let words: Vec<_> = message
        .split([' ', '`'])
        .map(|word| word.trim_end_matches([',', ':']))
        .filter(|word| !word.is_empty())
        .collect();
    let find = || {
        let document = toml_edit::Document::parse(text).ok()?;
        let by_key = |word: &&str| {
            word.split_once('.')
                .and_then(|(section, key)| document.get(section)?.get(key)?.span())
        };
        let by_place = || {
            document
                .get(words.first()?)?
                .get(words.get(1)?.parse::<usize>().ok()?.checked_sub(1)?)?
                .span()
        };
        let by_value = |word: &&str| {
            ['"', '\'']
                .iter()
                .find_map(|quote| text.rfind(&format!("{quote}{word}{quote}")))
        };
        let quoted = || message.split('`').nth(1).as_ref().and_then(by_value);
        by_place()
            .or_else(|| words.iter().find_map(by_key))
            .map(|span| span.start)
            .or_else(quoted)
            .or_else(|| words.iter().rev().find_map(by_value))
    };
    find().map_or_else(
        || UsageError(message.clone()),
        |offset| at(name, text, offset, &message),
    )
}

impl Config {
    /// This config with one `KEY=VALUE` applied.
    pub(crate) fn with(&self, assignment: &str) -> Result<Config, UsageError> {
        let fail = |cause: &str| UsageError(format!("--set {assignment}: {cause}"));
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
        // Quotes and brackets are a nuisance in a shell, so a value may go without.
        let words = Value::Array(
            text.split(',')
                .map(|word| trim_value(word).into())
                .collect(),
        );
        let readings = [
            toml_value(text),
            Some(text.into()),
            toml_value(&format!("[{text}]")),
            Some(words),
        ];
        let outcomes = readings.into_iter().flatten().map(try_value);
        // Of the errors, one about the value says more than one about its type.
        let clearer = |first: UsageError, next: UsageError| {
            if first.0.contains("invalid type") && !next.0.contains("invalid type") {
                next
            } else {
                first
            }
        };
        outcomes
            .reduce(|first, next| {
                first.or_else(|error| next.map_err(|other| clearer(error, other)))
            })
            .unwrap_or_else(|| Err(fail("no value")))
    }
}

fn toml_value(text: &str) -> Option<Value> {
    let mut value = DeValue::parse(text).ok()?;
    trim_all(value.get_mut());
    Value::deserialize(ValueDeserializer::from(value)).ok()
}

/// Windows editors add a byte-order mark, and some write UTF-16.
fn decode(bytes: &[u8]) -> Option<String> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        String::from_utf16(
            &rest
                .as_chunks()
                .0
                .iter()
                .copied()
                .map(unit)
                .collect::<Vec<_>>(),
        )
        .ok()
    };
    match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8(rest.to_vec()).ok(),
    }
}

/// In a list such as `push`, `SECTION.KEY` sets every entry and `SECTION.NAME.KEY` the one with that name.
fn assign(table: &mut Table, key: &str, value: Value) -> Result<(), &'static str> {
    let (section, key) = key
        .split_once('.')
        .ok_or("a key has the form SECTION.KEY")?;
    match table.entry(section).or_insert_with(|| Table::new().into()) {
        Value::Array(entries) => {
            let (name, key) = key
                .split_once('.')
                .map_or((None, key), |(name, key)| (Some(name), key));
            let is_named = |entry: &&mut Table| {
                name.is_none() || entry.get("name").and_then(Value::as_str) == name
            };
            let chosen = entries
                .iter_mut()
                .filter_map(Value::as_table_mut)
                .filter(is_named);
            let count = chosen
                .map(|entry| entry.insert(key.into(), value.clone()))
                .count();
            if count == 0 {
                Err("there is no such entry to apply it to")
            } else {
                Ok(())
            }
        }
        other => other
            .as_table_mut()
            .map(|section| drop(section.insert(key.into(), value)))
            .ok_or("that is not a section"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::InputSettings;

    fn load(bytes: &[u8]) -> Result<Config, UsageError> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        let text = read(file.path())?;
        let config = parse("a", &text)?;
        config
            .check()
            .map_err(|error| locate("a", &text, error))
            .map(|()| config)
    }

    #[test]
    fn values_need_no_quotes() {
        let mut config = Config {
            inputs: vec![InputSettings::new("a", "-"), InputSettings::new("b", "-")],
            ..Config::default()
        };
        for assignment in [
            "record.dir=2026",
            "live.segment=4",
            "live.audio=3+4,5:deu",
            "input.b.group=second",
        ] {
            config = config.with(assignment).unwrap();
        }
        assert_eq!(
            (config.record.dir.to_str(), config.live.segment.as_secs()),
            (Some("2026"), 4)
        );
        assert_eq!(
            config
                .live
                .audio
                .into_iter()
                .map(String::from)
                .collect::<Vec<_>>(),
            ["3+4", "5:deu"]
        );
        assert_eq!(
            [&config.inputs[0].group, &config.inputs[1].group],
            ["main", "second"]
        );
    }

    #[test]
    fn spaces_round_a_value_do_not_count() {
        let plain = "record.when = 'always'\nlive.audio = ['3']\n[[input]]\nname = 'a'\nurl = 'udp://a:1'\ndelay = '0s'";
        let plain_config = load(plain.as_bytes()).unwrap();
        for blank in [" ", "\t", "\u{a0}", "\u{200b}"] {
            let padded: Vec<_> = plain.split('\'').collect();
            let padded = padded.chunks(2).map(|pair| match pair {
                [key, value] => format!("{key}'{blank}{value}{blank}'"),
                _ => pair.concat(),
            });
            assert_eq!(
                load(padded.collect::<String>().as_bytes()).unwrap(),
                plain_config
            );
            for value in ["always", "' always '"] {
                let assignment = format!("{blank}record.when{blank}={blank}{value}{blank}");
                assert_eq!(plain_config.with(&assignment).unwrap(), plain_config);
            }
        }
    }

    #[test]
    fn a_mistake_is_named_with_its_place() {
        let error = Config::default()
            .with("record.when=sometimes")
            .unwrap_err()
            .0;
        assert!(
            error.starts_with(
                "--set record.when=sometimes: unknown variant `sometimes`, expected one of"
            ),
            "{error}"
        );
        let error = load(b"[live]\r\nsegmnet = 2\r\n").unwrap_err().0;
        assert_eq!(
            error,
            "a, line 2: unknown field `segmnet`; did you mean `segment`?"
        );
        assert!(
            load(b"[record]\ndir = '\xdcbung'")
                .unwrap_err()
                .0
                .ends_with("from line 2 on; save it as UTF-8")
        );
        for (text, start) in [
            (
                "[live]\nwindow =\u{a0}'1h'",
                "a, line 2: there is an invisible character, U+00A0",
            ),
            ("[live]\nwindow = “1h”", "a, line 2: “ is a curly quote"),
            ("[live]\n\nwindow = '2h'", "a, line 3: live.window must be"),
            (
                "[[push]]\nurl = 'http://a'\n[[push]]\nurl = 'ftp://a'",
                "a, line 3: push 2: the URL must start",
            ),
            (
                "[[input]]\nname = 'cam'\nurl = 'udp://a'",
                "a, line 3: input cam: udp://a: expected HOST:PORT",
            ),
            (
                "[[input]]\nname = 'a b'\nurl = '-'",
                "a, line 2: the input name `a b` must be",
            ),
        ] {
            let error = load(text.as_bytes()).unwrap_err().0;
            assert!(error.starts_with(start), "{error}");
        }
    }

    #[test]
    fn files_saved_on_windows_load() {
        let text = "\u{feff}[record]\r\ndir = \"Übung\"\r\n";
        let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [text.as_bytes(), &utf16] {
            assert_eq!(load(bytes).unwrap().record.dir.to_str(), Some("Übung"));
        }
    }
}
