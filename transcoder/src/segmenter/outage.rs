//! While the input is lost: filler keeps up with the clock, until a key frame can take its place.

use super::{LONGEST_SEGMENT, Segmenter};
use crate::clock::TOLERANCE;
use crate::frame::Frame;
use crate::run::Run;
use mxf_klv::Unit;
use std::time::{Duration, SystemTime};

/// Filler keeps this far behind where the input would be, so that it can resume in its place.
const FILLER_LAG: Duration = Duration::from_millis(500);

/// The input has broken off, and the run waits for a key frame.
pub(super) struct Outage {
    first_frame: i64,
    /// When the last frame before it arrived, and up to when filler has stood in.
    since: SystemTime,
    covered_until: SystemTime,
    /// Whether the input is back with timecodes that filler has taken. Filler then stands still, or it would keep ahead.
    is_catching_up: bool,
}

impl Segmenter {
    /// What comes next does not follow the unit that arrived at `last_arrival`. `false` if no filler can bridge that.
    pub(crate) fn break_off(&mut self, last_arrival: SystemTime) -> bool {
        self.open_run();
        let Some(run) = self.run.as_ref().filter(|run| self.fills(run)) else {
            return false;
        };
        let (first_frame, since) = (run.next_frame(), last_arrival);
        let fresh = Outage {
            first_frame,
            since,
            covered_until: since,
            is_catching_up: false,
        };
        self.outage.get_or_insert(fresh).is_catching_up = false;
        true
    }

    fn fills(&self, run: &Run) -> bool {
        self.real_time && !self.settings.fill.is_zero() && run.can_fill()
    }

    pub(crate) fn is_filling(&self) -> bool {
        self.outage.is_some()
    }

    /// Keeps the timeline up with the clock during an outage.
    pub(crate) fn fill(&mut self, now: SystemTime) {
        let outage = self.outage.as_mut().filter(|outage| !outage.is_catching_up);
        let (Some(outage), Some(run)) = (outage, &mut self.run) else {
            return;
        };
        let (rate, until) = (run.plan.rate, now - FILLER_LAG);
        let frames_to = |from| rate.count_in(until.duration_since(from).unwrap_or_default());
        let by_clock = frames_to(SystemTime::UNIX_EPOCH)
            - run.trail * i64::from(rate.numerator()) / (1000 * i64::from(rate.denominator()));
        // Media time that was ahead of the clock waits for it, but not in the middle of a segment.
        let by_count = outage.first_frame + frames_to(outage.since);
        let line = (outage.first_frame / run.plan.segment_frames + 1) * run.plan.segment_frames;
        let end = by_clock.max(by_count.min(line + rate.count_in(FILLER_LAG)));
        let last = outage.first_frame + rate.count_in(self.settings.fill);
        // A clock that has been set forward is not followed.
        let has_leapt = end - run.next_frame() > rate.count_in(LONGEST_SEGMENT);
        if !has_leapt {
            run.fill_to(end.min(last), now, &mut self.out);
            outage.covered_until = outage.covered_until.max(until);
        }
        if has_leapt || end >= last {
            self.pad();
            self.close_run(true);
        }
    }

    /// Says whether `frame` is to be used: in this run, or as the start of another.
    pub(super) fn resume(&mut self, frame: &Frame) -> bool {
        let (Some(parameters), Some(run)) = (&frame.parameters, &mut self.run) else {
            match (frame.place, &mut self.run) {
                (Some(place), Some(run)) => {
                    run.fill_to(place + 1, frame.unit.arrival, &mut self.out)
                }
                _ => self.fill(frame.unit.arrival),
            }
            return false;
        };
        let fits = run.plan.allows(parameters) && run.plan.is_encoded == frame.place.is_some();
        let Some(place) = frame
            .place
            .or_else(|| self.place_after_outage(&frame.unit, self.gop))
        else {
            return false;
        };
        match self
            .run
            .as_mut()
            .filter(|run| fits && place - run.next_frame() <= run.plan.rate.count_in(3 * TOLERANCE))
        {
            Some(run) => {
                run.fill_to(place, frame.unit.arrival, &mut self.out);
                run.set_trail(frame.unit.arrival);
                (self.outage, self.uncut) = (None, (0, 0));
            }
            None => self.close_run(false),
        }
        true
    }

    /// `None` if filler has taken the unit's place.
    pub(super) fn place_after_outage(&mut self, key: &Unit, spacing: i64) -> Option<i64> {
        let (outage, run) = (self.outage.as_ref()?, self.run.as_ref()?);
        let (rate, next) = (run.plan.rate, run.next_frame());
        let is_taken = self
            .timecode_place(key)
            .is_some_and(|own| (next - rate.count_in(TOLERANCE)..next).contains(&own));
        // Far more than that, and it is the clock that has been set back.
        let is_covered =
            key.arrival < outage.covered_until && outage.covered_until < key.arrival + TOLERANCE;
        if key.is_damaged || is_covered || is_taken {
            self.fill(key.arrival);
            self.outage
                .iter_mut()
                .for_each(|outage| outage.is_catching_up |= is_taken);
            return None;
        }
        let most_lead = Some(run.plan.segment_frames);
        self.free_from.0 = rate.duration_of(next);
        Some(self.place(key, spacing, most_lead))
    }

    /// Fills the segment in hand, so that the next run can follow on from it.
    pub(super) fn pad(&mut self) {
        if let Some(mut run) = self.run.take() {
            run.fill_to(
                if self.fills(&run) { run.next_line() } else { 0 },
                SystemTime::now(),
                &mut self.out,
            );
            self.run = Some(run);
        }
    }
}
