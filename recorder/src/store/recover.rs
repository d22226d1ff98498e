//! Finishes a recording that a crash, or a failed write, left open.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::Path;

use mxf_klv::{FileCheck, Salvage, Salvaged, Unit, Unsalvageable};

use super::file::write_closing;
use super::journal;
use super::report::{Damage, Report};
use crate::error::{Error, PathContext};
use crate::take::Take;

const READ_BYTES: usize = 256 << 10;

/// What became of a file.
#[derive(Debug)]
#[non_exhaustive]
pub enum Recovery {
    /// It was finished already.
    NotNeeded,
    /// It is closed and complete, and still to be given its checksum.
    Finished(Box<Report>),
    /// It does not start with a whole unit, and now has the extension `unusable`.
    SetAside,
    /// Another process is writing it.
    InUse,
    /// It is unfinished, but not a recording of ours.
    Foreign,
}

/// Safe to interrupt, and to run again.
pub fn recover(path: &Path) -> Result<Recovery, Error> {
    let journal = File::open(journal::path_of(path)).ok();
    let file = File::open(path).trying_to("read", path)?;
    let size = file.metadata().trying_to("read", path)?.len();
    if journal.is_none() && FileCheck::looks_finished(size, |at, bytes| file.read_exact_at(bytes, at).is_ok()) {
        let unsummed = Report::of(path).ok().filter(|report| report.xxh64.is_none());
        return Ok(unsummed.map_or(Recovery::NotNeeded, |report| Recovery::Finished(report.into())));
    }
    let is_locked = |file: &File| matches!(file.try_lock(), Err(TryLockError::WouldBlock));
    if journal.iter().chain([&file]).any(is_locked) || is_open_for_writing(&file) {
        return Ok(Recovery::InUse);
    }

    let salvaged = match salvage(&file).trying_to("read", path)? {
        Ok(salvaged) => salvaged,
        Err(Unsalvageable::Foreign) => return Ok(Recovery::Foreign),
        Err(Unsalvageable::Empty) if journal.is_none() => return Ok(Recovery::Foreign),
        Err(Unsalvageable::Empty) => {
            fs::rename(path, path.with_extension("unusable")).trying_to("rename", path)?;
            return journal::remove(path).map(|()| Recovery::SetAside);
        }
    };
    let mut report = journal
        .as_ref()
        .and_then(journal::read)
        .or_else(|| Report::of(path).ok())
        .unwrap_or_else(|| guess(path, &file, &salvaged));
    let Salvaged { length, closing, last, units, stand_ins, last_is_doubtful, leaves_units, .. } = salvaged;
    let count = stand_ins + u64::from(last_is_doubtful);
    let doubt = Vec::from_iter((count > 0).then_some(Damage { first: units - count, count }));
    report.damaged.extend(&doubt);
    report.recovered = true;

    // The journal keeps what the cut is about to hide, and marks the file as unfinished until its report is there.
    let journal_path = journal::path_of(path);
    let mut notes = File::options().create(true).append(true).open(&journal_path).trying_to("write", &journal_path)?;
    let noted = if journal.is_some() {
        journal::append(&mut notes, &doubt)
    } else {
        journal::append(&mut notes, std::slice::from_ref(&report))
    };
    noted.and_then(|()| notes.sync_data()).trying_to("write", &journal_path)?;
    if leaves_units {
        save_tail(&file, length, path).trying_to("save the broken end of", path)?;
    }
    let finish = || {
        let mut file = File::options().write(true).open(path)?;
        file.set_len(length)?;
        file.seek(SeekFrom::End(0))?;
        write_closing(&mut file, &closing)
    };
    report.end(units, last.timecode, finish().trying_to("write", path)?);
    report.write(path)?;
    journal::remove(path)?;
    Ok(Recovery::Finished(report.into()))
}

fn salvage(mut file: &File) -> io::Result<Result<Salvaged, Unsalvageable>> {
    let (size, mut buffer) = (file.metadata()?.len(), vec![0; READ_BYTES]);
    let mut data_end = size;
    while data_end > 0 {
        let block = &mut buffer[..data_end.min(READ_BYTES as u64) as usize];
        file.read_exact_at(block, data_end - block.len() as u64)?;
        let zeros = block.iter().rev().take_while(|&&byte| byte == 0).count();
        data_end -= zeros as u64;
        if zeros < block.len() {
            break;
        }
    }
    let (mut salvage, mut data) = (Salvage::default(), (&mut file).take(data_end));
    while let count @ 1.. = data.read(&mut buffer)? {
        if !salvage.push(&buffer[..count]) {
            break;
        }
    }
    Ok(salvage.finish(size - data_end))
}

/// A report from the file alone, for a copy that came without its journal.
fn guess(path: &Path, file: &File, salvaged: &Salvaged) -> Report {
    let mut first = Unit::clone(&salvaged.first);
    let length = first.header.format().rate.duration_of(salvaged.units as i64);
    first.arrival = file
        .metadata()
        .and_then(|found| found.modified())
        .ok()
        .and_then(|end| end.checked_sub(length))
        .unwrap_or(first.arrival);
    Report::new(path, &Take { group: String::new(), number: 0, part: 1 }, "", &first, &salvaged.identity)
}

/// An earlier, interrupted recovery may have saved what the file no longer has.
fn save_tail(mut file: &File, from: u64, recording: &Path) -> io::Result<()> {
    let mut name = recording.with_extension("tail");
    while name.exists() {
        name.as_mut_os_string().push("+");
    }
    let mut tail = File::create_new(name)?;
    file.seek(SeekFrom::Start(from))?;
    io::copy(&mut file, &mut tail)?;
    tail.sync_data()
}

/// For writers that take no lock, such as a copy in progress. Only processes that we may look into are seen.
fn is_open_for_writing(file: &File) -> bool {
    let Ok(own) = file.metadata() else {
        return false;
    };
    let others = fs::read_dir("/proc").into_iter().flatten().flatten().filter(|process| {
        process
            .file_name()
            .to_str()
            .and_then(|name| name.parse::<u32>().ok())
            .is_some_and(|id| id != std::process::id())
    });
    let mut descriptors =
        others.flat_map(|process| fs::read_dir(process.path().join("fd")).into_iter().flatten().flatten());
    descriptors.any(|descriptor| {
        // The link's own mode tells how it was opened.
        let writes = descriptor.metadata().is_ok_and(|link| link.permissions().mode() & 0o200 != 0);
        writes
            && fs::metadata(descriptor.path())
                .is_ok_and(|target| (target.dev(), target.ino()) == (own.dev(), own.ino()))
    })
}
