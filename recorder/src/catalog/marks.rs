//! What an operator adds to a folder's takes: circles and notes.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, BufReader, Read};
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::lock::lock_folder;
use crate::error::{Error, PathContext};
use crate::store::replace;

const FILE_NAME: &str = "marks.json";
const MAX_FILE_BYTES: u64 = 64 << 20;
/// Raised only with a migration for the files already written.
const FORMAT_VERSION: u32 = 1;

/// A folder's `marks.json`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Marks {
    format_version: u32,
    /// The paths of circled recordings, under the folder.
    pub circled: BTreeSet<String>,
    /// Oldest first.
    pub notes: Vec<Note>,
}

/// An operator's words.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Note {
    /// When they were written, in UTC.
    pub written: String,
    /// The group that they are about.
    pub group: String,
    /// The take that was rolling, if any.
    pub take: Option<u32>,
    /// The group's timecode, if it had one.
    pub timecode: Option<String>,
    /// As typed.
    pub text: String,
}

impl Marks {
    /// A folder without the file has no marks.
    pub fn of(folder: &Path) -> Result<Marks, Error> {
        let path = folder.join(FILE_NAME);
        let read = || match File::open(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Marks::default()),
            Err(error) => Err(error),
            Ok(file) => {
                let reader = BufReader::new(file.take(MAX_FILE_BYTES));
                Ok(serde_json::from_reader(reader)?)
            }
        };
        read().trying_to("read", &path)
    }

    /// Changes the file, whole or not at all. One that cannot be read is left alone.
    pub fn change(folder: &Path, change: impl FnOnce(&mut Marks)) -> Result<(), Error> {
        // Two requests, or two gateways, must not undo each other's change.
        let _lock = lock_folder(folder).trying_to("open", folder)?;
        let mut marks = Marks {
            format_version: FORMAT_VERSION,
            ..Marks::of(folder)?
        };
        change(&mut marks);
        let text = serde_json::to_string_pretty(&marks)
            .map_err(io::Error::from)
            .trying_to("describe", folder)?;
        replace(&folder.join(FILE_NAME), format!("{text}\n").as_bytes())
    }
}
