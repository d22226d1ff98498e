//! One recording, from its first byte to its report. docs/design/durability.md gives the order of
//! writes and syncs.

use std::fs::{self, File};
use std::io::{self, ErrorKind, IoSlice, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use mxf_klv::{Closing, FileWriter, GenericStreams, Header, Identity, Klv, Unit};
use nix::fcntl::posix_fallocate;

use super::journal;
use super::late_damage::{FileContents, UnitRange};
use super::report::{Damage, Report};
use super::syncer::Syncer;
use crate::error::{Error, PathContext};
use crate::take::Take;

/// A file's own reserve grows in steps of this, ahead of its index.
const RESERVE_STEP: u64 = 64 << 10;
/// An index entry with ten slices.
const INDEX_BYTES_PER_UNIT: u64 = 52;

/// A nameless file whose space is given up to close a recording, should another program fill the
/// disk.
struct SpaceReserve {
    file: File,
    size: u64,
}

impl SpaceReserve {
    fn create(folder: &Path) -> Option<SpaceReserve> {
        let file = tempfile::tempfile_in(folder).ok()?;
        Some(SpaceReserve { file, size: 0 })
    }

    /// Grows enough for the index of so many units.
    fn grow_for(&mut self, units: u64) {
        let index_bytes = units * INDEX_BYTES_PER_UNIT;
        let wanted = (index_bytes + RESERVE_STEP).next_multiple_of(RESERVE_STEP);
        if self.size < wanted {
            // Without it the recording can still be recovered once there is room.
            let _ = posix_fallocate(&self.file, 0, wanted as i64);
            self.size = wanted;
        }
    }
}

/// A recording and its journal, both new and locked.
struct NewFiles {
    path: PathBuf,
    journal: File,
    file: File,
}

pub(super) struct TakeFile {
    pub file: File,
    pub path: PathBuf,
    journal: File,
    syncer: Syncer,
    reserve: Option<SpaceReserve>,
    take: Arc<Take>,
    writer: Option<FileWriter>,
    /// How many of the last units are in a run of pictures that is not complete.
    units_in_open_run: u64,
    /// What is still to be written to the file, and to the journal.
    pending: Vec<Klv>,
    pending_damage: Vec<Damage>,
    pub last: Arc<Unit>,
    report: Report,
}

impl TakeFile {
    /// A new file for `first`, which is still to be pushed.
    pub(super) fn create(
        stem: &Path,
        take: Arc<Take>,
        input: &str,
        first: &Arc<Unit>,
        identity: Identity,
    ) -> Result<TakeFile, Error> {
        let folder = stem.parent().unwrap_or(stem);
        fs::create_dir_all(folder).trying_to("create", folder)?;
        let NewFiles {
            path,
            mut journal,
            file,
        } = create_unused(stem)?;
        let report = Report::new(&path, &take, input, first, &identity);
        let mut start = || {
            journal::append(&mut journal, std::slice::from_ref(&report))?;
            let folder = File::open(folder)?;
            let files = [journal.try_clone()?, file.try_clone()?];
            Syncer::start(folder, files)
        };
        let started = start();
        if started.is_err() {
            // Nothing has been recorded under these names, so nothing is lost with them.
            let _ = fs::remove_file(&path);
            let _ = journal::remove(&path);
        }
        let syncer = started.trying_to("create", &path)?;
        let writer = Some(FileWriter::new(first, identity));
        let reserve = SpaceReserve::create(folder);
        Ok(TakeFile {
            file,
            path,
            journal,
            syncer,
            reserve,
            take,
            writer,
            units_in_open_run: 0,
            pending: Vec::new(),
            pending_damage: Vec::new(),
            last: first.clone(),
            report,
        })
    }

    pub(super) fn continues_with(&self, take: &Take, unit: &Unit) -> bool {
        *take == *self.take && unit.follows(&self.last)
    }

    pub(super) fn push(&mut self, unit: Arc<Unit>, is_damaged: bool) {
        if let Some(writer) = &mut self.writer {
            self.pending.extend(writer.push(&unit));
        }
        if is_damaged {
            self.pending_damage.push(Damage {
                first: self.report.frames,
                count: 1,
            });
        }
        self.report.add(&unit);
        self.units_in_open_run = if unit.picture.completes_order {
            0
        } else {
            self.units_in_open_run + 1
        };
        self.last = unit;
    }

    /// What has been pushed.
    pub(super) fn contents(&self) -> FileContents {
        let units = UnitRange {
            first: self.last.timecode.plus(1 - self.report.frames as i64),
            count: self.report.frames,
        };
        FileContents {
            units,
            precharge: self.report.precharge,
        }
    }

    /// Lists as damaged those of `units` that have been pushed.
    pub(super) fn list_as_damaged(&mut self, units: UnitRange) {
        if let Some(damage) = units.within(self.contents().units) {
            self.pending_damage.push(damage);
        }
    }

    /// Hands all that was pushed to the kernel.
    pub(super) fn flush(&mut self) -> Result<(), Error> {
        if let Some(reserve) = &mut self.reserve {
            reserve.grow_for(self.report.frames);
        }
        let damage = std::mem::take(&mut self.pending_damage);
        let triplets = std::mem::take(&mut self.pending);
        let written = self.write(&damage, &triplets);
        self.report.damaged.extend(damage);
        written.trying_to("write", &self.path)
    }

    fn write(&mut self, damage: &[Damage], triplets: &[Klv]) -> io::Result<()> {
        journal::append(&mut self.journal, damage)?;
        append(&mut self.file, triplets)?;
        self.syncer.check()
    }

    pub(super) fn close(
        mut self,
        footer: Option<&Header>,
        generic: &GenericStreams,
    ) -> Result<Report, Error> {
        if self.units_in_open_run > 0 {
            let unfinished_run = Damage {
                first: self.report.frames - self.units_in_open_run,
                count: self.units_in_open_run,
            };
            self.pending_damage.push(unfinished_run);
        }
        self.flush()?;
        self.reserve = None;
        let Some(writer) = self.writer.take() else {
            return Ok(self.report.clone());
        };
        let closing = writer.finish(footer, generic);
        let bytes = write_closing(&mut self.file, &closing).trying_to("write", &self.path)?;
        self.syncer.check().trying_to("write", &self.path)?;
        // A camera may name its clip only after its record flag has risen.
        if self.last.frame_interest.is_some() {
            self.report.clip_name = self.last.header.clip_name();
        }
        self.report
            .end(self.report.frames, self.last.timecode, bytes);
        self.report.write(&self.path)?;
        journal::remove(&self.path)?;
        Ok(self.report.clone())
    }
}

impl Drop for TakeFile {
    /// The syncer's handles share the locks, and may outlive this.
    fn drop(&mut self) {
        let _ = self.file.unlock();
        let _ = self.journal.unlock();
    }
}

/// Appends the footer, and rewrites the header once that is on disk. Gives the file's size.
pub(super) fn write_closing(file: &mut File, closing: &Closing) -> io::Result<u64> {
    append(file, &closing.tail)?;
    file.sync_data()?;
    file.write_all_at(&Klv::concat(&closing.header), 0)?;
    file.sync_data()?;
    Ok(file.metadata()?.len())
}

/// Creates the files under the first name that is free. The journal comes first, so that recovery,
/// which goes by recordings, never sees one unlocked.
fn create_unused(stem: &Path) -> Result<NewFiles, Error> {
    let mut copy = 0;
    loop {
        copy += 1;
        let suffix = if copy == 1 {
            ".mxf".into()
        } else {
            format!("_{copy}.mxf")
        };
        let mut path = stem.to_owned();
        path.as_mut_os_string().push(suffix);
        if path.exists() || path.with_extension("json").exists() {
            continue;
        }
        let Some(journal) = create_locked(&journal::path_of(&path))? else {
            continue;
        };
        match create_locked(&path) {
            Ok(Some(file)) => {
                return Ok(NewFiles {
                    path,
                    journal,
                    file,
                });
            }
            Ok(None) => journal::remove(&path)?,
            Err(error) => {
                let _ = journal::remove(&path);
                return Err(error);
            }
        }
    }
}

/// `None` if the file exists.
fn create_locked(path: &Path) -> Result<Option<File>, Error> {
    match File::create_new(path) {
        Ok(file) => {
            // A file system without locks is recorded to all the same.
            let _ = file.try_lock();
            Ok(Some(file))
        }
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(None),
        Err(error) => Err(error).trying_to("create", path),
    }
}

fn append(file: &mut File, triplets: &[Klv]) -> io::Result<()> {
    let heads: Vec<_> = triplets.iter().map(Klv::head).collect();
    let pairs = heads.iter().zip(triplets);
    let mut slices: Vec<_> = pairs
        .flat_map(|(head, klv)| [IoSlice::new(head), IoSlice::new(&klv.value)])
        .collect();
    let mut rest = &mut slices[..];
    while !rest.is_empty() {
        match file.write_vectored(rest) {
            Ok(0) => return Err(ErrorKind::WriteZero.into()),
            Ok(written) => IoSlice::advance_slices(&mut rest, written),
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
