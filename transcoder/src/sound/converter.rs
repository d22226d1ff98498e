//! An `ffmpeg` child that decodes or resamples one channel.

use std::collections::VecDeque;
use std::io::{BufReader, Read};
use std::path::{Path, PathBuf};
use std::process::ChildStdout;
use std::sync::mpsc::RecvTimeoutError;
use std::time::Duration;

use bytes::Bytes;
use mxf_klv::Rate;

use super::source::Source;
use crate::child::{Backoff, Child, words};

/// A child that owes samples and gives none for this long has hung, or cannot decode what it gets.
const PATIENCE: Duration = Duration::from_secs(5);

pub(super) struct Converter {
    ffmpeg: PathBuf,
    arguments: Vec<String>,
    child: Option<Child<Vec<i32>>>,
    backoff: Backoff,
    pub troubles: Vec<String>,
}

impl Converter {
    /// `None` if `source` has samples at `sample_rate` as it is.
    pub(super) fn new(ffmpeg: &Path, source: &Source, sample_rate: Rate) -> Option<Converter> {
        let input = match source.demuxer() {
            Some(demuxer) => format!(
                "-f {demuxer} -i pipe:0 -af pan=mono|c0=c{} -max_error_rate 1",
                source.channel
            ),
            None if source.sample_rate == sample_rate => return None,
            None => format!("-f s32le -ar {} -ac 1 -i pipe:0", source.sample_rate),
        };
        Some(Converter {
            ffmpeg: ffmpeg.into(),
            arguments: words(&format!("{input} -ar {sample_rate} -f s32le")),
            child: None,
            backoff: Backoff::default(),
            troubles: Vec::new(),
        })
    }

    pub(super) fn is_running(&self) -> bool {
        self.child.is_some()
    }

    /// Starts a child if there is none. While that cannot be, `input` is dropped.
    pub(super) fn feed(&mut self, input: Bytes) {
        if self.child.is_none() && self.backoff.is_due() {
            match Child::spawn(&self.ffmpeg, &self.arguments, read_samples) {
                Ok(child) => self.child = Some(child),
                Err(cause) => self.fail(cause),
            }
        }
        if let Some(child) = &self.child {
            child.feed(input);
        }
    }

    /// Adds the samples that are ready to `samples`, and waits until that has at least `needed`.
    pub(super) fn collect(&mut self, samples: &mut VecDeque<i32>, needed: usize) {
        let trouble = loop {
            let Some(child) = &self.child else { return };
            let must_wait = samples.len() < needed;
            match child.frame(if must_wait { PATIENCE } else { Duration::ZERO }) {
                Ok(more) => samples.extend(more),
                Err(RecvTimeoutError::Timeout) if must_wait => break "gave no sound",
                Err(RecvTimeoutError::Timeout) => return,
                Err(RecvTimeoutError::Disconnected) => break "ended",
            }
        };
        let epitaph = self.child.take().map(Child::epitaph).unwrap_or_default();
        self.fail(format!("the sound converter {trouble} ({epitaph})"));
    }

    /// Ends the child, and adds all that it held to `samples`.
    pub(super) fn drain(&mut self, samples: &mut VecDeque<i32>) {
        let Some(mut child) = self.child.take() else {
            return;
        };
        child.close_input();
        while let Ok(more) = child.frame(PATIENCE) {
            samples.extend(more);
            self.backoff.reset();
        }
    }

    fn fail(&mut self, trouble: String) {
        self.troubles.push(trouble);
        self.backoff.fail();
    }
}

/// Waits for one sample, and takes those that came with it too.
fn read_samples(from: &mut BufReader<ChildStdout>) -> Option<Vec<i32>> {
    let mut samples = Vec::new();
    let mut sample = [0; 4];
    while samples.is_empty() || from.buffer().len() >= sample.len() {
        from.read_exact(&mut sample).ok()?;
        samples.push(i32::from_le_bytes(sample));
    }
    Some(samples)
}
