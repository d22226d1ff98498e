//! Enters closed recordings in the lists of their record folder.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::checksum::checksum;
use super::lock::lock_folder;
use super::mhl;
use super::scan::recordings;
use super::shot_log::{self, day_of};
use crate::error::Error;
use crate::local_time::local_time;
use crate::store::Report;

/// The lists of one record folder.
pub struct Catalog {
    folder: PathBuf,
}

impl Catalog {
    /// Nothing is read or written yet.
    pub fn new(folder: &Path) -> Catalog {
        Catalog {
            folder: folder.to_owned(),
        }
    }

    /// The number after the highest that `group` has used on the day of `now`.
    pub fn next_take(&self, group: &str, now: SystemTime) -> u32 {
        let today = local_time(now).date();
        let paths = recordings(&self.folder).unwrap_or_default();
        let highest = paths
            .iter()
            .filter_map(|path| Report::of(path).ok())
            .filter(|report| report.group == group && day_of(report) == today)
            .map(|report| report.take)
            .max();
        highest.unwrap_or(0).saturating_add(1)
    }

    /// Reads closed recordings back for their checksums, and enters them in their reports and in
    /// the lists. One that fails does not keep the others out.
    pub fn add(&self, recordings: Vec<(PathBuf, Report)>, now: SystemTime) -> Vec<Error> {
        let mut hashed = Vec::new();
        let mut errors = Vec::new();
        for (path, mut report) in recordings {
            match add_checksum(&path, &mut report) {
                Ok(()) => hashed.push((self.relative(&path).to_owned(), report)),
                Err(error) => errors.push(error),
            }
        }
        let _lock = self.lock();
        for (path, report) in &hashed {
            if let Err(error) = shot_log::add(&self.folder, path, report) {
                errors.push(error);
            }
        }
        if !hashed.is_empty()
            && let Err(error) = mhl::add_generation(&self.folder, &hashed, now)
        {
            errors.push(error);
        }
        errors
    }

    /// Corrects the shot logs' count of damaged frames, for a recording whose report has been
    /// amended since it was added.
    pub fn amend(&self, recording: &Path, report: &Report) -> Result<(), Error> {
        let _lock = self.lock();
        shot_log::amend(&self.folder, self.relative(recording), report)
    }

    /// Two gateways may share a folder.
    fn lock(&self) -> Option<File> {
        lock_folder(&self.folder).ok()
    }

    fn relative<'a>(&self, recording: &'a Path) -> &'a Path {
        recording.strip_prefix(&self.folder).unwrap_or(recording)
    }
}

fn add_checksum(recording: &Path, report: &mut Report) -> Result<(), Error> {
    let sum = checksum(recording, |_| {})?;
    report.write_summed(recording, sum)
}
