//! Reads a command: a list of words, or one string that is split as a shell would split it. No
//! error quotes it, since it may hold a password.

use std::fmt;

use serde::de::value::SeqAccessDeserializer;
use serde::de::{Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};

/// Only a shell gives these words a meaning.
const SHELL_OPERATORS: [&str; 9] = ["|", "||", "&", "&&", ";", "<", ">", "2>&1", "2>/dev/null"];

pub(super) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<String>, D::Error> {
    let words = from.deserialize_any(CommandVisitor)?;
    if words.first().is_some_and(String::is_empty) {
        return Err(D::Error::custom("the command's first word is empty"));
    }
    Ok(words)
}

struct CommandVisitor;

impl<'de> Visitor<'de> for CommandVisitor {
    type Value = Vec<String>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a command, as one string or a list of words")
    }

    fn visit_str<E: Error>(self, line: &str) -> Result<Vec<String>, E> {
        let Some(words) = shlex::split(line) else {
            return Err(E::custom(
                "the command has a quote that is not closed, or ends in a backslash",
            ));
        };
        let is_bare_word = |operator: &str| {
            line.split_whitespace().any(|word| word == operator)
                && words.iter().any(|word| word == operator)
        };
        match SHELL_OPERATORS.into_iter().find(|word| is_bare_word(word)) {
            Some(operator) => Err(E::custom(format!(
                "the command is run without a shell, so `{operator}` cannot work; \
                 write sh -c '...' around it"
            ))),
            None => Ok(words),
        }
    }

    fn visit_seq<A: SeqAccess<'de>>(self, words: A) -> Result<Vec<String>, A::Error> {
        Vec::deserialize(SeqAccessDeserializer::new(words))
            .map_err(|_| A::Error::custom("each word of a command goes in quotes, numbers too"))
    }
}
