//! Reads a config file.

use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::path::Path;

use serde::Deserialize;
use toml::de::{DeTable, DeValue, Deserializer};
use toml_edit::Document;

use super::endpoint::{without_secrets, without_secrets_of};
use super::error::UsageError;
use super::settings::Config;
use super::whitespace::{is_blank, trim_all};

const MAX_FILE_BYTES: u64 = 1 << 20;

/// A file's text.
pub(super) fn read(path: &Path) -> Result<String, UsageError> {
    // An input that lacks its --input ends up here.
    let name = without_secrets(&path.to_string_lossy());
    let mut bytes = Vec::new();
    let length = File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| UsageError(format!("cannot read {name}: {error}")))?;
    if length as u64 > MAX_FILE_BYTES {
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

/// `name` is what an error calls the text.
pub(super) fn parse(name: &str, text: &str) -> Result<Config, UsageError> {
    let mut table = DeTable::parse(text).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        let cause =
            pasted_character(text, offset).unwrap_or_else(|| with_suggestion(error.message()));
        error_at(name, text, offset, &cause)
    })?;
    for (_, section) in table.get_mut().iter_mut() {
        trim_all(section.get_mut());
    }
    Config::deserialize(Deserializer::from(table.clone())).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        let document = DeValue::Table(table.into_inner());
        let message = without_secrets_of(error.message(), strings_in(&document));
        error_at(name, text, offset, &with_suggestion(&message))
    })
}

/// Every key and string, at any depth.
fn strings_in<'a>(value: &'a DeValue<'_>) -> Vec<&'a str> {
    let mut strings: Vec<&str> = Vec::new();
    match value {
        DeValue::String(text) => strings.push(text),
        DeValue::Array(items) => {
            for item in items.iter() {
                strings.extend(strings_in(item.get_ref()));
            }
        }
        DeValue::Table(table) => {
            for (key, item) in table.iter() {
                strings.push(key.get_ref());
                strings.extend(strings_in(item.get_ref()));
            }
        }
        _ => {}
    }
    strings
}

/// Names a character on the line at `offset` that looks right, and that TOML does not take outside
/// quotes.
fn pasted_character(text: &str, offset: usize) -> Option<String> {
    let line_start = text.get(..offset)?.rfind('\n').map_or(0, |end| end + 1);
    let line = text[line_start..].lines().next()?;
    let unquoted = line.split(['"', '\'']).step_by(2).collect::<String>();
    let before_comment = unquoted.split('#').next()?;
    for character in before_comment.chars() {
        if matches!(character, '“' | '”' | '„' | '‘' | '’') {
            return Some(format!("{character} is a curly quote; type a straight one"));
        }
        if is_blank(character) && !character.is_ascii() {
            return Some(format!(
                "there is an invisible character, U+{:04X}; type the line again",
                u32::from(character)
            ));
        }
    }
    None
}

fn error_at(name: &str, text: &str, offset: usize, message: &str) -> UsageError {
    let before = text.get(..offset).unwrap_or_default();
    let line = 1 + before.matches('\n').count();
    UsageError(format!("{name}, line {line}: {message}"))
}

/// Adds a hint to a parser's message: the word that was probably meant, or how to quote text.
pub(super) fn with_suggestion(message: &str) -> String {
    if let Some(word) = nearest_expected_word(message) {
        let complaint = message.split(", expected").next().unwrap_or(message);
        format!("{complaint}; did you mean `{word}`?")
    } else if message.contains("quoted") || message.contains("escape") {
        format!("{message}; put text in single quotes")
    } else {
        message.into()
    }
}

/// Of the words that serde says it expected, the one most like the unknown word that it found.
fn nearest_expected_word(message: &str) -> Option<&str> {
    let mut words = message.split('`').skip(1).step_by(2);
    let found = match words.next() {
        Some(word) if message.starts_with("unknown ") => word.to_lowercase(),
        _ => String::new(),
    };
    let (similarity, word) = words
        .map(|word| (strsim::jaro_winkler(&found, word), word))
        .max_by(|a, b| a.0.total_cmp(&b.0))?;
    (similarity > 0.8).then_some(word)
}

/// Adds the line that a broken rule is about, if that is in `text`.
pub(super) fn locate(name: &str, text: &str, error: UsageError) -> UsageError {
    match offset_of_subject(text, &error.0) {
        Some(offset) => error_at(name, text, offset, &error.0),
        None => error,
    }
}

/// Finds the entry, key or value that `message` names. Every rule's message names one.
fn offset_of_subject(text: &str, message: &str) -> Option<usize> {
    let words: Vec<_> = message
        .split([' ', '`'])
        .map(|word| word.trim_end_matches([',', ':']))
        .filter(|word| !word.is_empty())
        .collect();
    let document = Document::parse(text).ok()?;
    if let Some(span) = entry_span(&document, &words) {
        return Some(span.start);
    }
    if let Some(span) = words.iter().find_map(|word| key_span(&document, word)) {
        return Some(span.start);
    }
    let backquoted = message.split('`').nth(1);
    let mut values = backquoted.into_iter().chain(words.into_iter().rev());
    values.find_map(|value| offset_of_string(text, value))
}

/// For a message that starts with a list and a position, such as `push 2`.
fn entry_span(document: &Document<&str>, words: &[&str]) -> Option<Range<usize>> {
    let [list, number, ..] = words else {
        return None;
    };
    let index = number.parse::<usize>().ok()?.checked_sub(1)?;
    document.get(list)?.get(index)?.span()
}

/// For a word such as `live.window`.
fn key_span(document: &Document<&str>, word: &str) -> Option<Range<usize>> {
    let (section, key) = word.split_once('.')?;
    document.get(section)?.get(key)?.span()
}

fn offset_of_string(text: &str, value: &str) -> Option<usize> {
    ['"', '\'']
        .iter()
        .find_map(|quote| text.rfind(&format!("{quote}{value}{quote}")))
}

/// Windows editors add a byte-order mark, and some write UTF-16.
fn decode(bytes: &[u8]) -> Option<String> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, _) = rest.as_chunks();
        let units: Vec<_> = pairs.iter().copied().map(unit).collect();
        String::from_utf16(&units).ok()
    };
    match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => String::from_utf8(rest.to_vec()).ok(),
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
        config.check().map_err(|error| locate("a", &text, error))?;
        Ok(config)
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
        assert_eq!(config.record.dir.to_str(), Some("2026"));
        assert_eq!(config.live.segment.as_secs(), 4);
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
        let plain = "record.when = 'always'\nlive.audio = ['3']\n\
                     [[input]]\nname = 'a'\nurl = 'udp://a:1'\ndelay = '0s'";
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
