//! Names that are safe in paths and URLs, and the names of presentations that are set aside.

use std::path::{Path, PathBuf};
use std::{fs, io};

/// The most bytes that [`is_name`] allows.
pub const LONGEST_NAME: usize = 64;

/// Whether `name` can go into paths, URLs and pages without escaping.
pub fn is_name(name: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_".contains(&byte);
    name.bytes().all(is_allowed) && (1..=LONGEST_NAME).contains(&name.len())
}

/// Renames an earlier presentation to `NAME.1`, `NAME.2` and so on, and returns its new path.
pub fn set_aside(path: &Path) -> io::Result<PathBuf> {
    let free_path = (1..)
        .map(|number| path.with_extension(number.to_string()))
        .find(|candidate| !candidate.exists())
        .unwrap_or_default();
    fs::rename(path, &free_path)?;
    Ok(free_path)
}
