//! Carries out commands for one input in one folder.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mxf_klv::{GenericStreams, Header, Unit};
use uuid::Uuid;

use super::file::TakeFile;
use super::name::Template;
use super::report::Report;
use crate::error::{Error, Locate};
use crate::take::{Command, Take};

/// After a failure no new file is tried for this long, so that a full disk is not strewn with empty ones.
const RETRY_AFTER: Duration = Duration::from_secs(5);

/// Something that an operator would want to know.
#[derive(Debug)]
pub enum Outcome {
    /// A file was started.
    Opened(PathBuf),
    /// A file is closed, complete and on disk.
    Closed(PathBuf, Box<Report>),
    /// The open file, if any, is left as it stands. Recording goes on in a new one when it can.
    Failed(Error),
}

/// Writes one input's takes. Units that do not follow each other never share a file, whatever the commands say.
pub struct Recorder {
    folder: PathBuf,
    input: String,
    template: Template,
    file: Option<TakeFile>,
    /// When the last unit arrived, and until when arrivals are passed over after a failure.
    now: SystemTime,
    resume_at: SystemTime,
    outcomes: Vec<Outcome>,
}

impl Recorder {
    /// Makes `folder` if need be, and proves that it can be written.
    pub fn new(folder: &Path, input: &str, template: Template) -> Result<Recorder, Error> {
        let probe = folder.join(format!(".probe-{}", Uuid::new_v4()));
        let writable =
            fs::create_dir_all(folder).and_then(|()| File::create_new(&probe)).and_then(|_| fs::remove_file(&probe));
        writable.trying_to("record to", folder)?;
        let never = SystemTime::UNIX_EPOCH;
        Ok(Recorder {
            folder: folder.to_owned(),
            input: input.to_owned(),
            template,
            file: None,
            now: never,
            resume_at: never,
            outcomes: Vec::new(),
        })
    }

    /// Carries out `commands`, with one write for all their units.
    pub fn apply(&mut self, commands: impl IntoIterator<Item = Command>) -> Vec<Outcome> {
        for command in commands {
            match command {
                Command::Write(take, unit) => self.write(take, unit),
                Command::Close(footer, generic) => self.close(footer.as_deref(), &generic),
            }
        }
        if let Some(Err(error)) = self.file.as_mut().map(TakeFile::flush) {
            self.fail(error);
        }
        std::mem::take(&mut self.outcomes)
    }

    fn write(&mut self, take: Arc<Take>, unit: Arc<Unit>) {
        self.now = unit.arrival;
        if let Some(file) = self.file.as_mut().filter(|file| file.continues_with(&take, &unit)) {
            return file.push(unit);
        }
        self.close(None, &GenericStreams::default());
        if self.now >= self.resume_at {
            let stem = self.folder.join(self.template.stem(&take, &self.input, &unit));
            match TakeFile::create(&stem, take, &self.input, unit) {
                Ok(file) => self.outcomes.push(Outcome::Opened(self.file.insert(file).path().to_owned())),
                Err(error) => self.fail(error),
            }
        }
    }

    fn close(&mut self, footer: Option<&Header>, generic: &GenericStreams) {
        match self.file.take().map(|file| file.close(footer, generic)) {
            Some(Ok((path, report))) => self.outcomes.push(Outcome::Closed(path, Box::new(report))),
            Some(Err(error)) => self.fail(error),
            None => {}
        }
    }

    fn fail(&mut self, error: Error) {
        self.file = None;
        self.resume_at = self.now + RETRY_AFTER;
        self.outcomes.push(Outcome::Failed(error));
    }
}
