//! What the timeline knows, and what it reports.

use std::time::{Duration, SystemTime};

use crate::fault::Cause;
use crate::metadata::Header;
use crate::reader::package::ContentPackage;
use crate::reader::position_hints::PositionHints;
use crate::reader::stamps::StampReader;
use crate::time::{Rate, Timecode};

/// The longest partition of MXF Live, with a margin.
pub(super) const LONGEST_WAIT: Duration = Duration::from_secs(62);

pub(in crate::reader) enum TimelineEvent {
    /// The packages that arrived for the unit at this timecode. There may be none.
    Unit(Timecode, Vec<ContentPackage>),
    /// The next unit does not continue the last.
    Jump(Cause),
    /// The next unit has another timecode, but nothing is missing.
    Jam(Cause),
    /// So many units from this one on, which have been placed, may be wrong.
    Doubt(Timecode, i64),
    /// A package that arrived then has to wait.
    Held(SystemTime),
}

/// Whether bytes have been lost since the last partition.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::reader) enum ByteLoss {
    #[default]
    None,
    Possible,
    /// There was a break, or the sender's offsets say so.
    Certain,
}

pub(super) struct WaitingPackage {
    pub package: ContentPackage,
    /// Its distance in units from `Timeline::next`, once that is known.
    pub place: Option<i64>,
    /// The fewest places on from the one before: 0 if it could be the rest of that one.
    pub step: i64,
}

/// The last unit whose timecode was certain.
#[derive(Clone, Copy)]
pub(super) struct LastCertain {
    pub arrival: SystemTime,
    pub timecode: Timecode,
}

pub(in crate::reader) struct Timeline {
    pub(super) rate: Rate,
    /// The most missing units that are filled with stand-ins.
    pub(super) max_gap: i64,
    /// Whether the transport would not tell of a loss.
    pub(super) is_unnumbered: bool,
    /// The first position not yet given out.
    pub(super) next: Timecode,
    /// The timecode in the last header.
    pub(super) header_start: Timecode,
    /// The position up to which a header or a hint has confirmed the count.
    pub(super) confirmed: Timecode,
    /// Whether a footer has passed, and the header after it has not been seen.
    pub(super) awaits_header: bool,
    /// Whether some packages have had to be placed without that header.
    pub is_guessing: bool,
    /// The header may be one that a plain OP1a writer repeats unchanged, so the first stamp
    /// overrides it.
    pub(super) prefers_first_stamp: bool,
    pub(super) waiting: Vec<WaitingPackage>,
    pub(super) waiting_bytes: u64,
    /// Whether more than lateness suggests that something is lost among those waiting.
    pub(super) is_broken: bool,
    pub(super) last_was_complete: bool,
    pub(super) stamps: StampReader,
    pub(super) hints: PositionHints,
    pub(super) last_certain: Option<LastCertain>,
    /// The usual time from one unit's arrival to the next.
    pub(super) period: Duration,
    /// The stream offsets of the units that the last index covers, if no package has come since.
    pub index: Vec<u64>,
    pub events: Vec<TimelineEvent>,
}

impl Timeline {
    pub(in crate::reader) fn new(
        header: &Header,
        joined_late: bool,
        max_gap: Duration,
        is_unnumbered: bool,
    ) -> Timeline {
        let rate = header.format().rate;
        let start = header.start();
        Timeline {
            rate,
            max_gap: rate.count_in(max_gap),
            is_unnumbered,
            next: start,
            header_start: start,
            confirmed: start,
            awaits_header: false,
            is_guessing: false,
            prefers_first_stamp: joined_late && header.flags().is_none(),
            waiting: Vec::new(),
            waiting_bytes: 0,
            is_broken: false,
            last_was_complete: false,
            stamps: StampReader::new(start),
            hints: PositionHints::default(),
            last_certain: None,
            period: rate.duration_of(1),
            index: Vec::new(),
            events: Vec::new(),
        }
    }

    pub(in crate::reader) fn awaits_header(&self) -> bool {
        self.awaits_header
    }

    /// The timecode of the next package, if counting is enough to know it.
    pub(in crate::reader) fn counted_next(&self) -> Option<Timecode> {
        let is_counting =
            self.waiting.is_empty() && !self.awaits_header && !self.stamps.is_holding();
        is_counting.then_some(self.next)
    }

    /// Whether a unit that arrives at `arrival` is so late that one may have been lost whole before
    /// it.
    pub(in crate::reader) fn is_late(&self, arrival: SystemTime) -> bool {
        let previous_arrival = match self.waiting.last() {
            Some(last) => Some(last.package.received.arrival),
            None => self.last_certain.map(|last| last.arrival),
        };
        self.is_unnumbered
            && !self.hints.has_any()
            && previous_arrival.is_some_and(|previous| arrival > previous + self.period * 8 / 5)
    }

    /// The first place that something `step` on from the last package could have.
    pub(super) fn earliest(&self, step: i64) -> i64 {
        let mut steps = step;
        for entry in self.waiting.iter().rev() {
            if let Some(place) = entry.place {
                return place + steps;
            }
            steps += entry.step;
        }
        steps - 1
    }

    /// Whether `place` is at `earliest`, or no further after it than stand-ins may fill.
    pub(in crate::reader) fn is_within_max_gap(&self, earliest: i64, place: i64) -> bool {
        (earliest..=earliest + self.max_gap).contains(&place)
    }

    /// The place that the arrival time of `package` suggests.
    pub(super) fn place_by_arrival(&self, package: &ContentPackage) -> i64 {
        let Some(last) = self.last_certain else {
            return 0;
        };
        let arrival = package.received.arrival;
        let elapsed = arrival.duration_since(last.arrival).unwrap_or_default();
        let units = (elapsed.as_secs_f64() / self.period.as_secs_f64()).round() as i64;
        last.timecode.since(self.next).saturating_add(units)
    }
}
