//! Finds the recordings in a folder.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use crate::error::{Error, PathContext};
use crate::store::Report;

/// The recordings under `folder`: every `.mxf` file, and every one that a report shows to be missing.
pub fn recordings(folder: &Path) -> Result<Vec<PathBuf>, Error> {
    let (mut folders, mut found) = (vec![folder.to_owned()], BTreeSet::new());
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(&folder).trying_to("list", &folder)? {
            let entry = entry.trying_to("list", &folder)?;
            let (path, name) = (entry.path(), entry.file_name());
            let extension = path.extension().map(|extension| extension.to_ascii_lowercase());
            // macOS leaves `._NAME.mxf` on exFAT drives, and ext4 has a folder that only root may list.
            if name.as_encoded_bytes().starts_with(b".") || name == "lost+found" {
                continue;
            } else if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                folders.push(path);
            } else if extension.as_ref().is_some_and(|extension| extension == "mxf") {
                found.insert(path);
            } else if extension.is_some_and(|extension| extension == "json") && !path.with_extension("mxf").exists() {
                found.extend(Report::of(&path).ok().map(|_| path.with_extension("mxf")));
            }
        }
    }
    Ok(found.into_iter().collect())
}
