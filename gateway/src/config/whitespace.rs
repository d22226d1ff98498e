//! Trims the blank characters that typing and pasting leave around a value.

use std::path::Path;

use toml::de::DeValue;

/// Spaces of every kind, and the zero-width marks that web pages and Windows put around copied
/// text.
pub(super) fn is_blank(character: char) -> bool {
    character.is_whitespace()
        || matches!(
            character,
            '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}' | '\u{feff}'
        )
}

pub(crate) fn trim(text: &str) -> &str {
    text.trim_matches(is_blank)
}

/// As [`trim`], but a file or a folder that really has such a name keeps it.
pub(crate) fn trim_value(text: &str) -> &str {
    let trimmed = trim(text);
    if trimmed.len() < text.len() && Path::new(text).exists() {
        text
    } else {
        trimmed
    }
}

/// Trims every string in `value`, except a command's words.
pub(super) fn trim_all(value: &mut DeValue<'_>) {
    match value {
        DeValue::String(text) => *text = trim_value(text).to_owned().into(),
        DeValue::Array(items) => {
            for item in items.iter_mut() {
                trim_all(item.get_mut());
            }
        }
        DeValue::Table(table) => {
            for (key, item) in table.iter_mut() {
                if key.get_ref() != "command" || item.get_ref().is_str() {
                    trim_all(item.get_mut());
                }
            }
        }
        _ => {}
    }
}
