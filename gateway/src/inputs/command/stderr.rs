//! The last lines of a program's standard error, without the secrets that it may repeat.

use std::collections::VecDeque;

use crate::config::without_secrets;
use crate::support::log::printable;

const LINES: usize = 4;
const LONGEST_LINE: usize = 400;
/// An option whose name has one of these is followed by a secret.
const SECRET_NAMES: [&str; 5] = ["pass", "secret", "token", "streamid", "key"];
/// A shorter value, such as a key frame interval, would match innocent parts of a line.
const SHORTEST_SECRET: usize = 4;

pub(super) struct StderrTail {
    secrets: Vec<String>,
    lines: VecDeque<String>,
    /// The line that has yet to end.
    line: Vec<u8>,
}

impl StderrTail {
    pub(super) fn new(arguments: &[String]) -> StderrTail {
        StderrTail {
            secrets: secrets_in(arguments),
            lines: VecDeque::new(),
            line: Vec::new(),
        }
    }

    pub(super) fn push(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            if byte == b'\n' || byte == b'\r' {
                self.end_line();
            } else if self.line.len() < LONGEST_LINE {
                self.line.push(byte);
            }
        }
    }

    /// The lines, as one.
    pub(super) fn text(&mut self) -> String {
        self.end_line();
        let mut lines = Vec::new();
        for line in &self.lines {
            let mut line = line.clone();
            for secret in &self.secrets {
                line = line.replace(secret, "***");
            }
            let words: Vec<_> = line.split_whitespace().map(hide_in_url).collect();
            lines.push(printable(&words.join(" ")));
        }
        lines.join(" | ")
    }

    fn end_line(&mut self) {
        // Half a URL may not be known for one, so a word that was cut is dropped.
        if self.line.len() == LONGEST_LINE {
            let last_space = self.line.iter().rposition(u8::is_ascii_whitespace);
            self.line.truncate(last_space.unwrap_or(0));
        }
        if !self.line.trim_ascii().is_empty() {
            if self.lines.len() == LINES {
                self.lines.pop_front();
            }
            let line = String::from_utf8_lossy(&self.line);
            self.lines.push_back(line.into());
        }
        self.line.clear();
    }
}

fn hide_in_url(word: &str) -> String {
    let Some((before, _)) = word.split_once("://") else {
        return word.into();
    };
    let lead = before.trim_end_matches(|c: char| c.is_ascii_alphanumeric());
    format!("{lead}{}", without_secrets(&word[lead.len()..]))
}

/// The values in `-passphrase VALUE` and `passphrase=VALUE`, also within a script for a shell.
fn secrets_in(arguments: &[String]) -> Vec<String> {
    let mut secrets = Vec::new();
    let mut previous = "";
    for word in arguments.iter().flat_map(|own| own.split_whitespace()) {
        if previous.starts_with('-') && !previous.contains('=') && names_secret(previous) {
            secrets.push(word);
        }
        for (name, value) in word.split(['?', '&']).filter_map(|own| own.split_once('=')) {
            if names_secret(name) {
                secrets.push(value);
            }
        }
        previous = word;
    }
    let secrets = secrets.iter().map(|own| own.trim_matches(['"', '\'', ';']));
    secrets
        .filter(|secret| secret.len() >= SHORTEST_SECRET)
        .map(String::from)
        .collect()
}

fn names_secret(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    name.ends_with("-pw") || SECRET_NAMES.iter().any(|part| name.contains(part))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_last_lines_are_kept_as_text() {
        let mut tail = StderrTail::new(&[]);
        tail.push(b"one\ntwo\r\n\nth");
        tail.push(b"ree\rfour \x1b[31m\xff\ncut rtsp://me:");
        tail.push(&[b'x'; 100_000]);
        assert_eq!(tail.text(), "two | three | four  [31m\u{fffd} | cut");
    }

    #[test]
    fn secrets_from_the_arguments_are_hidden() {
        let arguments = [
            "-passphrase",
            "sesame",
            "src user-pw='hunter2' key-int-max=25",
        ];
        let mut tail = StderrTail::new(&arguments.map(String::from));
        tail.push(b"bad: sesame, hunter2 at 25");
        assert_eq!(tail.text(), "bad: ***, *** at 25");
    }
}
