//! Puts a sender's times on one line that only goes forward, whatever its clock does.
//!
//! The pictures lead: at a jump of their clock, they start a new epoch well clear of all earlier
//! times. Tracks are not interleaved exactly, so for a while each other packet is put into
//! whichever of the last two epochs it fits.

use crate::packet::Time;

pub(super) const MILLISECOND: Time = 1_000_000;
pub(super) const SECOND: Time = 1000 * MILLISECOND;
/// Some 36 years. Sums of a few such times cannot overflow.
const MAX_TIME: Time = 1 << 60;
/// Pictures are stored out of order, by up to this much.
const LONGEST_STEP_BACK: Time = SECOND;
/// Pictures from before a jump may be stored after the first from beyond it.
const LONGEST_RUN: u32 = 16;
/// Other tracks have crossed a jump by the time that this many pictures have.
const PICTURES_TO_CROSS: u32 = 250;
/// How far another track may be from the pictures.
const FURTHEST_APART: Time = 8 * SECOND;
const CLEARANCE: Time = 60 * SECOND;

#[derive(Clone, Copy)]
struct Epoch {
    offset: Time,
    /// The time of its last picture.
    last: Time,
}

impl Epoch {
    fn apply(self, stated: Time) -> Time {
        stated
            .saturating_add(self.offset)
            .clamp(-MAX_TIME, MAX_TIME)
    }

    fn step_to(self, stated: Time) -> Time {
        self.apply(stated) - self.last
    }
}

#[derive(Clone, Copy)]
pub(super) struct MappedTime {
    pub time: Time,
    /// Whether it does not follow on from the last.
    pub has_jumped: bool,
}

pub(super) struct TimeBase {
    max_gap: Time,
    /// That of the last picture.
    current: Option<Epoch>,
    other: Option<Epoch>,
    /// How many pictures ago `other` was current.
    other_age: u32,
    latest: Time,
}

impl TimeBase {
    /// A step forward of more than `max_gap` is a jump.
    pub(super) fn new(max_gap: Time) -> TimeBase {
        TimeBase {
            max_gap,
            current: None,
            other: None,
            other_age: 0,
            latest: 0,
        }
    }

    /// The time of the last picture.
    pub(super) fn now(&self) -> Option<Time> {
        Some(self.current?.last)
    }

    /// Takes a picture's time; in a program without pictures, any packet's. `may_restart` says that
    /// it is a key frame that follows a break.
    pub(super) fn lead(&mut self, stated: Time, may_restart: bool) -> MappedTime {
        let longest_step_back = if may_restart {
            LONGEST_STEP_BACK / 4
        } else {
            LONGEST_STEP_BACK
        };
        let follows =
            |epoch: &Epoch| (-longest_step_back..=self.max_gap).contains(&epoch.step_to(stated));
        let is_return = |epoch: &Epoch| {
            !may_restart
                && self.other_age < LONGEST_RUN
                && epoch.step_to(stated).abs() < LONGEST_STEP_BACK
        };
        let mut has_jumped = false;
        let mut epoch = if let Some(current) = self.current.filter(follows) {
            self.other_age = self.other_age.saturating_add(1);
            current
        } else {
            let former = self.other.filter(is_return);
            has_jumped = self.current.is_some() && former.is_none();
            self.other = if may_restart { None } else { self.current };
            self.other_age = 0;
            former.unwrap_or_else(|| self.new_epoch(stated))
        };
        epoch.last = epoch.apply(stated);
        self.current = Some(epoch);
        self.latest = self.latest.max(epoch.last);
        MappedTime {
            time: epoch.last,
            has_jumped,
        }
    }

    /// The time of another track's packet, if it is near the pictures'. `last` is that track's.
    pub(super) fn follow(&self, stated: Time, last: Option<Time>) -> Option<MappedTime> {
        let other = self.other.filter(|_| self.other_age < PICTURES_TO_CROSS);
        let allowed = -FURTHEST_APART..=self.max_gap.max(FURTHEST_APART);
        let epochs = self.current.into_iter().chain(other);
        let near = epochs.filter(|epoch| allowed.contains(&epoch.step_to(stated)));
        let distance = |epoch: &Epoch| {
            let step = last.map(|last| epoch.apply(stated) - last);
            let goes_on = step.is_some_and(|step| (-SECOND / 10..SECOND).contains(&step));
            (!goes_on, epoch.step_to(stated).abs())
        };
        let time = near.min_by_key(distance)?.apply(stated);
        Some(MappedTime {
            time,
            has_jumped: last.is_some_and(|last| (time - last).abs() > self.max_gap),
        })
    }

    /// What has to be added to `stated` to bring it level with the last picture.
    pub(super) fn shift_for(&self, stated: Time) -> Option<Time> {
        let current = self.current?;
        let level = current.last.saturating_sub(current.offset);
        Some(level.saturating_sub(stated))
    }

    /// What comes next has nothing to do with what has come.
    pub(super) fn leave_epoch(&mut self) {
        self.current = None;
        self.other = None;
    }

    fn new_epoch(&self, stated: Time) -> Epoch {
        let start = self.latest + self.max_gap + CLEARANCE;
        Epoch {
            offset: start.saturating_sub(stated),
            last: start,
        }
    }
}
