//! Recordings and their reports on disk.

mod backlog;
mod doubts;
mod file;
mod journal;
mod name;
mod recorder;
mod recover;
mod report;
mod syncer;
mod volume;

use std::fs::{self, File};
use std::io::Write;
use std::path::Path;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;

use crate::error::{Error, Locate};
pub use name::Template;
pub use recorder::{Outcome, Recorder};
pub use recover::{Recovery, recover};
pub use report::{Damage, Report};
pub use volume::{Storage, Volume};

/// Puts `bytes` at `path` whole or not at all, and on disk before it returns.
pub(crate) fn replace(path: &Path, bytes: &[u8]) -> Result<(), Error> {
    let draft = path.with_added_extension("tmp");
    let write = || {
        let mut file = File::create(&draft)?;
        file.write_all(bytes)?;
        file.sync_data()?;
        fs::rename(&draft, path)?;
        path.parent()
            .map_or(Ok(()), |folder| File::open(folder)?.sync_all())
    };
    write().trying_to("write", path)
}

/// Names and shot logs go by the box's own time zone.
pub(crate) fn local_time(time: impl TryInto<Timestamp>) -> DateTime {
    TimeZone::system().to_datetime(time.try_into().unwrap_or_default())
}
