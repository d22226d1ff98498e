//! Ties timecode to media time, which counts frames from the Unix epoch.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use mxf_klv::{Rate, Timecode};
use parking_lot::Mutex;

/// How far beyond a segment's duration media time may stray from the box's clock.
pub(crate) const TOLERANCE: Duration = Duration::from_secs(10);

const MOST_RATES: usize = 16;

struct Anchor {
    rate: Rate,
    timecode: Timecode,
    frame: i64,
    /// The only member that goes by this anchor, while there is only one.
    sole_user: Option<u64>,
}

impl Anchor {
    fn frame_of(&self, rate: Rate, timecode: Timecode) -> Option<i64> {
        (rate == self.rate).then(|| self.frame + timecode.since(self.timecode))
    }
}

/// Shared by the packagers of one group, so that one timecode is one media time in all of them.
#[derive(Default)]
pub struct GroupClock {
    /// One for each frame rate.
    anchor: Arc<Mutex<Vec<Anchor>>>,
    clones: Arc<AtomicU64>,
    member: u64,
}

impl Clone for GroupClock {
    fn clone(&self) -> GroupClock {
        let member = 1 + self.clones.fetch_add(1, Ordering::Relaxed);
        GroupClock { anchor: self.anchor.clone(), clones: self.clones.clone(), member }
    }
}

/// The key frame that a run starts with.
pub(crate) struct Start {
    pub rate: Rate,
    pub timecode: Timecode,
    pub arrival: SystemTime,
    pub segment_frames: i64,
    /// Media time before this is taken.
    pub free_from: Duration,
}

impl GroupClock {
    /// The media time of `start`, in frames: the group's if that will do, else the grid line at or before its arrival.
    /// Media time then trails the clock, so a restarted gateway never reuses a segment's name.
    pub(crate) fn place(&self, start: &Start) -> i64 {
        let Start { rate, timecode, segment_frames, .. } = *start;
        let arrival = rate.count_in(start.arrival.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default());
        let free = (rate.count_in(start.free_from) + segment_frames - 1) / segment_frames * segment_frames;
        let fresh = free.max(arrival / segment_frames * segment_frames);

        let mut anchor = self.anchor.lock();
        if let Some(anchor) = anchor.iter_mut().find(|anchor| anchor.rate == rate)
            && let Some(frame) = anchor.frame_of(rate, timecode)
            && frame >= free
            && (frame - fresh).abs() <= rate.count_in(TOLERANCE)
            && (frame % segment_frames == 0 || anchor.sole_user != Some(self.member))
        {
            anchor.sole_user = anchor.sole_user.filter(|&user| user == self.member);
            return frame;
        }
        anchor.retain(|other| other.rate != rate);
        anchor.truncate(MOST_RATES);
        anchor.push(Anchor { rate, timecode, frame: fresh, sole_user: Some(self.member) });
        fresh
    }

    /// Moves the anchor up to a frame that agrees with it, since timecodes compare only within half a day.
    pub(crate) fn confirm(&self, rate: Rate, timecode: Timecode, frame: i64) {
        if let Some(anchor) =
            self.anchor.lock().iter_mut().find(|anchor| anchor.frame_of(rate, timecode) == Some(frame))
        {
            (anchor.timecode, anchor.frame) = (timecode, frame);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOON: u64 = 1_800_000_000;
    const NOON_FRAME: i64 = NOON as i64 * 25;

    fn start(timecode: i64, arrival_ms: u64, free_from_ms: u64) -> Start {
        Start {
            rate: Rate::new(25, 1).unwrap(),
            timecode: Timecode::new(timecode, 25, false),
            arrival: SystemTime::UNIX_EPOCH + Duration::from_millis(NOON * 1000 + arrival_ms),
            segment_frames: 50,
            free_from: Duration::from_millis(if free_from_ms == 0 { 0 } else { NOON * 1000 + free_from_ms }),
        }
    }

    #[test]
    fn a_second_camera_gets_the_first_one_s_time_for_a_timecode() {
        let first = GroupClock::default();
        assert_eq!(first.place(&start(1000, 1900, 0)), NOON_FRAME);
        assert_eq!(first.clone().place(&start(1013, 2500, 0)), NOON_FRAME + 13);
    }

    #[test]
    fn a_restart_never_goes_back_into_a_used_segment() {
        let clock = GroupClock::default();
        assert_eq!(clock.place(&start(1000, 0, 0)), NOON_FRAME);
        assert_eq!(clock.place(&start(1000, 4500, 4200)), NOON_FRAME + 150);
    }

    #[test]
    fn a_lone_camera_returns_to_the_grid_and_to_the_clock() {
        let clock = GroupClock::default();
        clock.place(&start(1000, 0, 0));
        assert_eq!(clock.place(&start(1263, 10_600, 4000)), NOON_FRAME + 250);
        assert_eq!(clock.place(&start(91_263, 60_000, 14_000)), NOON_FRAME + 1500);
    }
}
