//! Puts a sender's times on one line that only goes forward, whatever its clock does.
//!
//! Tracks are not interleaved exactly, so each crosses a jump of the clock at its own moment. The
//! first to cross chooses a new offset, well clear of all earlier times, and the others take it up.

use crate::packet::Time;

pub(super) const MILLISECOND: Time = 1_000_000;
pub(super) const SECOND: Time = 1000 * MILLISECOND;
/// Some 36 years. Sums of a few such times cannot overflow.
const MAX_TIME: Time = 1 << 60;
/// Pictures are stored out of order, by up to this much.
const LONGEST_STEP_BACK: Time = SECOND;
const LONGEST_RUN: u8 = 16;
const CLEARANCE: Time = 60 * SECOND;

#[derive(Clone, Copy, Default)]
struct Offset {
    /// Counts the jumps.
    epoch: u64,
    amount: Time,
}

impl Offset {
    fn apply(self, time: Time) -> Time {
        time.saturating_add(self.amount).clamp(-MAX_TIME, MAX_TIME)
    }
}

/// One track's place on the line.
#[derive(Default)]
pub(super) struct TrackTime {
    offset: Offset,
    last: Option<Time>,
    former: Option<FormerOffset>,
}

/// Pictures from before a jump may be stored after the first from beyond it.
#[derive(Clone, Copy)]
struct FormerOffset {
    offset: Offset,
    last: Time,
    packets_left: u8,
}

impl TrackTime {
    /// The time of a packet that belongs before the last jump, if this one does.
    fn before_jump(&mut self, stated: Time) -> Option<Time> {
        let mut former = self.former.take()?;
        former.packets_left = former.packets_left.checked_sub(1)?;
        self.former = Some(former);
        let time = former.offset.apply(stated);
        ((time - former.last).abs() < LONGEST_STEP_BACK).then_some(time)
    }

    pub(super) fn last(&self) -> Option<Time> {
        self.last
    }

    /// Moves a track whose clock has nothing to do with the others'.
    pub(super) fn shift(&mut self, amount: Time) {
        self.offset.amount = self.offset.amount.saturating_add(amount);
        self.last = self.last.map(|last| last + amount);
    }
}

#[derive(Clone, Copy)]
pub(super) struct MappedTime {
    pub time: Time,
    /// Whether it does not follow on from the track's last.
    pub has_jumped: bool,
}

pub(super) struct TimeBase {
    max_gap: Time,
    newest: Offset,
    /// The latest time of any track.
    latest: Option<Time>,
}

impl TimeBase {
    /// A step forward of more than `max_gap` is a jump.
    pub(super) fn new(max_gap: Time) -> TimeBase {
        TimeBase {
            max_gap,
            newest: Offset::default(),
            latest: None,
        }
    }

    /// `is_key` says that nothing before it in its track is presented after it.
    pub(super) fn map(&mut self, track: &mut TrackTime, stated: Time, is_key: bool) -> MappedTime {
        let longest_step_back = if is_key {
            LONGEST_STEP_BACK / 4
        } else {
            LONGEST_STEP_BACK
        };
        let step = track.last.map(|last| track.offset.apply(stated) - last);
        let follows = step.is_some_and(|step| (-longest_step_back..=self.max_gap).contains(&step));
        if let Some(time) = track.before_jump(stated)
            && !follows
        {
            return MappedTime {
                time,
                has_jumped: false,
            };
        }
        if !follows {
            track.former = match track.last {
                Some(last) if !is_key => Some(FormerOffset {
                    offset: track.offset,
                    last,
                    packets_left: LONGEST_RUN,
                }),
                _ => None,
            };
            let is_first_to_go_back =
                step.is_some_and(|step| step < 0) && track.offset.epoch == self.newest.epoch;
            if is_first_to_go_back || self.near_latest(stated).is_none() {
                self.start_epoch(stated);
            }
            track.offset = self.newest;
        }
        let time = track.offset.apply(stated);
        track.last = Some(time);
        self.latest = self.latest.max(Some(time));
        MappedTime {
            time,
            has_jumped: step.is_some() && !follows,
        }
    }

    /// The time of something that comes only now and then, if it is near that of the tracks.
    pub(super) fn near_latest(&self, stated: Time) -> Option<Time> {
        let time = self.newest.apply(stated);
        let distance = (time - self.latest?).abs();
        (distance <= self.max_gap.max(10 * SECOND)).then_some(time)
    }

    /// As [`TimeBase::near_latest`], for what may come before any track has.
    pub(super) fn map_ahead(&mut self, stated: Time) -> Time {
        self.map(&mut TrackTime::default(), stated, false).time
    }

    fn start_epoch(&mut self, stated: Time) {
        let start = self
            .latest
            .map_or(0, |latest| latest + self.max_gap + CLEARANCE);
        self.newest = Offset {
            epoch: self.newest.epoch + 1,
            amount: start.saturating_sub(stated),
        };
    }
}
