//! Cuts one track's sound into frames, and keeps it in step with their pictures.
//!
//! Sound that is in step is copied sample for sample. A small error is stretched away, and a large
//! one is mended at once, with silence or by skipping.

use std::collections::VecDeque;
use std::time::Duration;

use super::resample::{REACH, interpolate};
use super::time_base::{MILLISECOND, SECOND};
use crate::packet::Time;
use crate::sound::SoundBlock;

/// Editors expect no slower rate than this.
const LOWEST_RATE: u32 = 48_000;
/// Errors in seconds. One within the first is left, and one beyond the second is mended at once.
const TOLERATED_ERROR: f64 = 0.002;
const LARGEST_STRETCHED_ERROR: f64 = 0.012;
/// The part of an error that one frame's stretching takes away.
const STRETCH_GAIN: f64 = 0.25;
/// A block that is further from its due time than a few times the usual jitter, within these
/// bounds, does not follow on from the last.
const SMALLEST_BREAK: Time = 5 * MILLISECOND;
const LARGEST_JITTER: Time = 100 * MILLISECOND;
const JITTER_AT_FIRST: Time = 6 * MILLISECOND;
const SMOOTHING: Time = 32;
/// Sound waits for its pictures for no longer than this.
const MAX_HELD_SECONDS: usize = 20;
const MAX_HELD_SAMPLES: usize = 16 << 20;
const MAX_PASSAGES: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct SoundFormat {
    pub sample_rate: u32,
    pub channels: usize,
}

/// What was done to one frame's sound.
#[derive(Clone, Copy, Default)]
pub(super) struct SoundAdjustment {
    pub filled: Duration,
    pub dropped: Duration,
    pub stretched: Duration,
    /// Whether the silence is for sound that was lost.
    pub is_damaged: bool,
}

/// Sound without a break.
struct Passage {
    format: SoundFormat,
    samples: Vec<i32>,
    /// When it ends, by the sender's clock, with the jitter smoothed away.
    end: Time,
    /// The next sample to read, once reading has begun.
    cursor: Option<f64>,
    follows_loss: bool,
}

impl Passage {
    fn length(&self) -> f64 {
        (self.samples.len() / self.format.channels) as f64
    }

    fn rate(&self) -> f64 {
        self.format.sample_rate.into()
    }

    fn position_at(&self, time: Time) -> f64 {
        self.length() - (self.end - time) as f64 / SECOND as f64 * self.rate()
    }

    fn covers(&self, time: Time) -> bool {
        time < self.end && self.position_at(time) >= 0.0
    }

    fn stored_format(&self) -> SoundFormat {
        SoundFormat {
            sample_rate: self.format.sample_rate.max(LOWEST_RATE),
            ..self.format
        }
    }

    /// Lets go of so many samples of each channel, from the front.
    fn forget(&mut self, count: usize) {
        self.samples.drain(..count * self.format.channels);
        self.cursor = self.cursor.map(|cursor| (cursor - count as f64).max(0.0));
    }

    /// Appends up to `count` samples of each channel, which use up `span` of its own. Says how many
    /// there were.
    fn read(&mut self, count: usize, span: f64, out: &mut Vec<i32>) -> usize {
        let channels = self.format.channels;
        let cursor = self.cursor.unwrap_or(0.0);
        let step = span / count as f64;
        let available = ((self.length() - cursor) / step).ceil().max(0.0) as usize;
        let taken = count.min(available);
        if step == 1.0 && cursor.fract() == 0.0 {
            let first = (cursor as usize * channels).min(self.samples.len());
            out.extend_from_slice(&self.samples[first..][..taken * channels]);
        } else {
            for index in 0..taken {
                interpolate(&self.samples, channels, cursor + index as f64 * step, out);
            }
        }
        let cursor = if taken == count {
            cursor + span
        } else {
            self.length()
        };
        self.cursor = Some(cursor);
        let used = (cursor.min(self.length()) as usize).saturating_sub(REACH);
        if used * channels > self.samples.len() / 2 {
            self.forget(used);
        }
        taken
    }
}

pub(super) struct SoundLock {
    passages: VecDeque<Passage>,
    /// How far blocks usually are from their due times.
    jitter: Time,
    last_format: Option<SoundFormat>,
}

impl Default for SoundLock {
    fn default() -> SoundLock {
        SoundLock {
            passages: VecDeque::new(),
            jitter: JITTER_AT_FIRST,
            last_format: None,
        }
    }
}

impl SoundLock {
    pub(super) fn push(&mut self, block: SoundBlock) {
        let format = SoundFormat {
            sample_rate: block.sample_rate,
            channels: block.channels,
        };
        let Some(count) = block.samples.len().checked_div(format.channels) else {
            return;
        };
        let Some(duration) = (count as Time * SECOND).checked_div(format.sample_rate.into()) else {
            return;
        };
        let largest_jitter = if block.follows_loss {
            SMALLEST_BREAK
        } else {
            (4 * self.jitter).clamp(SMALLEST_BREAK, LARGEST_JITTER)
        };
        let error = self.end().map_or(Time::MAX, |end| block.time - end);
        self.jitter += (error.abs().min(2 * largest_jitter) - self.jitter) / SMOOTHING;
        match self.passages.back_mut() {
            Some(last) if last.format == format && error.abs() <= largest_jitter => {
                last.samples.extend_from_slice(&block.samples);
                last.end += duration + error / (1 + self.jitter / MILLISECOND * 4).min(SMOOTHING);
            }
            _ => self.passages.push_back(Passage {
                format,
                samples: block.samples,
                end: block.time + duration,
                cursor: None,
                follows_loss: block.follows_loss,
            }),
        }
        self.enforce_limits(format);
    }

    fn enforce_limits(&mut self, format: SoundFormat) {
        let a_second = format.sample_rate as usize * format.channels;
        let limit = (MAX_HELD_SECONDS * a_second).min(MAX_HELD_SAMPLES);
        let held: usize = self.passages.iter().map(|each| each.samples.len()).sum();
        if self.passages.len() > MAX_PASSAGES || (held > limit && self.passages.len() > 1) {
            self.passages.pop_front();
        } else if held > limit
            && let Some(only) = self.passages.front_mut()
        {
            only.forget(only.length() as usize / 4);
        }
    }

    /// When the sound that has come ends.
    pub(super) fn end(&self) -> Option<Time> {
        Some(self.passages.back()?.end)
    }

    /// Whether sound has come up to `time`. If that has been read past already, the clock has been
    /// set back, and the sound for it is still to come.
    pub(super) fn reaches(&self, time: Time) -> bool {
        self.passages.back().is_some_and(|last| {
            let is_read_past = last.cursor > Some(last.position_at(time + SECOND / 10));
            last.end >= time && !is_read_past
        })
    }

    pub(super) fn has_sound_at(&self, time: Time) -> bool {
        self.passages.iter().any(|passage| passage.covers(time))
    }

    /// How to store the sound from `time` on: as what is due within `reach` of it, or else as
    /// before. `None` until there has been any.
    pub(super) fn format_from(&mut self, time: Time, reach: Time) -> Option<SoundFormat> {
        let mut passages = self.passages.iter();
        let next = passages.find(|passage| passage.end > time + SMALLEST_BREAK);
        if let Some(next) = next
            && next.position_at(time + reach) >= 0.0
        {
            self.last_format = Some(next.stored_format());
        }
        self.last_format
    }

    /// Appends `count` samples of each channel, from `start` on. Before a segment's first frame,
    /// sound is left out without comment.
    pub(super) fn read(
        &mut self,
        format: SoundFormat,
        start: Time,
        count: usize,
        is_first: bool,
        out: &mut Vec<i32>,
    ) -> SoundAdjustment {
        let mut adjustment = SoundAdjustment::default();
        let rate = f64::from(format.sample_rate);
        let mut done = 0;
        while done < count {
            let time = start + (done as f64 / rate * SECOND as f64) as Time;
            let wanted = count - done;
            done += match self.seek(time, is_first && done == 0, &mut adjustment) {
                Due::Now(error) if self.passages[0].stored_format() == format => {
                    self.read_front(wanted, rate, error, out, &mut adjustment)
                }
                due => {
                    let silent = match due {
                        Due::In(seconds) => ((seconds * rate).round() as usize).clamp(1, wanted),
                        _ => wanted,
                    };
                    out.resize(out.len() + silent * format.channels, 0);
                    adjustment.filled += Duration::from_secs_f64(silent as f64 / rate);
                    let next = self.passages.front();
                    adjustment.is_damaged |= !is_first
                        && next.is_some_and(|next| next.follows_loss && next.cursor.is_none());
                    silent
                }
            };
        }
        adjustment
    }

    fn read_front(
        &mut self,
        count: usize,
        rate: f64,
        error: f64,
        out: &mut Vec<i32>,
        adjustment: &mut SoundAdjustment,
    ) -> usize {
        let passage = &mut self.passages[0];
        let natural = count as f64 * passage.rate() / rate;
        let excess = error - error.clamp(-TOLERATED_ERROR, TOLERATED_ERROR);
        // A whole number of samples, so that plain copying can take over again.
        let limit = (natural / 10.0).floor();
        let extra = (excess * STRETCH_GAIN * passage.rate())
            .round()
            .clamp(-limit, limit);
        adjustment.stretched += Duration::from_secs_f64(extra.abs() / passage.rate());
        passage.read(count, natural + extra, out)
    }

    /// If the clock has been set back, or a time stamp was wild, the first passage lies ahead and a
    /// later one is due.
    fn pass_over_strays(&mut self, time: Time) {
        while let Some(first) = self.passages.front()
            && first.position_at(time + SECOND / 10) < first.cursor.unwrap_or(0.0)
            && self.passages.iter().skip(1).any(|later| later.covers(time))
        {
            self.passages.pop_front();
        }
    }

    /// Brings the passage that is due at `time` to the front, with its cursor near that time.
    fn seek(&mut self, time: Time, is_first: bool, adjustment: &mut SoundAdjustment) -> Due {
        loop {
            self.pass_over_strays(time);
            let is_last = self.passages.len() == 1;
            let Some(passage) = self.passages.front_mut() else {
                return Due::Unknown;
            };
            let position = passage.position_at(time);
            let cursor = passage.cursor.unwrap_or(0.0);
            let mut error = (position - cursor) / passage.rate();
            let is_exact = is_first || passage.cursor.is_none();
            let is_used_up = cursor >= passage.length();
            if !is_used_up && (is_exact || error.abs() > LARGEST_STRETCHED_ERROR) {
                if position - cursor < -0.5 {
                    return Due::In(-error);
                }
                let resumed = position.round().clamp(cursor, passage.length());
                if !is_first {
                    adjustment.dropped +=
                        Duration::from_secs_f64((resumed - cursor) / passage.rate());
                }
                passage.cursor = Some(resumed);
                error = 0.0;
            }
            if passage.cursor < Some(passage.length()) {
                return Due::Now(error);
            }
            // The last is kept, since the next block may follow on from it.
            if is_last {
                return Due::Unknown;
            }
            self.passages.pop_front();
        }
    }
}

/// When the next sound is due.
enum Due {
    /// It is late by so many seconds, which may be negative, and are few.
    Now(f64),
    /// In so many seconds.
    In(f64),
    /// None has come.
    Unknown,
}
