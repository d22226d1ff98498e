//! Enters closed recordings in the lists of their record folder.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::checksum::checksum;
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
        Catalog { folder: folder.to_owned() }
    }

    /// The number after the highest that `group` has used on the day of `now`.
    pub fn next_take(&self, group: &str, now: SystemTime) -> u32 {
        let reports =
            recordings(&self.folder).unwrap_or_default().into_iter().filter_map(|path| Report::of(&path).ok());
        let today = reports.filter(|report| report.group == group && day_of(report) == local_time(now).date());
        today.map(|report| report.take.saturating_add(1)).max().unwrap_or(1)
    }

    /// Reads closed recordings back for their checksums, and enters them in their reports and in the lists.
    /// One that fails does not keep the others out.
    pub fn add(&self, recordings: Vec<(PathBuf, Report)>, now: SystemTime) -> Vec<Error> {
        let (mut hashed, mut errors) = (Vec::new(), Vec::new());
        for (path, mut report) in recordings {
            match checksum(&path, |_| {}).and_then(|sum| report.write_summed(&path, sum)) {
                Ok(()) => hashed.push((path.strip_prefix(&self.folder).unwrap_or(&path).to_owned(), report)),
                Err(error) => errors.push(error),
            }
        }
        let lock = self.lock();
        errors.extend(hashed.iter().filter_map(|(path, report)| shot_log::add(&self.folder, path, report).err()));
        if !hashed.is_empty() {
            errors.extend(mhl::add_generation(&self.folder, &hashed, now).err());
        }
        drop(lock);
        errors
    }

    /// Corrects the shot logs' count of damaged frames, for a recording whose report has been amended since it was added.
    pub fn amend(&self, recording: &Path, report: &Report) -> Result<(), Error> {
        let _lock = self.lock();
        shot_log::amend(&self.folder, recording.strip_prefix(&self.folder).unwrap_or(recording), report)
    }

    /// Two gateways may share a folder. A file system without locks still gets its lists.
    fn lock(&self) -> Option<File> {
        File::open(&self.folder).inspect(|folder| drop(folder.lock())).ok()
    }
}
