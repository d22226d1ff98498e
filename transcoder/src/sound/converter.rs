//! An `ffmpeg` child that decodes or resamples one channel.

use std::collections::VecDeque;
use std::io::{BufReader, Read};
use std::path::{Path, PathBuf};
use std::process::ChildStdout;

use std::time::Duration;

use bytes::Bytes;
use mxf_klv::Rate;

use super::source::ChannelSource;
use crate::ffmpeg::{FfmpegProcess, Supervisor, split_arguments};

/// A child that owes samples and gives none for this long has hung, or cannot decode what it gets.
const TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct SoundConverter {
    ffmpeg: PathBuf,
    arguments: Vec<String>,
    supervisor: Supervisor<Vec<i32>>,
    pub failures: Vec<String>,
}

impl SoundConverter {
    /// `None` if `source` has samples at `sample_rate` as it is.
    pub(super) fn new(
        ffmpeg: &Path,
        source: &ChannelSource,
        sample_rate: Rate,
    ) -> Option<SoundConverter> {
        let input = match source.demuxer() {
            Some(demuxer) => format!(
                "-f {demuxer} -i pipe:0 -af pan=mono|c0=c{} -max_error_rate 1",
                source.channel
            ),
            None if source.sample_rate == sample_rate => return None,
            None => format!("-f s32le -ar {} -ac 1 -i pipe:0", source.sample_rate),
        };
        Some(SoundConverter {
            ffmpeg: ffmpeg.into(),
            arguments: split_arguments(&format!("{input} -ar {sample_rate} -f s32le")),
            supervisor: Supervisor::new("sound converter", TIMEOUT, "gave no sound"),
            failures: Vec::new(),
        })
    }

    pub(super) fn is_running(&self) -> bool {
        self.supervisor.is_running()
    }

    /// Starts a child if there is none. While none can be started, `input` is dropped.
    pub(super) fn feed(&mut self, input: Bytes) {
        if self.supervisor.is_start_due() {
            let spawn = || FfmpegProcess::spawn(&self.ffmpeg, &self.arguments, read_samples);
            if let Err(failure) = self.supervisor.start(spawn) {
                self.failures.push(failure);
            }
        }
        self.supervisor.feed(input);
    }

    /// Adds the samples that are ready to `samples`, and waits until that has at least `needed`.
    pub(super) fn collect(&mut self, samples: &mut VecDeque<i32>, needed: usize) {
        self.supervisor.reset_timeout();
        loop {
            let must_wait = samples.len() < needed;
            match self.supervisor.receive(must_wait, must_wait) {
                Ok(Some(more)) => samples.extend(more),
                Ok(None) => break,
                Err(failure) => {
                    self.failures.push(failure);
                    break;
                }
            }
        }
    }

    /// Ends the child, and adds all that it held to `samples`.
    pub(super) fn drain(&mut self, samples: &mut VecDeque<i32>) {
        self.supervisor.close_input();
        while let Some(more) = self.supervisor.receive_remaining() {
            samples.extend(more);
            self.supervisor.reset_backoff();
        }
        self.supervisor.stop();
    }
}

/// Waits for one sample, and takes those that came with it too.
fn read_samples(output: &mut BufReader<ChildStdout>) -> Option<Vec<i32>> {
    let mut samples = Vec::new();
    let mut sample = [0; 4];
    while samples.is_empty() || output.buffer().len() >= sample.len() {
        output.read_exact(&mut sample).ok()?;
        samples.push(i32::from_le_bytes(sample));
    }
    Some(samples)
}
