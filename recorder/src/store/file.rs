//! One recording, from its first byte to its report. docs/durability.md gives the order of writes and syncs.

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
const BALLAST_STEP: u64 = 64 << 10;
/// An index entry with ten slices.
const INDEX_BYTES_A_UNIT: u64 = 52;

pub(super) struct TakeFile {
    pub file: File,
    pub path: PathBuf,
    journal: File,
    syncer: Syncer,
    /// A nameless file whose room is given up to close this one, should another program fill the disk. With its size.
    ballast: Option<(File, u64)>,
    take: Arc<Take>,
    writer: Option<FileWriter>,
    /// The last units, whose display order is not complete.
    unordered: u64,
    /// Laid out, or noted, and not yet written.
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
        let (path, mut journal, file) = create_unused(stem)?;
        let report = Report::new(&path, &take, input, first, &identity);
        let mut start = || {
            journal::append(&mut journal, std::slice::from_ref(&report))?;
            Syncer::start(File::open(folder)?, [journal.try_clone()?, file.try_clone()?])
        };
        // Nothing has been recorded under these names, so nothing is lost with them.
        let syncer = start()
            .inspect_err(|_| drop((fs::remove_file(&path), journal::remove(&path))))
            .trying_to("create", &path)?;
        let (writer, ballast) =
            (Some(FileWriter::new(first, identity)), tempfile::tempfile_in(folder).ok().map(|file| (file, 0)));
        Ok(TakeFile {
            file,
            path,
            journal,
            syncer,
            ballast,
            take,
            writer,
            unordered: 0,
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
        self.pending.extend(self.writer.iter_mut().flat_map(|writer| writer.push(&unit)));
        self.pending_damage.extend(is_damaged.then_some(Damage { first: self.report.frames, count: 1 }));
        self.report.frames += 1;
        self.unordered = if unit.picture.completes_order { 0 } else { self.unordered + 1 };
        self.last = unit;
    }

    /// What has been pushed.
    pub(super) fn contents(&self) -> FileContents {
        let units =
            UnitRange { first: self.last.timecode.plus(1 - self.report.frames as i64), count: self.report.frames };
        FileContents { units, precharge: self.report.precharge }
    }

    /// Lists as damaged those of `units` that have been pushed.
    pub(super) fn doubt(&mut self, units: UnitRange) {
        self.pending_damage.extend(units.within(self.contents().units));
    }

    /// Hands all that was pushed to the kernel.
    pub(super) fn flush(&mut self) -> Result<(), Error> {
        let wanted = (self.report.frames * INDEX_BYTES_A_UNIT + BALLAST_STEP).next_multiple_of(BALLAST_STEP);
        if let Some((ballast, size)) = self.ballast.as_mut().filter(|(_, size)| *size < wanted) {
            // Without it the file can still be recovered once there is room.
            let _ = posix_fallocate(&*ballast, 0, wanted as i64);
            *size = wanted;
        }
        let (damage, triplets) = (std::mem::take(&mut self.pending_damage), std::mem::take(&mut self.pending));
        let written = journal::append(&mut self.journal, &damage).and_then(|()| append(&mut self.file, &triplets));
        self.report.damaged.extend(damage);
        written.and_then(|()| self.syncer.check()).trying_to("write", &self.path)
    }

    pub(super) fn close(mut self, footer: Option<&Header>, generic: &GenericStreams) -> Result<Report, Error> {
        let unfinished_run = Damage { first: self.report.frames - self.unordered, count: self.unordered };
        self.pending_damage.extend(Some(unfinished_run).filter(|run| run.count > 0));
        self.flush()?;
        self.ballast = None;
        let Some(writer) = self.writer.take() else {
            return Ok(self.report.clone());
        };
        let bytes = write_closing(&mut self.file, &writer.finish(footer, generic))
            .and_then(|bytes| self.syncer.check().map(|()| bytes));
        self.report.end(self.report.frames, self.last.timecode, bytes.trying_to("write", &self.path)?);
        self.report.write(&self.path)?;
        journal::remove(&self.path)?;
        Ok(self.report.clone())
    }
}

impl Drop for TakeFile {
    /// The syncer's handles share the locks, and may outlive this.
    fn drop(&mut self) {
        drop((self.file.unlock(), self.journal.unlock()));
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

/// A path, its journal and its file, both new and locked. The journal comes first, so that recovery, which goes by
/// recordings, never sees one unlocked. A file system without locks is recorded to all the same.
fn create_unused(stem: &Path) -> Result<(PathBuf, File, File), Error> {
    let create = |path: &Path| match File::create_new(path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(None),
        created => created.inspect(|file| drop(file.try_lock())).map(Some).trying_to("create", path),
    };
    let mut copy = 0;
    loop {
        copy += 1;
        let mut path = stem.to_owned();
        path.as_mut_os_string().push(if copy == 1 { ".mxf".into() } else { format!("_{copy}.mxf") });
        if path.exists() || path.with_extension("json").exists() {
            continue;
        }
        let Some(journal) = create(&journal::path_of(&path))? else {
            continue;
        };
        match create(&path) {
            Ok(Some(file)) => return Ok((path, journal, file)),
            other => other.and(journal::remove(&path))?,
        }
    }
}

fn append(file: &mut File, triplets: &[Klv]) -> io::Result<()> {
    let heads: Vec<_> = triplets.iter().map(Klv::head).collect();
    let pairs = heads.iter().zip(triplets);
    let mut slices: Vec<_> = pairs.flat_map(|(head, klv)| [IoSlice::new(head), IoSlice::new(&klv.value)]).collect();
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
