//! What is kept about a folder's recordings beyond their reports: checksums, shot logs and the ASC MHL history.

mod marks;
mod mhl;
mod shot_log;
mod verify;

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use jiff::Timestamp;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use xxhash_rust::xxh64::Xxh64;

use crate::error::{Error, Locate};
use crate::store::{Report, local_time};
pub use marks::{Marks, Note};
pub use shot_log::spreadsheet_text;
pub use verify::{Verdict, verify};

const READ_BYTES: usize = 4 << 20;
const BLOCK_BYTES: usize = 4096;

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
        let reports = recordings(&self.folder)
            .unwrap_or_default()
            .into_iter()
            .filter_map(|path| Report::of(&path).ok());
        let today = reports
            .filter(|report| report.group == group && day_of(report) == local_time(now).date());
        today
            .map(|report| report.take.saturating_add(1))
            .max()
            .unwrap_or(1)
    }

    /// Reads closed recordings back for their checksums, and enters them in their reports and in the lists.
    /// One that fails does not keep the others out.
    pub fn add(&self, recordings: Vec<(PathBuf, Report)>, now: SystemTime) -> Vec<Error> {
        let (mut hashed, mut errors) = (Vec::new(), Vec::new());
        for (path, mut report) in recordings {
            match checksum(&path, |_| {}).and_then(|sum| report.write_summed(&path, sum)) {
                Ok(()) => hashed.push((
                    path.strip_prefix(&self.folder).unwrap_or(&path).to_owned(),
                    report,
                )),
                Err(error) => errors.push(error),
            }
        }
        let lock = self.lock();
        errors.extend(
            hashed
                .iter()
                .filter_map(|(path, report)| shot_log::add(&self.folder, path, report).err()),
        );
        if !hashed.is_empty() {
            errors.extend(mhl::add_generation(&self.folder, &hashed, now).err());
        }
        drop(lock);
        errors
    }

    /// Corrects the shot logs' count of damaged frames, for a recording whose report has been amended since it was added.
    pub fn amend(&self, recording: &Path, report: &Report) -> Result<(), Error> {
        let _lock = self.lock();
        shot_log::amend(
            &self.folder,
            recording.strip_prefix(&self.folder).unwrap_or(recording),
            report,
        )
    }

    /// Two gateways may share a folder. A file system without locks still gets its lists.
    fn lock(&self) -> Option<File> {
        File::open(&self.folder)
            .inspect(|folder| drop(folder.lock()))
            .ok()
    }
}

fn day_of(report: &Report) -> jiff::civil::Date {
    local_time(report.started.parse::<Timestamp>().unwrap_or_default()).date()
}

/// The recordings under `folder`: every `.mxf` file, and every one that a report shows to be missing.
pub fn recordings(folder: &Path) -> Result<Vec<PathBuf>, Error> {
    let (mut folders, mut found) = (vec![folder.to_owned()], BTreeSet::new());
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(&folder).trying_to("list", &folder)? {
            let entry = entry.trying_to("list", &folder)?;
            let (path, name) = (entry.path(), entry.file_name());
            let extension = path
                .extension()
                .map(|extension| extension.to_ascii_lowercase());
            // macOS leaves `._NAME.mxf` on exFAT drives, and ext4 has a folder that only root may list.
            if name.as_encoded_bytes().starts_with(b".") || name == "lost+found" {
                continue;
            } else if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                folders.push(path);
            } else if extension
                .as_ref()
                .is_some_and(|extension| extension == "mxf")
            {
                found.insert(path);
            } else if extension.is_some_and(|extension| extension == "json")
                && !path.with_extension("mxf").exists()
            {
                found.extend(Report::of(&path).ok().map(|_| path.with_extension("mxf")));
            }
        }
    }
    Ok(found.into_iter().collect())
}

/// The file's XXH64, which is what ASC MHL tools use unless told otherwise. `each` sees every byte on the way.
/// Where the file system allows, the bytes come from the disk itself and not from the page cache.
fn checksum(path: &Path, mut each: impl FnMut(&[u8])) -> Result<String, Error> {
    let open = |flags: OFlag| {
        File::options()
            .read(true)
            .custom_flags(flags.bits())
            .open(path)
    };
    let mut file = open(OFlag::O_DIRECT)
        .or_else(|_| open(OFlag::empty()))
        .trying_to("read", path)?;
    let (mut hasher, mut room, mut is_direct) =
        (Xxh64::new(0), vec![0; READ_BYTES + BLOCK_BYTES], true);
    let start = room.as_ptr().align_offset(BLOCK_BYTES);
    let buffer = &mut room[start..][..READ_BYTES];
    loop {
        match file.read(buffer) {
            Ok(0) => return Ok(format!("{:016x}", hasher.digest())),
            Ok(count) => {
                hasher.update(&buffer[..count]);
                each(&buffer[..count]);
            }
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            // Some take the flag and refuse the read, or refuse one after the file's odd end.
            Err(error)
                if error.kind() == io::ErrorKind::InvalidInput
                    && std::mem::take(&mut is_direct) =>
            {
                fcntl(&file, FcntlArg::F_SETFL(OFlag::empty()))
                    .map_err(io::Error::from)
                    .trying_to("read", path)?;
            }
            Err(error) => return Err(error).trying_to("read", path),
        }
    }
}
