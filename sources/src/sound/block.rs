//! Decoded sound, and the clock that times it.

use crate::packet::Time;

/// Decoded sound.
pub(crate) struct SoundBlock {
    /// When its first sample is heard.
    pub time: Time,
    pub sample_rate: u32,
    pub channels: usize,
    /// Interleaved. Full scale is that of `i32`.
    pub samples: Vec<i32>,
    /// Whether sound before it was lost, or could not be decoded.
    pub follows_loss: bool,
}

/// Decoded sound that has no time yet.
pub(super) struct Pcm {
    pub sample_rate: u32,
    pub channels: usize,
    pub samples: Vec<i32>,
}

/// Counts samples from the last time that was stated, so that rounding does not add up.
#[derive(Default)]
pub(super) struct SampleClock {
    start: Option<Time>,
    samples: u64,
    sample_rate: u32,
}

impl SampleClock {
    pub(super) fn set(&mut self, time: Time) {
        self.start = Some(time);
        self.samples = 0;
    }

    /// Returns the time of the first of `samples`, rounded down, unless none was ever stated.
    pub(super) fn advance(&mut self, samples: u64, sample_rate: u32) -> Option<Time> {
        let now = self.now()?;
        if sample_rate != self.sample_rate {
            self.set(now);
            self.sample_rate = sample_rate;
        }
        self.samples = self.samples.saturating_add(samples);
        Some(now)
    }

    fn now(&self) -> Option<Time> {
        let elapsed =
            u128::from(self.samples) * 1_000_000_000 / u128::from(self.sample_rate.max(1));
        let elapsed = Time::try_from(elapsed).unwrap_or(Time::MAX);
        Some(self.start?.saturating_add(elapsed))
    }
}
