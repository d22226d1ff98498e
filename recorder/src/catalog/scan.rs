//! Finds the recordings in a folder.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use crate::error::{Error, PathContext};
use crate::store::Report;

/// The recordings under `folder`: every `.mxf` file, and every one that a report shows to be
/// missing.
pub fn recordings(folder: &Path) -> Result<Vec<PathBuf>, Error> {
    let mut folders = vec![folder.to_owned()];
    let mut found = BTreeSet::new();
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(&folder).trying_to("list", &folder)? {
            let entry = entry.trying_to("list", &folder)?;
            let name = entry.file_name();
            // macOS leaves `._NAME.mxf` on exFAT drives, and ext4 has a folder that only root may
            // list.
            if name.as_encoded_bytes().starts_with(b".") || name == "lost+found" {
                continue;
            }
            let path = entry.path();
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                folders.push(path);
            } else if has_extension(&path, "mxf") {
                found.insert(path);
            } else if has_extension(&path, "json") {
                let recording = path.with_extension("mxf");
                if !recording.exists() && Report::of(&path).is_ok() {
                    found.insert(recording);
                }
            }
        }
    }
    Ok(found.into_iter().collect())
}

fn has_extension(path: &Path, wanted: &str) -> bool {
    path.extension()
        .is_some_and(|extension| extension.eq_ignore_ascii_case(wanted))
}
