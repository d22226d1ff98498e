//! Takes off what typing and pasting leave round a value.

use std::path::Path;

use toml::de::DeValue;

/// Spaces of every kind, and the marks of no width that web pages and Windows put round copied text.
pub(super) fn is_blank(character: char) -> bool {
    character.is_whitespace()
        || matches!(character, '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}' | '\u{feff}')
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

/// Trims every string in `value`.
pub(super) fn trim_all(value: &mut DeValue<'_>) {
    match value {
        DeValue::String(text) => *text = trim_value(text).to_owned().into(),
        DeValue::Array(items) => items.iter_mut().for_each(|item| trim_all(item.get_mut())),
        DeValue::Table(table) => table
            .iter_mut()
            .for_each(|(_, item)| trim_all(item.get_mut())),
        _ => {}
    }
}
