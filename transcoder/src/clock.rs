//! Ties timecode to media time, which counts frames from the Unix epoch.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, SystemTime};

use mxf_klv::{Rate, Timecode, Unit};
use parking_lot::Mutex;

/// How far beyond a segment's duration media time may stray from the box's clock.
pub(crate) const DRIFT_TOLERANCE: Duration = Duration::from_secs(10);

/// Time zones differ by multiples of this.
const ZONE_SECONDS: u64 = 900;
const DAY_SECONDS: i64 = 86_400;
/// Drop-frame timecode gains 86 ms a day on the clock. After this many days, media time steps
/// forward to make that up.
const DROP_FRAME_CYCLE_DAYS: i64 = 25;
/// A timecode day is this many spans of ten minutes, each with the same number of frames.
const SPANS_PER_DAY: i64 = 144;
const MAX_RATES: usize = 16;

struct Anchor {
    rate: Rate,
    timecode: Timecode,
    frame: i64,
    /// The only member that goes by this anchor, while there is only one.
    sole_user: Option<u64>,
}

impl Anchor {
    fn frame_of(&self, rate: Rate, timecode: Timecode) -> Option<i64> {
        if rate != self.rate {
            return None;
        }
        Some(self.frame + timecode.since(self.timecode))
    }
}

/// Shared by the packagers of one group, so that one timecode is one media time in all of them.
#[derive(Default)]
pub struct GroupClock {
    /// One for each frame rate.
    anchors: Arc<Mutex<Vec<Anchor>>>,
    clones: Arc<AtomicU64>,
    member: u64,
}

impl Clone for GroupClock {
    fn clone(&self) -> GroupClock {
        let member = 1 + self.clones.fetch_add(1, Ordering::Relaxed);
        GroupClock {
            anchors: self.anchors.clone(),
            clones: self.clones.clone(),
            member,
        }
    }
}

/// The key frame that a run starts with.
pub(crate) struct RunStart {
    pub rate: Rate,
    pub timecode: Timecode,
    pub arrival: SystemTime,
    /// Its media time is to be a multiple of this, so that key frames fall on the grid.
    pub spacing: i64,
    /// The grid is ignored if it would put the frame further ahead of the clock than this.
    pub max_lead: Option<i64>,
    /// Media time before this is taken.
    pub free_from: Duration,
}

impl GroupClock {
    /// The media time of `start`, in frames: the group's if that is free and near the clock, or
    /// else the grid line at or before its arrival. Media time then trails the clock, so a
    /// restarted gateway never reuses a segment's name.
    pub(crate) fn place(&self, start: &RunStart) -> i64 {
        let RunStart {
            rate,
            timecode,
            spacing,
            max_lead,
            ..
        } = *start;
        let since_epoch = start.arrival.duration_since(SystemTime::UNIX_EPOCH);
        let arrival = rate.count_in(since_epoch.unwrap_or_default());
        let free = rate.count_in(start.free_from);
        let first_free_line = (free + spacing - 1) / spacing * spacing;
        let on_grid = first_free_line.max(arrival / spacing * spacing);
        let by_clock = if max_lead.is_some_and(|limit| on_grid - arrival > limit) {
            free
        } else {
            on_grid
        };
        // A new run starts a segment, whose number must be new.
        let earliest = if max_lead.is_some() {
            free
        } else {
            first_free_line
        };

        let mut anchors = self.anchors.lock();
        if let Some(anchor) = anchors.iter_mut().find(|anchor| anchor.rate == rate)
            && let Some(frame) = anchor.frame_of(rate, timecode)
            && frame >= earliest
            && (frame - by_clock).abs() <= rate.count_in(DRIFT_TOLERANCE)
            && (frame % spacing == 0 || anchor.sole_user != Some(self.member))
        {
            if anchor.sole_user != Some(self.member) {
                anchor.sole_user = None;
            }
            return frame;
        }
        anchors.retain(|other| other.rate != rate);
        anchors.truncate(MAX_RATES);
        anchors.push(Anchor {
            rate,
            timecode,
            frame: by_clock,
            sole_user: Some(self.member),
        });
        by_clock
    }

    /// Moves the anchor up to a frame that agrees with it, since timecodes compare only within half
    /// a day.
    pub(crate) fn confirm(&self, rate: Rate, timecode: Timecode, frame: i64) {
        let mut anchors = self.anchors.lock();
        let agrees = |anchor: &&mut Anchor| anchor.frame_of(rate, timecode) == Some(frame);
        if let Some(anchor) = anchors.iter_mut().find(agrees) {
            anchor.timecode = timecode;
            anchor.frame = frame;
        }
    }
}

/// The media time of `unit`, in frames, if its timecode is the time of day in some zone. It has no
/// memory, so a gateway that has just started agrees with one that has counted frames through
/// midnight.
pub(crate) fn by_timecode(unit: &Unit, segment: Duration) -> i64 {
    let rate = unit.header.format().rate;
    let timecode = unit.timecode;
    let frames_per_day = Timecode::new(-1, timecode.base(), timecode.is_drop_frame()).frames() + 1;
    let frames_in = |seconds: i64| rate.count_in(Duration::from_secs(seconds.unsigned_abs()));
    // When the timecode was zero, by the box's clock.
    let timecode_zero = unit
        .arrival
        .duration_since(SystemTime::UNIX_EPOCH + rate.duration_of(timecode.frames()));
    let timecode_zero = timecode_zero.unwrap_or_default();

    let shortfall = frames_in(DAY_SECONDS) - frames_per_day;
    if !(0..frames_in(1)).contains(&shortfall) {
        // Non-drop timecode at a fractional rate has a day that is 86 s too long. Its midnights
        // cannot keep to the clock's without going back in media time, so they are put on a lattice
        // that a whole day fits.
        let span = frames_per_day / SPANS_PER_DAY;
        return (rate.count_in(timecode_zero) + span / 2) / span * span + timecode.frames();
    }
    // The box's clock picks only the day and the zone.
    let midnight =
        ((timecode_zero.as_secs() + ZONE_SECONDS / 2) / ZONE_SECONDS * ZONE_SECONDS) as i64;
    let day = midnight / DAY_SECONDS;
    let day_of_cycle = day % DROP_FRAME_CYCLE_DAYS;
    let day_start = frames_in((day - day_of_cycle) * DAY_SECONDS) + day_of_cycle * frames_per_day;
    // The zone's offset is rounded to a whole number of segments, since a camera's GOPs are likely
    // to start at midnight.
    let spacing = rate.count_in(segment).max(1);
    day_start + frames_in(midnight % DAY_SECONDS) / spacing * spacing + timecode.frames()
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOON: u64 = 1_800_000_000;
    const NOON_FRAME: i64 = NOON as i64 * 25;

    fn start(timecode: i64, arrival_ms: u64, free_from_ms: u64) -> RunStart {
        RunStart {
            rate: Rate::new(25, 1).unwrap(),
            timecode: Timecode::new(timecode, 25, false),
            arrival: SystemTime::UNIX_EPOCH + Duration::from_millis(NOON * 1000 + arrival_ms),
            spacing: 50,
            max_lead: None,
            free_from: Duration::from_millis(if free_from_ms == 0 {
                0
            } else {
                NOON * 1000 + free_from_ms
            }),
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
    fn jumps_in_timecode_do_not_push_media_time_ever_further_ahead() {
        let resumed = |timecode, arrival, free| RunStart {
            spacing: 25,
            max_lead: Some(50),
            ..start(timecode, arrival, free)
        };
        let clock = GroupClock::default();
        assert_eq!(clock.place(&resumed(1000, 4000, 4200)), NOON_FRAME + 125);
        assert_eq!(clock.place(&resumed(9000, 6000, 8200)), NOON_FRAME + 205);
    }

    #[test]
    fn a_lone_camera_returns_to_the_grid_and_to_the_clock() {
        let clock = GroupClock::default();
        clock.place(&start(1000, 0, 0));
        assert_eq!(clock.place(&start(1263, 10_600, 4000)), NOON_FRAME + 250);
        assert_eq!(
            clock.place(&start(91_263, 60_000, 14_000)),
            NOON_FRAME + 1500
        );
    }
}
