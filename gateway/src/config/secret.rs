//! A password or a token. The config holds only where it is, so nothing that prints the config can show it.

use std::fs::File;
use std::io::Read;

use serde::{Deserialize, Serialize};

use super::trim_value;

const LONGEST: u64 = 16 << 10;

/// `file:PATH`, `env:NAME`, or empty for none.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Secret(String);

impl TryFrom<String> for Secret {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Secret, &'static str> {
        match text.split_once(':') {
            Some((kind @ ("file" | "env"), place)) => {
                Ok(Secret(format!("{kind}:{}", trim_value(place))))
            }
            None if text.is_empty() => Ok(Secret(text)),
            _ => Err("a secret is not written here; give file:PATH or env:NAME"),
        }
    }
}

impl Secret {
    /// Its value as it is now, without the line end that an editor adds.
    pub(crate) fn read(&self) -> Result<Option<String>, String> {
        let mut text = String::new();
        match self.0.split_once(':') {
            Some(("file", path)) => File::open(path)
                .and_then(|file| file.take(LONGEST).read_to_string(&mut text))
                .map(drop)
                .map_err(|error| error.to_string()),
            Some((_, name)) => std::env::var(name)
                .map(|value| text = value)
                .map_err(|_| "it is not set to text".into()),
            None => return Ok(None),
        }
        .map_err(|cause| format!("cannot read the secret {}: {cause}", self.0))?;
        match text
            .trim_start_matches('\u{feff}')
            .trim_end_matches(['\r', '\n'])
        {
            value if value.is_empty() || value.contains(char::is_control) => {
                Err(format!("the secret {} is not one line of text", self.0))
            }
            value => Ok(Some(value.into())),
        }
    }
}
