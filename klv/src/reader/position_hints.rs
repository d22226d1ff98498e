//! What a package says of its own position. A clue counts only once it has kept pace with known positions.

use std::time::Duration;

use super::package::ContentPackage;
use crate::time::{Rate, Timecode};

/// How far a counter is ahead of the true position, and whether that has held for two packages.
#[derive(Clone, Copy)]
struct Lead<T> {
    by: T,
    is_steady: bool,
}

impl<T: PartialEq + Copy> Lead<T> {
    fn note(lead: &mut Option<Lead<T>>, by: T, is_convincing: bool) {
        *lead = Some(Lead {
            by,
            is_steady: is_convincing || lead.is_some_and(|known| known.by == by),
        });
    }

    fn steady(lead: Option<Lead<T>>) -> Option<T> {
        lead.filter(|lead| lead.is_steady).map(|lead| lead.by)
    }
}

#[derive(Default)]
pub(super) struct PositionHints {
    stamp: Option<Lead<i64>>,
    /// The last known position that had a continuity count, with that count and whether it was as expected.
    continuity: Option<(Timecode, u16, bool)>,
    /// The same for the transport's clock.
    media_time: Option<(Timecode, Duration, bool)>,
}

impl PositionHints {
    /// By the system item's timecode, which also shows a jump.
    pub(super) fn stamp(&self, package: &ContentPackage) -> Option<Timecode> {
        Some(package.stamp?.plus(-Lead::steady(self.stamp)?))
    }

    pub(super) fn untested_stamp(&self, package: &ContentPackage) -> Option<Timecode> {
        package
            .stamp
            .filter(|stamp| self.stamp.is_none() && stamp.frames() != 0)
    }

    /// By a count, which shows how many units have passed but knows nothing of jumps.
    pub(super) fn count(&self, package: &ContentPackage) -> Option<Timecode> {
        self.continuity
            .filter(|&(.., is_steady)| is_steady)
            .and_then(|known| by_continuity(known, package))
    }

    /// As [`PositionHints::count`], by RTP time.
    pub(super) fn time(&self, package: &ContentPackage, rate: Rate) -> Option<Timecode> {
        self.media_time
            .filter(|&(.., is_steady)| is_steady)
            .and_then(|known| by_time(known, package, rate))
    }

    pub(super) fn has_any(&self) -> bool {
        Lead::steady(self.stamp).is_some()
            || self.continuity.is_some_and(|(.., is_steady)| is_steady)
    }

    /// `package` is certainly at `position`.
    pub(super) fn learn(&mut self, package: &ContentPackage, position: Timecode, rate: Rate) {
        if let Some(stamp) = package.stamp {
            let is_first_and_true =
                self.stamp.is_none() && stamp == position && position.frames() != 0;
            Lead::note(&mut self.stamp, stamp.since(position), is_first_and_true);
        }
        if let Some(count) = package.continuity {
            let agrees = self
                .continuity
                .is_some_and(|known| by_continuity(known, package) == Some(position));
            self.continuity = Some((position, count, agrees));
        }
        if let Some(time) = package
            .received
            .media_time
            .filter(|_| self.media_time.is_none_or(|(known, ..)| known != position))
        {
            let agrees = self
                .media_time
                .is_some_and(|known| by_time(known, package, rate) == Some(position));
            self.media_time = Some((position, time, agrees));
        }
    }

    /// Timecode has jumped, and the counters have not.
    pub(super) fn forget_counts(&mut self) {
        (self.continuity, self.media_time) = (None, None);
    }
}

fn by_continuity(
    (position, count, _): (Timecode, u16, bool),
    package: &ContentPackage,
) -> Option<Timecode> {
    Some(position.plus(package.continuity?.wrapping_sub(count).into()))
}

/// Only a time within a quarter of a unit of the grid counts: some senders stamp packets as they leave.
fn by_time(
    (position, time, _): (Timecode, Duration, bool),
    package: &ContentPackage,
    rate: Rate,
) -> Option<Timecode> {
    let passed = package.received.media_time?.checked_sub(time)?;
    let units = rate.count_in(passed);
    (passed.abs_diff(rate.duration_of(units)) < rate.duration_of(1) / 4)
        .then(|| position.plus(units))
}
