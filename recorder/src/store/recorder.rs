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

/// Writes one input's takes. Units that do not follow each other never share a file, whatever the commands say.
pub struct Recorder {
    volume: Arc<Volume>,
    input: String,
    file: Option<TakeFile>,
    /// What is left of the room that the disk had when this batch began.
    free_space: Option<FreeSpace>,
    retry_buffer: RetryBuffer,
    /// While the disk fails: how much of the stream has to pass before the next try.
    pause: Option<Duration>,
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
            pause: None,
            is_resuming: false,
            awaits_key: false,
            late_damage: LateDamage::default(),
            outcomes: Vec::new(),
            amended: Vec::new(),
        }
    }

    /// While the disk fails, the latest units are held up to this size, and written once it works again.
    pub fn with_backlog(mut self, bytes: usize) -> Recorder {
        self.retry_buffer.most_bytes = bytes;
        self
    }

    /// Carries out `commands`, with one write for all their units. With none, it tries a disk that has failed.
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
            self.pause = self.pause.map(|pause| pause.saturating_sub(passed));
            self.carry_out(command);
            if self.pause == Some(Duration::ZERO) {
                self.resume();
            }
        }
        self.flush();
        std::mem::take(&mut self.outcomes)
    }

    /// Whether units are held for a disk that has failed.
    pub fn is_holding(&self) -> bool {
        self.pause.is_some()
    }

    /// The closed recordings in which damage has been found since the last call, with their reports as amended.
    pub fn take_amended(&mut self) -> Vec<(PathBuf, Report)> {
        std::mem::take(&mut self.amended)
    }

    fn resume(&mut self) {
        if self.pause.take().is_some() {
            self.free_space = None;
            self.retry_buffer.take().into_iter().for_each(|command| self.carry_out(command));
        }
    }

    fn carry_out(&mut self, command: Command) {
        match command {
            _ if self.pause.is_some() => self.retry_buffer.push(command),
            Command::Write(take, unit) => self.write(take, unit),
            Command::Close(footer, generic) => {
                self.end_take(footer.as_deref(), &generic);
                if self.pause.is_some() {
                    self.retry_buffer.push(Command::Close(footer, generic));
                }
            }
            Command::Doubt(first, count) => {
                let units = UnitRange { first, count };
                self.file.iter_mut().for_each(|file| file.doubt(units));
                for amended in self.late_damage.add(units, self.file.as_ref().map(TakeFile::contents)) {
                    match amended {
                        Ok(amended) => self.amended.push(amended),
                        Err(error) => self.outcomes.push(Outcome::Failed(error)),
                    }
                }
            }
        }
    }

    fn write(&mut self, take: Arc<Take>, unit: Arc<Unit>) {
        if self.file.as_ref().is_some_and(|file| !file.continues_with(&take, &unit)) {
            self.end_take(None, &GenericStreams::default());
            self.awaits_key = true;
        }
        self.awaits_key &= !unit.picture.is_key();
        if self.awaits_key {
            return;
        }
        self.retry_buffer.push(Command::Write(take.clone(), unit.clone()));
        if self.pause.is_some() {
            return;
        }
        let free_space =
            *self.free_space.get_or_insert_with(|| self.volume.free_space(self.file.as_ref().map(|file| &file.file)));
        match &self.file {
            Some(file) if free_space.usable < unit.size() as u64 && file.last.picture.completes_order => {
                if self.close(None, &GenericStreams::default()) {
                    self.retry_buffer.keep_last_gop();
                }
                return self.fail(self.full());
            }
            Some(_) => {}
            None => match self.open(take, &unit) {
                Ok(file) => self.outcomes.push(Outcome::Opened(self.file.insert(file).path.clone())),
                Err(error) => return self.fail(error),
            },
        }
        let is_damaged = self.late_damage.include(&unit) || unit.is_damaged;
        if let Some((file, free_space)) = self.file.as_mut().zip(self.free_space.as_mut()) {
            free_space.usable = free_space.usable.saturating_sub(unit.size() as u64);
            file.push(unit, is_damaged);
        }
    }

    /// The rest of a run of B-pictures is on its way, and a crash should find all of it or none.
    fn flush(&mut self) {
        let Some(file) = self.file.as_mut().filter(|file| file.last.picture.completes_order) else {
            return;
        };
        if let Err(error) = file.flush() {
            let (path, contents) = (file.path.clone(), file.contents());
            self.file = None;
            self.recover(path, contents);
            return self.fail(error);
        }
        self.retry_buffer.keep_last_gop();
    }

    fn open(&mut self, take: Arc<Take>, first: &Arc<Unit>) -> Result<TakeFile, Error> {
        self.volume.prepare()?;
        let free_space = *self.free_space.insert(self.volume.free_space(None));
        // Starting again at the first free byte would strew the disk with files of a few frames.
        if free_space.usable < first.size() as u64 + if self.is_resuming { free_space.reserve } else { 0 } {
            return Err(self.full());
        }
        let storage = &self.volume.storage;
        let what = format!("{take:?} {} {} {:?} {}", self.input, first.timecode, first.arrival, self.is_resuming);
        let uuid = uuid::Builder::from_random_bytes(xxh3_128_with_seed(what.as_bytes(), storage.seed).to_be_bytes())
            .into_uuid();
        let stem = self.volume.folder().join(storage.template.stem(&take, &self.input, first));
        let file = TakeFile::create(&stem, take, &self.input, first, Identity::new(uuid.into_bytes(), first.arrival))?;
        self.is_resuming = false;
        Ok(file)
    }

    fn end_take(&mut self, footer: Option<&Header>, generic: &GenericStreams) {
        if self.close(footer, generic) {
            self.retry_buffer.clear();
        }
    }

    /// Says whether the file has all that was pushed.
    fn close(&mut self, footer: Option<&Header>, generic: &GenericStreams) -> bool {
        let Some(file) = self.file.take() else {
            return true;
        };
        let (path, contents) = (file.path.clone(), file.contents());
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

    /// A file that a write failed in is finished as after a crash, if the disk allows; if not, at the next start.
    /// Says whether it has all of `contents`.
    fn recover(&mut self, path: PathBuf, contents: FileContents) -> bool {
        let Ok(Recovery::Finished(report)) = recover(&path) else {
            return false;
        };
        let is_whole = report.frames >= contents.units.count;
        self.late_damage.note_closed(path.clone(), contents);
        self.outcomes.push(Outcome::Closed(path, report));
        is_whole
    }

    fn full(&self) -> Error {
        Error::new("record to", self.volume.folder(), "the disk is full")
    }

    fn fail(&mut self, error: Error) {
        self.pause = Some(RETRY_AFTER);
        self.is_resuming = true;
        self.outcomes.push(Outcome::Failed(error));
    }
}
