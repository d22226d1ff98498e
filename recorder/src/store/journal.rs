//! `STEM.open`: what a report needs that the recording itself does not say. It marks a recording as
//! unfinished.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::report::{Damage, Report};
use crate::error::{Error, PathContext};

const MAX_JOURNAL_BYTES: u64 = 64 << 20;

pub(super) fn path_of(recording: &Path) -> PathBuf {
    recording.with_extension("open")
}

/// One JSON value a line: a [`Report`], and then each [`Damage`].
pub(super) fn append<T: Serialize>(journal: &mut File, values: &[T]) -> io::Result<()> {
    let mut lines = String::new();
    for value in values {
        lines += &serde_json::to_string(value)?;
        lines.push('\n');
    }
    journal.write_all(lines.as_bytes())
}

/// The report so far. A torn last line is passed over.
pub(super) fn read(journal: &File) -> Option<Report> {
    let reader = BufReader::new(journal.take(MAX_JOURNAL_BYTES));
    let mut lines = reader.lines().map_while(Result::ok);
    let first_line = lines.next()?;
    let mut report: Report = serde_json::from_str(&first_line).ok()?;
    for line in lines {
        if let Ok(damage) = serde_json::from_str::<Damage>(&line) {
            report.damaged.push(damage);
        }
    }
    Some(report)
}

pub(super) fn remove(recording: &Path) -> Result<(), Error> {
    let path = path_of(recording);
    match fs::remove_file(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed.trying_to("remove", &path),
    }
}
