//! Finds the media time of a timecode, which may have come more than once.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use mxf_klv::{Rate, Timecode, Unit};

const MAX_RANGES: usize = 16;
/// How far ahead of the picture another input's timecode can be.
const MAX_SKEW: Duration = Duration::from_secs(10);

/// Frames whose timecodes follow one another.
struct TimecodeRange {
    rate: Rate,
    first_frame: i64,
    /// The last frame, with its timecode and arrival.
    frame: i64,
    timecode: Timecode,
    arrival: SystemTime,
}

impl TimecodeRange {
    /// How many frames `timecode` is after the last frame.
    fn distance_to(&self, timecode: Timecode) -> i64 {
        timecode.counted_as(self.timecode).since(self.timecode)
    }

    /// Whether `timecode` is that of one of its frames, or of the next.
    fn contains(&self, timecode: Timecode) -> bool {
        (self.first_frame - self.frame..=1).contains(&self.distance_to(timecode))
    }
}

/// A frame's place in media time.
#[derive(Clone, Copy)]
pub(super) struct FramePosition {
    pub rate: Rate,
    pub frame: i64,
}

#[derive(Default)]
pub(super) struct TimecodeMap {
    ranges: VecDeque<TimecodeRange>,
}

impl TimecodeMap {
    /// Notes that `unit` has gone out at `frame`, and says whether it starts a new range.
    pub(super) fn add(&mut self, unit: &Unit, frame: i64) -> bool {
        let rate = unit.header.format().rate;
        let timecode = unit.timecode;
        let continued = self.ranges.pop_back_if(|last| {
            last.rate == rate && last.frame + 1 == frame && last.timecode.plus(1) == timecode
        });
        let first_frame = continued.as_ref().map_or(frame, |last| last.first_frame);
        let excess = self.ranges.len().saturating_sub(MAX_RANGES);
        self.ranges.drain(..excess);
        self.ranges.push_back(TimecodeRange {
            rate,
            first_frame,
            frame,
            timecode,
            arrival: unit.arrival,
        });
        continued.is_none()
    }

    /// The frame of a timecode in the range that was arriving at the given time, or without one
    /// the next frame. `None` until that is known.
    pub(super) fn find(&self, moment: Option<(Timecode, SystemTime)>) -> Option<FramePosition> {
        let Some((timecode, arrival)) = moment else {
            let last = self.ranges.back()?;
            return Some(FramePosition {
                rate: last.rate,
                frame: last.frame + 1,
            });
        };
        // Many units can have one arrival, so the timecode has to bear it out.
        let range = self.ranges.iter().find(|range| {
            range.arrival > arrival || (range.arrival == arrival && range.contains(timecode))
        })?;
        let distance = range.distance_to(timecode);
        let is_near = distance.abs() <= range.rate.count_in(MAX_SKEW) || range.contains(timecode);
        let frame = if is_near {
            (range.frame + distance).max(range.first_frame)
        } else {
            range.frame
        };
        Some(FramePosition {
            rate: range.rate,
            frame,
        })
    }
}
