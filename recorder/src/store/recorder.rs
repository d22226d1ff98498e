//! Carries out commands for one input in one folder.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mxf_klv::{GenericStreams, Header, Identity, Timecode, Unit};
use xxhash_rust::xxh3::xxh3_128_with_seed;

use super::file::TakeFile;
use super::recover::{Recovery, recover};
use super::report::Report;
use super::volume::{Room, Volume};
use crate::error::Error;
use crate::take::{Command, Take};

/// After a failure, a new file is tried at a key frame this much later.
const RETRY_AFTER: Duration = Duration::from_secs(1);
/// A doubt may come before the units that it is about, by as much as a stream can be held.
const DOUBTS_LAST: Duration = Duration::from_secs(60);
const MOST_DOUBTS: usize = 1024;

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
    room: Option<Room>,
    /// When the last unit arrived.
    now: SystemTime,
    /// After a failure: how much of the stream has to pass before the next try.
    pause: Option<Duration>,
    doubts: VecDeque<(SystemTime, Timecode, u64)>,
    outcomes: Vec<Outcome>,
}

impl Recorder {
    /// Nothing is written until a command says so.
    pub fn new(volume: Arc<Volume>, input: &str) -> Recorder {
        let (input, now) = (input.to_owned(), SystemTime::UNIX_EPOCH);
        Recorder {
            volume,
            input,
            file: None,
            room: None,
            now,
            pause: None,
            doubts: VecDeque::new(),
            outcomes: Vec::new(),
        }
    }

    /// Carries out `commands`, with one write for all their units.
    pub fn apply(&mut self, commands: impl IntoIterator<Item = Command>) -> Vec<Outcome> {
        self.room = None;
        for command in commands {
            match command {
                Command::Write(take, unit) => self.write(take, unit),
                Command::Close(footer, generic) => {
                    self.close(footer.as_deref(), &generic);
                    // The next take is tried from its first frame.
                    self.pause = self.pause.map(|_| Duration::ZERO);
                }
                Command::Doubt(first, count) => {
                    self.file.iter_mut().for_each(|file| file.doubt(first, count));
                    self.doubts.truncate(MOST_DOUBTS);
                    self.doubts.push_front((self.now, first, count));
                }
            }
        }
        // The rest of a run of B-pictures is on its way, and a crash should find all of it or none.
        if let Some(Err(error)) =
            self.file.as_mut().filter(|file| file.last.picture.completes_order).map(TakeFile::flush)
        {
            let path = self.file.take().map(|file| file.path.clone());
            self.fail(error, path);
        }
        std::mem::take(&mut self.outcomes)
    }

    fn write(&mut self, take: Arc<Take>, unit: Arc<Unit>) {
        self.now = unit.arrival;
        self.pause = self.pause.map(|pause| pause.saturating_sub(unit.header.format().rate.duration_of(1)));
        let room = *self.room.get_or_insert_with(|| self.volume.room(self.file.as_ref().map(|file| &file.file)));
        match &self.file {
            Some(file) if !file.continues_with(&take, &unit) => {
                self.close(None, &GenericStreams::default());
                // Commands have been dropped, perhaps the one with the key frame.
                self.pause = self.pause.or((!unit.picture.is_key()).then_some(Duration::ZERO));
            }
            Some(file) if room.usable < unit.size() as u64 && file.last.picture.completes_order => {
                self.close(None, &GenericStreams::default());
                self.fail(self.full(), None);
            }
            _ => {}
        }
        if self.file.is_none() && self.pause.is_none_or(|pause| unit.picture.is_key() && pause.is_zero()) {
            match self.open(take, &unit) {
                Ok(file) => self.outcomes.push(Outcome::Opened(self.file.insert(file).path.clone())),
                Err(error) => self.fail(error, None),
            }
        }
        while self
            .doubts
            .pop_back_if(|(noted, ..)| *noted + DOUBTS_LAST < self.now && *noted > SystemTime::UNIX_EPOCH)
            .is_some()
        {}
        let is_doubted = |&(_, first, count): &(_, Timecode, u64)| {
            (0..count as i64).contains(&unit.timecode.since(first.counted_as(unit.timecode)))
        };
        let is_damaged = unit.is_damaged || self.doubts.iter().any(is_doubted);
        if let Some((file, room)) = self.file.as_mut().zip(self.room.as_mut()) {
            room.usable = room.usable.saturating_sub(unit.size() as u64);
            file.push(unit, is_damaged);
        }
    }

    fn open(&mut self, take: Arc<Take>, first: &Arc<Unit>) -> Result<TakeFile, Error> {
        self.volume.prepare()?;
        let room = *self.room.insert(self.volume.room(None));
        // Starting again at the first free byte would strew the disk with files of a few frames.
        if room.usable < first.size() as u64 + if self.pause.is_some() { room.reserve } else { 0 } {
            return Err(self.full());
        }
        let storage = &self.volume.storage;
        let what = format!("{take:?} {} {} {:?}", self.input, first.timecode, first.arrival);
        let uuid = uuid::Builder::from_random_bytes(xxh3_128_with_seed(what.as_bytes(), storage.seed).to_be_bytes())
            .into_uuid();
        let stem = self.volume.folder().join(storage.template.stem(&take, &self.input, first));
        let file = TakeFile::create(&stem, take, &self.input, first, Identity::new(uuid.into_bytes(), first.arrival))?;
        self.pause = None;
        Ok(file)
    }

    fn close(&mut self, footer: Option<&Header>, generic: &GenericStreams) {
        let Some(file) = self.file.take() else { return };
        let path = file.path.clone();
        match file.close(footer, generic) {
            Ok(report) => self.outcomes.push(Outcome::Closed(path, Box::new(report))),
            Err(error) => self.fail(error, Some(path)),
        }
    }

    fn full(&self) -> Error {
        Error::new("record to", self.volume.folder(), "the disk is full")
    }

    /// A file that a write failed in is finished as after a crash, if the disk allows; if not, at the next start.
    fn fail(&mut self, error: Error, unfinished: Option<PathBuf>) {
        if let Some(path) = unfinished
            && let Ok(Recovery::Finished(report)) = recover(&path)
        {
            self.outcomes.push(Outcome::Closed(path, report));
        }
        self.pause = Some(RETRY_AFTER);
        self.outcomes.push(Outcome::Failed(error));
    }
}
