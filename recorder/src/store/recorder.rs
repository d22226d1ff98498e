//! Carries out commands for one input in one folder.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use mxf_klv::{GenericStreams, Header, Identity, Unit};
use xxhash_rust::xxh3::xxh3_128_with_seed;

use super::file::TakeFile;
use super::late_damage::{FileContents, LateDamage, UnitRange};
use super::recover::{Recovery, recover};
use super::report::Report;
use super::retry_buffer::RetryBuffer;
use super::volume::{FreeSpace, Volume};
use crate::error::Error;
use crate::take::{Command, Take};

/// After a failure, the disk is tried again when so much more of the stream has come.
const RETRY_AFTER: Duration = Duration::from_secs(1);
const DEFAULT_RETRY_BYTES: usize = 64 << 20;

/// Something that an operator would want to know.
#[derive(Debug)]
pub enum Outcome {
    /// A file was started.
    Opened(PathBuf),
    /// A file is closed, complete and on disk.
    Closed(PathBuf, Box<Report>),
    /// Frames are not being recorded here. It goes on in a new file when it can.
    Failed(Error),
}

/// Writes one input's takes. Units that do not follow each other never share a file, whatever the
/// commands say.
pub struct Recorder {
    volume: Arc<Volume>,
    input: String,
    file: Option<TakeFile>,
    /// What is left of the room that the disk had when this batch began.
    free_space: Option<FreeSpace>,
    retry_buffer: RetryBuffer,
    /// While the disk fails: how much of the stream has to pass before the next try.
    retry_in: Option<Duration>,
    /// Whether the next file is the first since a failure.
    is_resuming: bool,
    /// Whether commands have been dropped, perhaps the one with the key frame.
    awaits_key: bool,
    late_damage: LateDamage,
    outcomes: Vec<Outcome>,
    amended: Vec<(PathBuf, Report)>,
}

impl Recorder {
    /// Nothing is written until a command says so.
    pub fn new(volume: Arc<Volume>, input: &str) -> Recorder {
        Recorder {
            volume,
            input: input.to_owned(),
            file: None,
            free_space: None,
            retry_buffer: RetryBuffer::new(DEFAULT_RETRY_BYTES),
            retry_in: None,
            is_resuming: false,
            awaits_key: false,
            late_damage: LateDamage::default(),
            outcomes: Vec::new(),
            amended: Vec::new(),
        }
    }

    /// While the disk fails, the latest units are held up to this size, and written once it works
    /// again.
    pub fn with_backlog(mut self, bytes: usize) -> Recorder {
        self.retry_buffer.max_bytes = bytes;
        self
    }

    /// Carries out `commands`, with one write for all their units. With none, it tries a disk that
    /// has failed.
    pub fn apply(&mut self, commands: impl IntoIterator<Item = Command>) -> Vec<Outcome> {
        self.free_space = None;
        let mut commands = commands.into_iter().peekable();
        if commands.peek().is_none() {
            self.resume();
        }
        for command in commands {
            let passed = match &command {
                Command::Write(_, unit) => unit.header.format().rate.duration_of(1),
                Command::Close(..) => RETRY_AFTER,
                Command::Doubt(..) => Duration::ZERO,
            };
            self.retry_in = self
                .retry_in
                .map(|retry_in| retry_in.saturating_sub(passed));
            self.carry_out(command);
            if self.retry_in == Some(Duration::ZERO) {
                self.resume();
            }
        }
        self.flush();
        std::mem::take(&mut self.outcomes)
    }

    /// Whether units are held for a disk that has failed.
    pub fn is_holding(&self) -> bool {
        self.retry_in.is_some()
    }

    /// The closed recordings in which damage has been found since the last call, with their reports
    /// as amended.
    pub fn take_amended(&mut self) -> Vec<(PathBuf, Report)> {
        std::mem::take(&mut self.amended)
    }

    fn resume(&mut self) {
        if self.retry_in.is_some() {
            self.retry_in = None;
            self.free_space = None;
            for command in self.retry_buffer.take() {
                self.carry_out(command);
            }
        }
    }

    fn carry_out(&mut self, command: Command) {
        if self.is_holding() {
            self.retry_buffer.push(command);
            return;
        }
        match command {
            Command::Write(take, unit) => self.write(take, unit),
            Command::Close(footer, generic) => {
                self.end_take(footer.as_deref(), &generic);
                if self.is_holding() {
                    self.retry_buffer.push(Command::Close(footer, generic));
                }
            }
            Command::Doubt(first, count) => self.list_as_damaged(UnitRange { first, count }),
        }
    }

    fn list_as_damaged(&mut self, units: UnitRange) {
        if let Some(file) = &mut self.file {
            file.list_as_damaged(units);
        }
        let open = self.file.as_ref().map(TakeFile::contents);
        for amended in self.late_damage.add(units, open) {
            match amended {
                Ok(amended) => self.amended.push(amended),
                Err(error) => self.outcomes.push(Outcome::Failed(error)),
            }
        }
    }

    fn write(&mut self, take: Arc<Take>, unit: Arc<Unit>) {
        if let Some(file) = &self.file
            && !file.continues_with(&take, &unit)
        {
            self.end_take(None, &GenericStreams::default());
            self.awaits_key = true;
        }
        if self.awaits_key && !unit.picture.is_key() {
            return;
        }
        self.awaits_key = false;
        self.retry_buffer
            .push(Command::Write(take.clone(), unit.clone()));
        if self.is_holding() {
            return;
        }
        if let Err(error) = self.prepare_file(take, &unit) {
            self.fail(error);
            return;
        }
        self.late_damage.advance_to(unit.arrival);
        let is_damaged = self.late_damage.covers(&unit) || unit.is_damaged;
        if let Some(file) = &mut self.file
            && let Some(free_space) = &mut self.free_space
        {
            free_space.usable = free_space.usable.saturating_sub(unit.size() as u64);
            file.push(unit, is_damaged);
        }
    }

    /// Makes sure that a file is open and has room for `unit`. On a full disk, the file is closed
    /// after a whole run of pictures.
    fn prepare_file(&mut self, take: Arc<Take>, unit: &Arc<Unit>) -> Result<(), Error> {
        let free_space = self.measure_free_space();
        let Some(file) = &self.file else {
            let file = self.open(take, unit)?;
            self.outcomes.push(Outcome::Opened(file.path.clone()));
            self.file = Some(file);
            return Ok(());
        };
        if free_space.usable < unit.size() as u64 && file.last.picture.completes_order {
            let is_whole = self.close(None, &GenericStreams::default());
            if is_whole {
                self.retry_buffer.keep_last_gop();
            }
            return Err(self.disk_full());
        }
        Ok(())
    }

    /// The disk is asked only once in each batch.
    fn measure_free_space(&mut self) -> FreeSpace {
        let open_file = self.file.as_ref().map(|file| &file.file);
        let measure = || self.volume.free_space(open_file);
        *self.free_space.get_or_insert_with(measure)
    }

    /// Waits for the end of a run of B-pictures, so that a crash finds all of the run or none of
    /// it.
    fn flush(&mut self) {
        let Some(file) = &mut self.file else {
            return;
        };
        if !file.last.picture.completes_order {
            return;
        }
        match file.flush() {
            Ok(()) => self.retry_buffer.keep_last_gop(),
            Err(error) => {
                let path = file.path.clone();
                let contents = file.contents();
                self.file = None;
                self.recover(path, contents);
                self.fail(error);
            }
        }
    }

    fn open(&mut self, take: Arc<Take>, first: &Arc<Unit>) -> Result<TakeFile, Error> {
        self.volume.prepare()?;
        let free_space = self.volume.free_space(None);
        self.free_space = Some(free_space);
        // Starting again at the first free byte would strew the disk with files of a few frames.
        let margin = if self.is_resuming {
            free_space.reserve
        } else {
            0
        };
        if free_space.usable < first.size() as u64 + margin {
            return Err(self.disk_full());
        }
        let name = self.volume.storage.template.stem(&take, &self.input, first);
        let stem = self.volume.folder().join(name);
        let identity = self.identity_for(&take, first);
        let file = TakeFile::create(&stem, take, &self.input, first, identity)?;
        self.is_resuming = false;
        Ok(file)
    }

    /// Folders that share a seed give the same recording the same UMIDs.
    fn identity_for(&self, take: &Take, first: &Unit) -> Identity {
        let description = format!(
            "{take:?} {} {} {:?} {}",
            self.input, first.timecode, first.arrival, self.is_resuming
        );
        let hash = xxh3_128_with_seed(description.as_bytes(), self.volume.storage.seed);
        let uuid = uuid::Builder::from_random_bytes(hash.to_be_bytes()).into_uuid();
        Identity::new(uuid.into_bytes(), first.arrival)
    }

    fn end_take(&mut self, footer: Option<&Header>, generic: &GenericStreams) {
        let is_whole = self.close(footer, generic);
        if is_whole {
            self.retry_buffer.clear();
        }
    }

    /// Says whether the file has all that was pushed.
    fn close(&mut self, footer: Option<&Header>, generic: &GenericStreams) -> bool {
        let Some(file) = self.file.take() else {
            return true;
        };
        let path = file.path.clone();
        let contents = file.contents();
        match file.close(footer, generic) {
            Ok(report) => {
                self.late_damage.note_closed(path.clone(), contents);
                self.outcomes.push(Outcome::Closed(path, Box::new(report)));
                true
            }
            Err(error) => {
                let is_whole = self.recover(path, contents);
                self.fail(error);
                is_whole
            }
        }
    }

    /// A file that a write failed in is finished as after a crash, if the disk allows; if not, at
    /// the next start. Says whether it has all of `contents`.
    fn recover(&mut self, path: PathBuf, contents: FileContents) -> bool {
        let Ok(Recovery::Finished(report)) = recover(&path) else {
            return false;
        };
        let is_whole = report.frames >= contents.units.count;
        self.late_damage.note_closed(path.clone(), contents);
        self.outcomes.push(Outcome::Closed(path, report));
        is_whole
    }

    fn disk_full(&self) -> Error {
        Error::new("record to", self.volume.folder(), "the disk is full")
    }

    fn fail(&mut self, error: Error) {
        self.retry_in = Some(RETRY_AFTER);
        self.is_resuming = true;
        self.outcomes.push(Outcome::Failed(error));
    }
}
