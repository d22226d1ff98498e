//! Passwords and tokens.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use serde::{Deserialize, Serialize};

const LARGEST_FILE: u64 = 16 << 10;

/// Where a password or a token is: `file:PATH`, `env:NAME`, or empty for none. It does not hold
/// the value, so nothing that prints the config can show that.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String")]
#[non_exhaustive]
pub struct Secret(String);

impl TryFrom<String> for Secret {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Secret, &'static str> {
        match text.split_once(':') {
            Some((kind @ ("file" | "env"), location)) => {
                Ok(Secret(format!("{kind}:{}", trim_location(location))))
            }
            None if text.is_empty() => Ok(Secret(text)),
            _ => Err("a secret is not written here; give file:PATH or env:NAME"),
        }
    }
}

impl Secret {
    /// Reads its current value, without the line end that an editor adds.
    pub fn read(&self) -> Result<Option<String>, String> {
        let text = match self.0.split_once(':') {
            Some(("file", path)) => read_file(path).map_err(|error| error.to_string()),
            Some((_, name)) => std::env::var(name).map_err(|_| "it is not set to text".into()),
            None => return Ok(None),
        };
        let text = text.map_err(|cause| format!("cannot read the secret {}: {cause}", self.0))?;
        let value = text
            .trim_start_matches('\u{feff}')
            .trim_end_matches(['\r', '\n']);
        if value.is_empty() || value.contains(char::is_control) {
            return Err(format!("the secret {} is not one line of text", self.0));
        }
        Ok(Some(value.into()))
    }
}

fn read_file(path: &str) -> std::io::Result<String> {
    let mut text = String::new();
    File::open(path)?
        .take(LARGEST_FILE)
        .read_to_string(&mut text)?;
    Ok(text)
}

/// Trims what typing and pasting leave round `location`, unless a file has exactly that name.
fn trim_location(location: &str) -> &str {
    let trimmed = location.trim_matches(is_blank);
    if trimmed.len() < location.len() && Path::new(location).exists() {
        location
    } else {
        trimmed
    }
}

/// Whitespace, and the marks of no width that web pages and Windows put round copied text.
fn is_blank(character: char) -> bool {
    match character {
        '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}' | '\u{feff}' => true,
        _ => character.is_whitespace(),
    }
}
