//! While the input is lost, filler keeps up with the clock until a key frame can take its place.

use std::time::{Duration, SystemTime};

use crate::clock::DRIFT_TOLERANCE;
use crate::run::Run;

/// Filler keeps this far behind where the input would be, so that the input can resume there.
const FILLER_LAG: Duration = Duration::from_millis(500);

/// The input has broken off, and the run waits for a key frame.
pub(super) struct Outage {
    pub first_frame: i64,
    /// When the last frame before it arrived.
    since: SystemTime,
    /// The time of day up to which filler has stood in.
    covered_until: SystemTime,
    /// Whether the input is back with timecodes that filler has taken. Filler then pauses, or it
    /// would stay ahead of the input.
    pub is_catching_up: bool,
}

impl Outage {
    pub(super) fn new(first_frame: i64, since: SystemTime) -> Outage {
        Outage {
            first_frame,
            since,
            covered_until: since,
            is_catching_up: false,
        }
    }

    /// The frame up to which `run` should have been filled by `now`.
    pub(super) fn fill_target(&self, run: &Run, now: SystemTime) -> i64 {
        let rate = run.config.rate;
        let segment_frames = run.config.segment_frames;
        let until = now - FILLER_LAG;
        let frames_since = |start| rate.count_in(until.duration_since(start).unwrap_or_default());
        let trail_frames =
            run.trail * i64::from(rate.numerator()) / (1000 * i64::from(rate.denominator()));
        let by_clock = frames_since(SystemTime::UNIX_EPOCH) - trail_frames;
        // Media time that was ahead of the clock waits for it, but not in the middle of a segment.
        let by_count = self.first_frame + frames_since(self.since);
        let segment_end = (self.first_frame / segment_frames + 1) * segment_frames;
        by_clock.max(by_count.min(segment_end + rate.count_in(FILLER_LAG)))
    }

    /// Notes that the run has been filled to the target for `now`.
    pub(super) fn note_filled(&mut self, now: SystemTime) {
        self.covered_until = self.covered_until.max(now - FILLER_LAG);
    }

    /// Whether filler has stood in for a unit that arrived at `arrival`.
    pub(super) fn covers(&self, arrival: SystemTime) -> bool {
        // A greater difference means that the clock has been set back.
        arrival < self.covered_until && self.covered_until < arrival + DRIFT_TOLERANCE
    }
}
