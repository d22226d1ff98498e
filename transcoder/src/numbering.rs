//! Segment numbers, which never fall.

use std::time::Duration;

use mxf_klv::Rate;
use serde::{Deserialize, Serialize};

use crate::settings::ClockSource;

const DAY_SECONDS: u64 = 86_400;

/// A segment's number is its time over the segment duration, plus an offset. The offset is zero
/// until longer segments would make numbers fall. A gateway stores this to go on from after a
/// restart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Numbering {
    /// Frames a second, as a fraction.
    rate: (u32, u32),
    segment_frames: u32,
    pub(crate) offset: u64,
}

impl Numbering {
    /// For segments of `segment_frames` from `first_frame` on, after those that `earlier` has
    /// numbered.
    pub(crate) fn new(
        rate: Rate,
        segment_frames: i64,
        first_frame: i64,
        earlier: Option<Numbering>,
        clock: ClockSource,
    ) -> Numbering {
        let fraction = (rate.numerator(), rate.denominator());
        let without_offset = Numbering {
            rate: fraction,
            segment_frames: segment_frames as u32,
            offset: 0,
        };
        let Some(earlier) = earlier else {
            return without_offset;
        };
        if earlier.has_grid(rate, segment_frames) {
            return Numbering {
                offset: earlier.offset,
                ..without_offset
            };
        }
        let start = rate.duration_of(first_frame);
        let needed_at = |time| {
            earlier
                .first_unused(time)
                .saturating_sub(without_offset.cell_at(time) as u64)
        };
        let offset = match clock {
            ClockSource::Arrival => needed_at(start),
            // Two gateways are not changed at the same moment, so each takes an offset that is
            // enough at any time of that day.
            ClockSource::Timecode => {
                let day = start.as_secs() / DAY_SECONDS;
                let needed_on = |day| needed_at(Duration::from_secs(day * DAY_SECONDS));
                let needed = needed_on(day).max(needed_on(day + 1));
                // Within the day, rounding may ask for one more.
                if needed > 0 {
                    needed.saturating_add(1)
                } else {
                    0
                }
            }
        };
        Numbering {
            offset,
            ..without_offset
        }
    }

    /// Whether its segments last as long as `segment_frames` at `rate`.
    pub(crate) fn has_grid(&self, rate: Rate, segment_frames: i64) -> bool {
        self.duration_of(self.segment_frames.into()) == rate.duration_of(segment_frames)
    }

    /// The end of the grid cell that `time` is in.
    pub(crate) fn cell_end(&self, time: Duration) -> Duration {
        self.duration_of((self.cell_at(time) + 1).saturating_mul(self.segment_frames.into()))
    }

    /// The number after those of all segments that start before `time`.
    fn first_unused(&self, time: Duration) -> u64 {
        (self.frames_in(time) as u64)
            .div_ceil(self.segment_frames.max(1).into())
            .saturating_add(self.offset)
    }

    fn cell_at(&self, time: Duration) -> i64 {
        self.frames_in(time) / i64::from(self.segment_frames.max(1))
    }

    fn frames_in(&self, time: Duration) -> i64 {
        self.rate().map_or(0, |rate| rate.count_in(time))
    }

    fn duration_of(&self, frames: i64) -> Duration {
        self.rate()
            .map_or(Duration::ZERO, |rate| rate.duration_of(frames))
    }

    /// `None` if what was stored is not a valid rate.
    fn rate(&self) -> Option<Rate> {
        Rate::new(self.rate.0, self.rate.1)
    }
}
