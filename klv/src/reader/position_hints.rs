//! What a package says of its own position. A hint is trusted only once it has kept pace with known
//! positions.

use std::time::Duration;

use super::package::ContentPackage;
use crate::time::{Rate, Timecode};

/// How far the system items' timecodes are ahead of the true positions.
#[derive(Clone, Copy)]
struct StampLead {
    units: i64,
    /// Whether it has held for two packages, or the very first stamp was exact.
    is_steady: bool,
}

/// A counter's value at the last known position.
#[derive(Clone, Copy)]
struct CounterReading<T> {
    position: Timecode,
    value: T,
    /// Whether the reading before predicted this one.
    is_steady: bool,
}

impl CounterReading<u16> {
    fn predict(self, package: &ContentPackage) -> Option<Timecode> {
        let units = package.continuity?.wrapping_sub(self.value);
        Some(self.position.plus(units.into()))
    }
}

impl CounterReading<Duration> {
    /// Only a time within a quarter of a unit of the grid counts: some senders stamp packets as
    /// they leave.
    fn predict(self, package: &ContentPackage, rate: Rate) -> Option<Timecode> {
        let elapsed = package.received.media_time?.checked_sub(self.value)?;
        let units = rate.count_in(elapsed);
        if elapsed.abs_diff(rate.duration_of(units)) >= rate.duration_of(1) / 4 {
            return None;
        }
        Some(self.position.plus(units))
    }
}

#[derive(Default)]
pub(super) struct PositionHints {
    stamp_lead: Option<StampLead>,
    /// The system item's continuity count.
    continuity: Option<CounterReading<u16>>,
    /// The transport's clock.
    media_time: Option<CounterReading<Duration>>,
}

impl PositionHints {
    /// The position by the system item's timecode, which also shows a jump.
    pub(super) fn by_stamp(&self, package: &ContentPackage) -> Option<Timecode> {
        let lead = self.stamp_lead.filter(|lead| lead.is_steady)?;
        Some(package.stamp?.plus(-lead.units))
    }

    /// The system item's timecode, while no stamp has been compared with a known position.
    pub(super) fn by_untested_stamp(&self, package: &ContentPackage) -> Option<Timecode> {
        if self.stamp_lead.is_some() {
            return None;
        }
        package.stamp.filter(|stamp| stamp.frames() != 0)
    }

    /// The position by the continuity count, which shows how many units have passed but knows
    /// nothing of jumps.
    pub(super) fn by_continuity(&self, package: &ContentPackage) -> Option<Timecode> {
        let last = self.continuity.filter(|last| last.is_steady)?;
        last.predict(package)
    }

    /// As [`PositionHints::by_continuity`], by RTP time.
    pub(super) fn by_media_time(&self, package: &ContentPackage, rate: Rate) -> Option<Timecode> {
        let last = self.media_time.filter(|last| last.is_steady)?;
        last.predict(package, rate)
    }

    /// Whether the stamps or the continuity count can be trusted.
    pub(super) fn has_any(&self) -> bool {
        self.stamp_lead.is_some_and(|lead| lead.is_steady)
            || self.continuity.is_some_and(|last| last.is_steady)
    }

    /// `package` is certainly at `position`.
    pub(super) fn learn(&mut self, package: &ContentPackage, position: Timecode, rate: Rate) {
        if let Some(stamp) = package.stamp {
            let units = stamp.since(position);
            let is_steady = match self.stamp_lead {
                Some(last) => last.units == units,
                None => stamp == position && position.frames() != 0,
            };
            self.stamp_lead = Some(StampLead { units, is_steady });
        }
        if let Some(value) = package.continuity {
            let predicted = self.continuity.and_then(|last| last.predict(package));
            self.continuity = Some(CounterReading {
                position,
                value,
                is_steady: predicted == Some(position),
            });
        }
        if let Some(value) = package.received.media_time
            && self.media_time.is_none_or(|last| last.position != position)
        {
            let predicted = self.media_time.and_then(|last| last.predict(package, rate));
            self.media_time = Some(CounterReading {
                position,
                value,
                is_steady: predicted == Some(position),
            });
        }
    }

    /// Timecode has jumped, and the counters have not.
    pub(super) fn forget_counters(&mut self) {
        self.continuity = None;
        self.media_time = None;
    }
}
