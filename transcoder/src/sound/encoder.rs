//! Keeps an AAC encoder running. PCM is held until its frame is back, so a restart leaves no hole.

use std::collections::VecDeque;
use std::time::Duration;

use bytes::Bytes;

use super::command::AacCommand;
use crate::ffmpeg::Supervisor;

pub(crate) const FRAME_SAMPLES: i64 = 1024;
/// FFmpeg's encoder holds back up to this many frames in normal running.
const LOOKAHEAD_FRAMES: i64 = 8;
/// An encoder that owes frames and gives none for this long has hung.
const TIMEOUT: Duration = Duration::from_secs(5);
/// With this much PCM held, the caller waits for a working encoder, and sound is dropped for a
/// broken one.
const HELD_SECONDS: i64 = 8;

/// All its times count samples from the first that it was given.
pub(super) struct AacEncoder {
    command: AacCommand,
    supervisor: Supervisor<Bytes>,
    samples_taken: i64,
    /// The latest PCM, as far back as a restart needs.
    held: VecDeque<u8>,
    /// When the child's next frame starts. A child begins with one frame of priming.
    child_time: i64,
    /// When the first frame that has not come back starts.
    wanted_time: i64,
    /// Encoded frames with their times.
    pub frames: VecDeque<(i64, Bytes)>,
    pub failures: Vec<String>,
}

impl AacEncoder {
    pub(super) fn new(command: AacCommand) -> AacEncoder {
        AacEncoder {
            command,
            supervisor: Supervisor::new("sound encoder", TIMEOUT, "hung"),
            samples_taken: 0,
            held: VecDeque::new(),
            child_time: 0,
            wanted_time: -FRAME_SAMPLES,

            frames: VecDeque::new(),
            failures: Vec::new(),
        }
    }

    pub(super) fn push(&mut self, pcm: Vec<u8>) {
        if self.supervisor.is_running() && !self.owes_more_than(LOOKAHEAD_FRAMES * FRAME_SAMPLES) {
            self.supervisor.reset_timeout();
        }
        self.samples_taken += (pcm.len() / self.sample_bytes()) as i64;
        self.held.extend(&pcm);
        if self.supervisor.is_running() {
            self.supervisor.feed(pcm);
        } else if self.supervisor.is_start_due() {
            self.start();
        }
        let limit = HELD_SECONDS * i64::from(self.command.sample_rate);
        while self.collect(self.owes_more_than(limit)) {}
        // One failure is no reason to drop sound.
        if self.owes_more_than(limit) && self.supervisor.is_start_due() {
            self.start();
            while self.collect(self.owes_more_than(limit)) {}
        }
        while !self.supervisor.is_running() && self.owes_more_than(limit) {
            self.advance();
        }
    }

    /// Waits for the first frame, if there is PCM enough for one, and says whether the encoder
    /// works.
    pub(super) fn await_first_frame(&mut self) -> bool {
        while self.frames.is_empty()
            && self.owes_more_than(LOOKAHEAD_FRAMES * FRAME_SAMPLES)
            && self.collect(true)
        {}
        self.supervisor.is_running() || !self.frames.is_empty()
    }

    /// Encodes all that is held.
    pub(super) fn finish(&mut self) {
        for _attempt in 0..2 {
            if !self.supervisor.is_running() && self.owes_more_than(0) {
                self.start();
            }
            self.supervisor.close_input();
            self.supervisor.reset_timeout();
            while self.owes_more_than(0) && self.collect(true) {}
        }
        self.supervisor.stop();
    }

    fn sample_bytes(&self) -> usize {
        4 * self.command.channels
    }

    /// Whether more than `samples` have been taken and not yet encoded.
    fn owes_more_than(&self, samples: i64) -> bool {
        self.samples_taken - self.wanted_time > samples
    }

    fn held_from(&self) -> i64 {
        self.samples_taken - (self.held.len() / self.sample_bytes()) as i64
    }

    fn start(&mut self) {
        match self.supervisor.start(|| self.command.spawn()) {
            Ok(()) => {
                let pcm: Vec<u8> = self.held.iter().copied().collect();
                self.supervisor.feed(pcm);
                self.child_time = self.held_from() - FRAME_SAMPLES;
            }
            Err(failure) => self.failures.push(failure),
        }
    }

    /// Takes one frame from the child, and says whether there was one.
    fn collect(&mut self, must_wait: bool) -> bool {
        let frame = match self.supervisor.receive(must_wait, true) {
            Ok(Some(frame)) => frame,
            Ok(None) => return false,
            Err(failure) => {
                self.failures.push(failure);
                return false;
            }
        };
        if self.child_time == self.wanted_time {
            self.frames.push_back((self.wanted_time, frame));
            self.advance();
            self.supervisor.reset_backoff();
        }
        self.child_time += FRAME_SAMPLES;
        true
    }

    /// Moves on by a frame. AAC frames overlap, so the PCM of the frame before stays held.
    fn advance(&mut self) {
        self.wanted_time += FRAME_SAMPLES;
        let spent_samples = (self.wanted_time - FRAME_SAMPLES - self.held_from()).max(0) as usize;
        let spent_bytes = spent_samples * self.sample_bytes();
        self.held.drain(..spent_bytes.min(self.held.len()));
    }
}
