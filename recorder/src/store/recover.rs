//! Finishes a recording that a crash, or a failed write, left open.

use std::fs::{self, DirEntry, File, Metadata, TryLockError};
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::path::Path;

use mxf_klv::{Closing, FileCheck, Salvage, Salvaged, Unit, Unsalvageable};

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
    let read_at = |offset, bytes: &mut [u8]| file.read_exact_at(bytes, offset).is_ok();
    if journal.is_none() && FileCheck::looks_finished(size, read_at) {
        return Ok(match Report::of(path) {
            Ok(report) if report.xxh64.is_none() => Recovery::Finished(report.into()),
            _ => Recovery::NotNeeded,
        });
    }
    // The locks that this takes are held until the recovery is over.
    let is_locked = |file: &File| matches!(file.try_lock(), Err(TryLockError::WouldBlock));
    if journal.as_ref().is_some_and(is_locked) || is_locked(&file) || is_open_for_writing(&file) {
        return Ok(Recovery::InUse);
    }

    match salvage(&file).trying_to("read", path)? {
        Ok(salvaged) => {
            let report = repair(path, &file, journal.as_ref(), salvaged)?;
            Ok(Recovery::Finished(report.into()))
        }
        Err(Unsalvageable::Foreign) => Ok(Recovery::Foreign),
        Err(Unsalvageable::Empty) if journal.is_none() => Ok(Recovery::Foreign),
        Err(Unsalvageable::Empty) => {
            fs::rename(path, path.with_extension("unusable")).trying_to("rename", path)?;
            journal::remove(path)?;
            Ok(Recovery::SetAside)
        }
    }
}

/// Cuts the file back to its whole units, closes it and writes its report.
fn repair(
    path: &Path,
    file: &File,
    journal: Option<&File>,
    salvaged: Salvaged,
) -> Result<Report, Error> {
    let mut report = journal
        .and_then(journal::read)
        .or_else(|| Report::of(path).ok())
        .unwrap_or_else(|| guess_report(path, file, &salvaged));
    let damage = damage_at_end(&salvaged);
    report.damaged.extend(damage.as_slice());
    report.recovered = true;

    // The journal keeps what the cut is about to hide, and marks the file as unfinished until its
    // report is there.
    let journal_path = journal::path_of(path);
    let update_journal = || {
        let mut writer = File::options()
            .create(true)
            .append(true)
            .open(&journal_path)?;
        if journal.is_some() {
            journal::append(&mut writer, damage.as_slice())?;
        } else {
            journal::append(&mut writer, std::slice::from_ref(&report))?;
        }
        writer.sync_data()
    };
    update_journal().trying_to("write", &journal_path)?;
    if salvaged.leaves_units {
        save_tail(file, salvaged.length, path).trying_to("save the broken end of", path)?;
    }
    let bytes = cut_and_close(path, salvaged.length, &salvaged.closing).trying_to("write", path)?;
    report.end(salvaged.units, salvaged.last.timecode, bytes);
    report.write(path)?;
    journal::remove(path)?;
    Ok(report)
}

fn damage_at_end(salvaged: &Salvaged) -> Option<Damage> {
    let count = salvaged.stand_ins + u64::from(salvaged.last_is_doubtful);
    if count == 0 {
        return None;
    }
    Some(Damage {
        first: salvaged.units - count,
        count,
    })
}

/// Gives the file's new size.
fn cut_and_close(path: &Path, length: u64, closing: &Closing) -> io::Result<u64> {
    let mut file = File::options().write(true).open(path)?;
    file.set_len(length)?;
    file.seek(SeekFrom::End(0))?;
    write_closing(&mut file, closing)
}

fn salvage(file: &File) -> io::Result<Result<Salvaged, Unsalvageable>> {
    let size = file.metadata()?.len();
    let mut buffer = vec![0; READ_BYTES];
    let data_end = end_of_data(file, size, &mut buffer)?;
    let mut salvage = Salvage::default();
    let mut data = file.take(data_end);
    while let count @ 1.. = data.read(&mut buffer)? {
        let wants_more = salvage.push(&buffer[..count]);
        if !wants_more {
            break;
        }
    }
    Ok(salvage.finish(size - data_end))
}

/// Where the zeros begin that a power cut may have left at the end of the file.
fn end_of_data(file: &File, size: u64, buffer: &mut [u8]) -> io::Result<u64> {
    let mut end = size;
    while end > 0 {
        let length = end.min(buffer.len() as u64);
        let block = &mut buffer[..length as usize];
        file.read_exact_at(block, end - length)?;
        let zeros = block.iter().rev().take_while(|&&byte| byte == 0).count();
        end -= zeros as u64;
        if zeros < block.len() {
            break;
        }
    }
    Ok(end)
}

/// A report from the file alone, for a copy that came without its journal.
fn guess_report(path: &Path, file: &File, salvaged: &Salvaged) -> Report {
    let mut first = Unit::clone(&salvaged.first);
    let rate = first.header.format().rate;
    let duration = rate.duration_of(salvaged.units as i64);
    if let Ok(ended) = file.metadata().and_then(|metadata| metadata.modified())
        && let Some(started) = ended.checked_sub(duration)
    {
        first.arrival = started;
    }
    let take = Take {
        group: String::new(),
        number: 0,
        part: 1,
    };
    Report::new(path, &take, "", &first, &salvaged.identity)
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

/// For writers that take no lock, such as a copy in progress. Only processes that we may look into
/// are seen.
fn is_open_for_writing(file: &File) -> bool {
    let Ok(metadata) = file.metadata() else {
        return false;
    };
    let processes = readable_entries(Path::new("/proc")).filter(is_other_process);
    let mut descriptors =
        processes.flat_map(|process| readable_entries(&process.path().join("fd")));
    descriptors.any(|descriptor| writes_to(&descriptor, &metadata))
}

fn readable_entries(folder: &Path) -> impl Iterator<Item = DirEntry> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten()
}

fn is_other_process(entry: &DirEntry) -> bool {
    let name = entry.file_name();
    let id = name.to_str().and_then(|name| name.parse::<u32>().ok());
    id.is_some_and(|id| id != std::process::id())
}

fn writes_to(descriptor: &DirEntry, file: &Metadata) -> bool {
    const OWNER_MAY_WRITE: u32 = 0o200;
    // The link's own mode tells how it was opened.
    let is_writable = |link: Metadata| link.permissions().mode() & OWNER_MAY_WRITE != 0;
    let is_same_file = |target: Metadata| target.dev() == file.dev() && target.ino() == file.ino();
    descriptor.metadata().is_ok_and(is_writable)
        && fs::metadata(descriptor.path()).is_ok_and(is_same_file)
}
