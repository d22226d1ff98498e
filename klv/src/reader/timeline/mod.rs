//! Gives each package its timecode: by counting, and after a loss by whatever the stream says next.
//!
//! Packages whose place is not certain wait here. Each run of them that came without a break moves as one, between
//! the earliest place that those before leave it and the latest that those after do.

mod headerless;
mod placing;

use std::time::{Duration, SystemTime};

use super::package::{ContentPackage, PackageAssembler};
use super::position_hints::PositionHints;
use super::stamps::StampReader;
use crate::fault::Cause;
use crate::limits;
use crate::metadata::Header;
use crate::time::{Rate, Timecode};

/// The longest partition of MXF Live, and a little.
const LONGEST_WAIT: Duration = Duration::from_secs(62);
/// The same, where all that suggests a loss is that a unit came late.
const SHORT_WAIT: Duration = Duration::from_secs(4);

pub(super) enum TimelineEvent {
    /// What came of the unit at this timecode; perhaps nothing.
    Unit(Timecode, Vec<ContentPackage>),
    /// What follows does not follow on.
    Jump(Cause),
    /// What follows has another timecode, but nothing is missing.
    Jam(Cause),
    /// So many units from this one on, which have been placed, may be wrong.
    Doubt(Timecode, i64),
    /// A package that arrived then has to wait.
    Held(SystemTime),
}

/// Whether bytes have been lost since the last partition.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum ByteLoss {
    #[default]
    None,
    Possible,
    /// There was a break, or the sender's offsets say so.
    Certain,
}

struct WaitingPackage {
    package: ContentPackage,
    /// From `Timeline::next`.
    at: Option<i64>,
    /// The fewest places on from the one before: 0 if it could be the rest of that one.
    step: i64,
}

pub(super) struct Timeline {
    rate: Rate,
    max_gap: i64,
    /// Whether the transport would not tell of a loss.
    is_unnumbered: bool,
    /// The first position not yet given out.
    next: Timecode,
    /// What the last header said, and the position up to which all is confirmed.
    stated: Timecode,
    confirmed: Timecode,
    /// A footer has passed, and the header after it has not been seen.
    awaits_header: bool,
    /// Whether some that came since have had to be placed without it.
    pub is_guessing: bool,
    /// The header may be one that a plain OP1a writer repeats unchanged, so the first stamp knows better.
    asks_first_stamp: bool,
    waiting: Vec<WaitingPackage>,
    waiting_bytes: u64,
    /// Whether more than lateness suggests that something is lost among those waiting.
    is_broken: bool,
    last_was_complete: bool,
    stamps: StampReader,
    hints: PositionHints,
    /// When the last certain unit arrived, its position, and the usual time from one to the next.
    last_arrival: Option<(SystemTime, Timecode)>,
    period: Duration,
    /// The stream offsets of the units that the last index covers, if no package has come since.
    pub index: Vec<u64>,
    pub events: Vec<TimelineEvent>,
}

impl Timeline {
    pub(super) fn new(
        header: &Header,
        joined_late: bool,
        max_gap: Duration,
        is_unnumbered: bool,
    ) -> Timeline {
        let (rate, start) = (header.format().rate, header.start());
        Timeline {
            rate,
            max_gap: rate.count_in(max_gap),
            is_unnumbered,
            next: start,
            stated: start,
            confirmed: start,
            awaits_header: false,
            is_guessing: false,
            asks_first_stamp: joined_late && header.flags().is_none(),
            waiting: Vec::new(),
            waiting_bytes: 0,
            is_broken: false,
            last_was_complete: false,
            stamps: StampReader::new(start),
            hints: PositionHints::default(),
            last_arrival: None,
            period: rate.duration_of(1),
            index: Vec::new(),
            events: Vec::new(),
        }
    }

    pub(super) fn awaits_header(&self) -> bool {
        self.awaits_header
    }

    /// The place of the next package, if it has only to be counted.
    pub(super) fn counted_next(&self) -> Option<Timecode> {
        (self.waiting.is_empty() && !self.awaits_header && !self.stamps.is_holding())
            .then_some(self.next)
    }

    /// The next header is to be believed even if it repeats the last one's timecode.
    pub(super) fn heed_next_header(&mut self, start: Timecode) {
        self.stated = start.plus(-1);
    }

    /// Whether a unit that arrives at `arrival` is so late that one may have been lost whole before it.
    pub(super) fn is_late(&self, arrival: SystemTime) -> bool {
        let last = self
            .waiting
            .last()
            .map(|last| last.package.received.arrival)
            .or(self.last_arrival.map(|(last, _)| last));
        self.is_unnumbered
            && !self.hints.has_any()
            && last.is_some_and(|last| arrival > last + self.period * 8 / 5)
    }

    pub(super) fn push(&mut self, package: ContentPackage, assembler: &PackageAssembler) {
        for package in self.stamps.push(package) {
            self.place(package, assembler);
        }
    }

    /// A header or the segment's end comes next, so no package can wait for the stamp after its own.
    pub(super) fn flush(&mut self, next: Option<Timecode>, assembler: &PackageAssembler) {
        let index = std::mem::take(&mut self.index);
        for package in self.stamps.flush(next) {
            self.place(package, assembler);
        }
        self.index = index;
    }

    fn place(&mut self, package: ContentPackage, assembler: &PackageAssembler) {
        self.index.clear();
        self.is_broken |= (package.is_after_break && !package.is_only_late) || package.ends_early;
        if std::mem::take(&mut self.asks_first_stamp) && !package.is_after_break {
            self.next = package
                .stamp
                .filter(|stamp| stamp.frames() != 0)
                .unwrap_or(self.next);
            self.confirmed = self.next;
        }
        let step = i64::from(
            !self
                .waiting
                .last()
                .is_some_and(|last| assembler.could_continue(&last.package, &package)),
        );
        let mut entry = WaitingPackage {
            package,
            at: None,
            step,
        };
        if !self.awaits_header {
            entry.at = self.locate(&mut entry);
        }
        self.waiting_bytes += entry.package.size;
        let (at, ends_early, arrival) = (
            entry.at,
            entry.package.ends_early,
            entry.package.received.arrival,
        );
        self.waiting.push(entry);
        let patience = self.rate.count_in(if self.is_broken {
            LONGEST_WAIT
        } else {
            SHORT_WAIT
        });
        let is_full = self.waiting_bytes > limits::UNPLACED_BYTES
            || self.waiting.len() as i64 > patience * (1 + i64::from(self.is_broken));
        match at {
            Some(at) => self.release(at + i64::from(!ends_early)),
            None if is_full && self.awaits_header => self.guess(assembler),
            None if is_full => self.give_up(),
            None => self.events.push(TimelineEvent::Held(arrival)),
        }
    }

    /// A header says that the next unit is at `start`. `is_after_break` says whether one came since the last package.
    pub(super) fn repeat_header(
        &mut self,
        start: Timecode,
        is_after_break: bool,
        byte_loss: ByteLoss,
        assembler: &PackageAssembler,
    ) {
        if std::mem::replace(&mut self.stated, start) == start && !self.awaits_header {
            return;
        }
        let (earliest, found) = (self.earliest(1), start.since(self.next));
        let has_break = is_after_break || self.waiting.iter().any(|entry| entry.at.is_none());
        let may_be_lost = self.is_unnumbered && byte_loss != ByteLoss::None;
        let is_gap = (earliest..=earliest + self.max_gap).contains(&found)
            && start.base() == self.next.base();
        if !self.awaits_header && is_gap && (found == earliest || has_break || may_be_lost) {
            if found > earliest && !has_break {
                self.doubt_since_confirmed();
            }
            self.fill_up_to(found, is_after_break || may_be_lost);
        } else {
            // What came since the last break leads up to this header, if no other break lies between.
            let lead_in = self
                .waiting
                .iter()
                .position(|entry| entry.at.is_none())
                .filter(|_| self.awaits_header || !is_after_break);
            let lead_in = self
                .waiting
                .split_off(lead_in.unwrap_or(self.waiting.len()));
            let awaited_header = std::mem::take(&mut self.awaits_header);
            if !awaited_header {
                self.give_up();
                let cause = Cause::TimecodeJump {
                    expected: self.next,
                    found: start,
                };
                // Plain UDP can lose a little more than `max_gap` before the silence has been noticed.
                let is_unexplained =
                    !self.hints.has_any() || (0..=2 * self.max_gap).contains(&found);
                let may_be_loss =
                    self.is_unnumbered && byte_loss == ByteLoss::Certain && is_unexplained;
                let is_jam = !has_break && !may_be_loss;
                self.events.push(if is_jam {
                    TimelineEvent::Jam(cause)
                } else {
                    TimelineEvent::Jump(cause)
                });
            }
            self.stamps = StampReader::new(start);
            self.lead_up_to(start, lead_in, is_after_break || !awaited_header, assembler);
        }
        (self.next, self.confirmed) = (start, start);
        (self.waiting_bytes, self.is_broken, self.is_guessing) = (0, false, false);
        self.index.clear();
    }

    /// The segment is over; at `end`, if its footer says. With `has_footer`, what comes next belongs to another.
    pub(super) fn end(
        &mut self,
        end: Option<Timecode>,
        is_after_break: bool,
        has_footer: bool,
        byte_loss: ByteLoss,
        assembler: &PackageAssembler,
    ) {
        let is_near = |end: &Timecode| {
            (self.earliest(1)..=self.earliest(1) + self.max_gap).contains(&end.since(self.next))
        };
        let has_break = is_after_break || !self.waiting.is_empty() || self.is_unnumbered;
        if let Some(end) = end.filter(|end| {
            if self.awaits_header {
                !self.waiting.is_empty()
            } else {
                has_break && is_near(end)
            }
        }) {
            self.repeat_header(end, is_after_break, ByteLoss::Possible, assembler);
        }
        if self.is_guessing {
            self.guess(assembler);
        }
        self.give_up();
        // Nothing will say any more whether what was lost was whole units.
        if self.is_unnumbered
            && byte_loss == ByteLoss::Certain
            && !self.awaits_header
            && self.confirmed != self.next
        {
            self.doubt_since_confirmed();
        }
        self.awaits_header |= has_footer;
    }

    /// A header partition starts a segment at `start`. Nothing that came before it belongs to it.
    pub(super) fn restart(&mut self, start: Timecode) {
        self.give_up();
        (self.next, self.stated, self.confirmed, self.awaits_header) = (start, start, start, false);
        (
            self.hints,
            self.last_arrival,
            self.last_was_complete,
            self.is_guessing,
        ) = (PositionHints::default(), None, false, false);
        self.stamps = StampReader::new(start);
    }

    /// The place of `entry`, if it is certain. It may end the timeline so far, and start another.
    fn locate(&mut self, entry: &mut WaitingPackage) -> Option<i64> {
        let (package, earliest) = (&mut entry.package, self.earliest(entry.step));
        let is_counted =
            !package.is_after_break && self.waiting.last().is_none_or(|last| last.at.is_some());
        let stamp = self.hints.stamp(package);
        let counter = || {
            self.hints
                .count(package)
                .or_else(|| self.hints.time(package, self.rate).filter(|_| !is_counted))
        };
        // Before any stamp has been tested, one that fits the gap is hardly a coincidence.
        let fits = |told: &Timecode| {
            !is_counted && (earliest..=earliest + self.max_gap).contains(&told.since(self.next))
        };
        let untested = || self.hints.untested_stamp(package).filter(fits);
        let Some(told) = stamp.or_else(counter).or_else(untested) else {
            return is_counted.then_some(earliest);
        };
        let at = told.since(self.next);
        let is_near = |at: &i64| (earliest..=earliest + self.max_gap).contains(at);
        // Only the continuity count tells a jam by a few frames from the loss of as many.
        let by_count = self
            .hints
            .count(package)
            .map(|counted| counted.since(self.next));
        let is_gap = is_near(&at) && by_count.filter(is_near).is_none_or(|counted| counted == at);
        let is_as_expected = if is_counted { at == earliest } else { is_gap };
        if is_as_expected {
            self.confirmed = told;
            return Some(at);
        }
        if is_gap && self.is_unnumbered {
            (package.is_after_break, self.confirmed) = (true, told);
            return Some(at);
        }
        if stamp.is_none() {
            return is_counted.then_some(earliest);
        }
        // After a long silence, a count that fits is a restarted camera's, and a coincidence.
        let is_timely = |place: &i64| self.by_arrival(package) <= place + self.max_gap * 3 / 4;
        let place = match by_count {
            _ if is_counted && !self.is_unnumbered => Some(earliest),
            Some(counted) => Some(counted).filter(|counted| is_near(counted) && is_timely(counted)),
            None => Some(earliest).filter(|earliest| is_counted && is_timely(earliest)),
        };
        if let Some(place) = place {
            self.fill_up_to(place, !is_counted || place > earliest);
        }
        self.give_up();
        let cause = Cause::TimecodeJump {
            expected: self.next,
            found: told,
        };
        self.events.push(if place.is_some() {
            TimelineEvent::Jam(cause)
        } else {
            TimelineEvent::Jump(cause)
        });
        self.hints.forget_counts();
        (self.next, self.confirmed, entry.step) = (told, told, 1);
        Some(0)
    }

    /// Gives out every place before `end`, where something is known to start.
    fn fill_up_to(&mut self, end: i64, is_after_break: bool) {
        let package = ContentPackage {
            is_after_break,
            ..ContentPackage::default()
        };
        self.waiting.push(WaitingPackage {
            package,
            at: Some(end),
            step: 1,
        });
        self.release(end);
        self.waiting.clear();
    }

    fn doubt_since_confirmed(&mut self) {
        self.events.push(TimelineEvent::Doubt(
            self.confirmed,
            self.next.since(self.confirmed).max(0),
        ));
    }

    /// The first place that something `step` on from the last package could have.
    fn earliest(&self, step: i64) -> i64 {
        let known = self.waiting.iter().rposition(|entry| entry.at.is_some());
        let (base, rest) = known.map_or((-1, &self.waiting[..]), |at| {
            (self.waiting[at].at.unwrap_or(0), &self.waiting[at + 1..])
        });
        base + rest.iter().map(|entry| entry.step).sum::<i64>() + step
    }

    /// Places all that wait, with nothing after them to go by.
    fn give_up(&mut self) {
        if self.awaits_header && !self.waiting.is_empty() {
            self.events.push(TimelineEvent::Jump(Cause::NoHeader));
            self.waiting.clear();
        }
        self.release(i64::MAX);
        (self.waiting_bytes, self.is_broken) = (0, false);
    }

    /// Gives out every place before `end`, up to the last package if that is all.
    fn release(&mut self, end: i64) {
        self.place_runs();
        let end = end.min(
            self.waiting
                .iter()
                .filter_map(|entry| entry.at)
                .max()
                .map_or(0, |last| last + 1),
        );
        let mut done = self
            .waiting
            .extract_if(.., |entry| entry.at.is_none_or(|at| at < end))
            .filter(|entry| entry.at.is_some())
            .collect::<Vec<_>>()
            .into_iter()
            .peekable();
        for place in 0..end {
            let packages: Vec<_> =
                std::iter::from_fn(|| done.next_if(|entry| entry.at == Some(place)))
                    .map(|entry| entry.package)
                    .collect();
            let position = self.next.plus(place);
            if let Some(package) = packages.first().filter(|package| !package.is_doubtful) {
                self.learn(package, position);
            }
            // A loss that left no trace in the unit before may have spliced another's end onto it.
            let lacks_start = packages.first().is_none_or(|package| package.starts_late);
            let is_complete = packages
                .last()
                .is_some_and(|package| package.is_complete() && !package.is_doubtful);
            if std::mem::replace(&mut self.last_was_complete, is_complete)
                && lacks_start
                && self.is_unnumbered
            {
                self.events.push(TimelineEvent::Doubt(position.plus(-1), 1));
            }
            self.events.push(TimelineEvent::Unit(position, packages));
        }
        self.next = self.next.plus(end);
        self.waiting
            .iter_mut()
            .for_each(|entry| entry.at = entry.at.map(|at| at - end));
        self.waiting_bytes = self.waiting.iter().map(|entry| entry.package.size).sum();
        self.is_broken &= !self.waiting.is_empty();
    }

    fn learn(&mut self, package: &ContentPackage, position: Timecode) {
        self.hints.learn(package, position, self.rate);
        let arrival = package.received.arrival;
        if let Some((last, _)) = self
            .last_arrival
            .replace((arrival, position))
            .filter(|(_, last)| last.plus(1) == position)
        {
            self.period = (self.period * 7
                + arrival
                    .duration_since(last)
                    .unwrap_or_default()
                    .min(3 * self.rate.duration_of(1)))
                / 8;
        }
    }
}
