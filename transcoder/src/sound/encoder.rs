//! Keeps an AAC encoder running. PCM is held until its frame is back, so a restart leaves no hole.

use std::collections::VecDeque;
use std::sync::mpsc::RecvTimeoutError;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::recipe::Recipe;
use crate::child::{Backoff, Child};

pub(crate) const FRAME_SAMPLES: i64 = 1024;
/// FFmpeg's encoder holds back up to this many frames in normal running.
const LOOKAHEAD_FRAMES: i64 = 8;
/// An encoder that owes frames and gives none for this long has hung.
const PATIENCE: Duration = Duration::from_secs(5);
/// With this much PCM held, the caller waits for a working encoder, and sound is dropped for a broken one.
const HELD_SECONDS: i64 = 8;

pub(super) struct Encoder {
    recipe: Recipe,
    child: Option<Child<Bytes>>,
    /// Samples taken so far. All times here count samples from the first.
    taken: i64,
    /// The last of them, as far back as a restart needs.
    held: VecDeque<u8>,
    /// When the child's next frame starts, and the first that we lack. Frame 0 follows one of priming.
    child_at: i64,
    wanted: i64,
    last_progress: Instant,
    backoff: Backoff,
    pub frames: VecDeque<(i64, Bytes)>,
    pub troubles: Vec<String>,
}

impl Encoder {
    pub(super) fn new(recipe: Recipe) -> Encoder {
        Encoder {
            recipe,
            child: None,
            taken: 0,
            held: VecDeque::new(),
            child_at: 0,
            wanted: -FRAME_SAMPLES,
            last_progress: Instant::now(),
            backoff: Backoff::default(),
            frames: VecDeque::new(),
            troubles: Vec::new(),
        }
    }

    pub(super) fn push(&mut self, pcm: Vec<u8>) {
        if self.child.is_some() && !self.owes(LOOKAHEAD_FRAMES * FRAME_SAMPLES) {
            self.last_progress = Instant::now();
        }
        self.taken += (pcm.len() / self.sample_bytes()) as i64;
        self.held.extend(&pcm);
        match &self.child {
            Some(child) => child.feed(pcm),
            None if self.backoff.is_due() => self.start(),
            None => {}
        }
        let limit = HELD_SECONDS * i64::from(self.recipe.sample_rate);
        while self.collect(self.owes(limit)) {}
        // One failure is no reason to drop sound.
        if self.child.is_none() && self.owes(limit) && self.backoff.is_due() {
            self.start();
            while self.collect(self.owes(limit)) {}
        }
        while self.child.is_none() && self.owes(limit) {
            self.advance();
        }
    }

    /// Waits for the first frame, if there is PCM enough for one, and says whether the encoder works.
    pub(super) fn prove(&mut self) -> bool {
        while self.frames.is_empty()
            && self.owes(LOOKAHEAD_FRAMES * FRAME_SAMPLES)
            && self.collect(true)
        {}
        self.child.is_some() || !self.frames.is_empty()
    }

    /// Encodes all that is held.
    pub(super) fn finish(&mut self) {
        for _attempt in 0..2 {
            if self.child.is_none() && self.owes(0) {
                self.start();
            }
            self.child.iter_mut().for_each(Child::close_input);
            self.last_progress = Instant::now();
            while self.owes(0) && self.collect(true) {}
        }
        self.child = None;
    }

    fn sample_bytes(&self) -> usize {
        4 * self.recipe.channels
    }

    fn owes(&self, samples: i64) -> bool {
        self.taken - self.wanted > samples
    }

    fn held_from(&self) -> i64 {
        self.taken - (self.held.len() / self.sample_bytes()) as i64
    }

    fn start(&mut self) {
        self.last_progress = Instant::now();
        match self.recipe.spawn() {
            Ok(child) => {
                child.feed(self.held.iter().copied().collect::<Vec<_>>());
                (self.child, self.child_at) = (Some(child), self.held_from() - FRAME_SAMPLES);
            }
            Err(cause) => self.fail(cause),
        }
    }

    /// Takes one frame from the child, and says whether there was one.
    fn collect(&mut self, wait: bool) -> bool {
        let Some(child) = &self.child else {
            return false;
        };
        let patience = PATIENCE.saturating_sub(self.last_progress.elapsed());
        let trouble = match child.frame(if wait { patience } else { Duration::ZERO }) {
            Ok(frame) => {
                self.last_progress = Instant::now();
                if self.child_at == self.wanted {
                    self.frames.push_back((self.wanted, frame));
                    self.advance();
                    self.backoff.reset();
                }
                self.child_at += FRAME_SAMPLES;
                return true;
            }
            Err(RecvTimeoutError::Timeout) if !wait && !patience.is_zero() => return false,
            Err(RecvTimeoutError::Timeout) => "hung",
            Err(RecvTimeoutError::Disconnected) => "ended",
        };
        let epitaph = self.child.take().map(Child::epitaph).unwrap_or_default();
        self.fail(format!("the sound encoder {trouble} ({epitaph})"));
        false
    }

    /// A frame overlaps the one before, so one frame's PCM more than is wanted stays held.
    fn advance(&mut self) {
        self.wanted += FRAME_SAMPLES;
        let spent =
            (self.wanted - FRAME_SAMPLES - self.held_from()).max(0) as usize * self.sample_bytes();
        self.held.drain(..spent.min(self.held.len()));
    }

    fn fail(&mut self, trouble: String) {
        self.troubles.push(trouble);
        self.backoff.fail();
    }
}
