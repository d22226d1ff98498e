//! Finds the media time of a timecode, which may have come more than once.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use mxf_klv::{Rate, Timecode, Unit};

const MOST_STRETCHES: usize = 16;
/// How far ahead of the picture another input's timecode can be.
const MOST_SKEW: Duration = Duration::from_secs(10);

/// Frames whose timecodes follow one another.
struct Stretch {
    rate: Rate,
    first_frame: i64,
    /// Its last frame.
    frame: i64,
    timecode: Timecode,
    arrival: SystemTime,
}

#[derive(Default)]
pub(super) struct Places(VecDeque<Stretch>);

impl Places {
    /// Says whether `unit`, which has gone out at `frame`, starts a stretch.
    pub(super) fn add(&mut self, unit: &Unit, frame: i64) -> bool {
        let (rate, timecode) = (unit.header.format().rate, unit.timecode);
        let last = self.0.pop_back_if(|last| {
            (last.rate, last.frame + 1, last.timecode.plus(1)) == (rate, frame, timecode)
        });
        let first_frame = last.as_ref().map_or(frame, |last| last.first_frame);
        self.0.drain(..self.0.len().saturating_sub(MOST_STRETCHES));
        self.0.push_back(Stretch {
            rate,
            first_frame,
            frame,
            timecode,
            arrival: unit.arrival,
        });
        last.is_none()
    }

    /// The frame of a timecode in the stretch that was arriving then, or the next frame; `None` until that is known.
    pub(super) fn find(&self, at: Option<(Timecode, SystemTime)>) -> Option<(Rate, i64)> {
        let Some((timecode, arrival)) = at else {
            return self.0.back().map(|last| (last.rate, last.frame + 1));
        };
        let distance = |own: &Stretch| timecode.counted_as(own.timecode).since(own.timecode);
        let is_later = |own: &Stretch| own.arrival > arrival;
        // Many units can have one arrival, so the timecode has to bear it out.
        let holds = |own: &Stretch| (own.first_frame - own.frame..=1).contains(&distance(own));
        let own = self
            .0
            .iter()
            .find(|own| is_later(own) || (own.arrival == arrival && holds(own)))?;
        let is_near = distance(own).abs() <= own.rate.count_in(MOST_SKEW) || holds(own);
        Some((
            own.rate,
            if is_near {
                (own.frame + distance(own)).max(own.first_frame)
            } else {
                own.frame
            },
        ))
    }
}
