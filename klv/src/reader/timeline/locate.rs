//! Finds the place of each package as it comes, and decides whether it has to wait.

use std::time::Duration;

use super::state::{LONGEST_WAIT, Timeline, TimelineEvent, WaitingPackage};
use crate::fault::Cause;
use crate::limits;
use crate::reader::package::{ContentPackage, PackageAssembler};
use crate::time::Timecode;

/// How long packages wait if all that suggests a loss is that a unit came late.
const SHORT_WAIT: Duration = Duration::from_secs(4);

impl Timeline {
    pub(in crate::reader) fn push(
        &mut self,
        package: ContentPackage,
        assembler: &PackageAssembler,
    ) {
        for package in self.stamps.push(package) {
            self.place(package, assembler);
        }
    }

    /// A header or the segment's end comes next, so no package can wait for the stamp after its
    /// own.
    pub(in crate::reader) fn flush(
        &mut self,
        next: Option<Timecode>,
        assembler: &PackageAssembler,
    ) {
        // These packages came before the index, so placing them must not clear it.
        let index = std::mem::take(&mut self.index);
        for package in self.stamps.flush(next) {
            self.place(package, assembler);
        }
        self.index = index;
    }

    pub(super) fn place(&mut self, package: ContentPackage, assembler: &PackageAssembler) {
        self.index.clear();
        self.is_broken |= (package.is_after_break && !package.is_only_late) || package.ends_early;
        if self.prefers_first_stamp && !package.is_after_break {
            if let Some(stamp) = package.stamp
                && stamp.frames() != 0
            {
                self.next = stamp;
            }
            self.confirmed = self.next;
        }
        self.prefers_first_stamp = false;

        let may_continue_last = self
            .waiting
            .last()
            .is_some_and(|last| assembler.could_continue(&last.package, &package));
        let mut entry = WaitingPackage {
            package,
            place: None,
            step: i64::from(!may_continue_last),
        };
        if !self.awaits_header {
            entry.place = self.locate(&mut entry);
        }
        let place = entry.place;
        let ends_early = entry.package.ends_early;
        let arrival = entry.package.received.arrival;
        self.waiting_bytes += entry.package.size;
        self.waiting.push(entry);

        let is_full = self.is_full();
        match place {
            Some(place) => self.release(place + i64::from(!ends_early)),
            None if is_full && self.awaits_header => self.place_without_header(assembler),
            None if is_full => self.release_all(),
            None => self.events.push(TimelineEvent::Held(arrival)),
        }
    }

    /// Whether no more packages may wait.
    fn is_full(&self) -> bool {
        let max_packages = if self.is_broken {
            2 * self.rate.count_in(LONGEST_WAIT)
        } else {
            self.rate.count_in(SHORT_WAIT)
        };
        self.waiting_bytes > limits::UNPLACED_BYTES || self.waiting.len() as i64 > max_packages
    }

    /// Places packages whose header is lost, and which cannot wait for the next: by their stamps,
    /// or else by arrival.
    pub(super) fn place_without_header(&mut self, assembler: &PackageAssembler) {
        let waiting = std::mem::take(&mut self.waiting);
        let Some(WaitingPackage { package: first, .. }) = waiting.first() else {
            return;
        };
        let stamped = self.hints.by_stamp(first);
        if !self.is_guessing {
            self.is_guessing = true;
            self.events.push(TimelineEvent::Jump(Cause::NoHeader));
            let by_arrival = self.next.plus(self.place_by_arrival(first).max(0));
            self.next = stamped.unwrap_or(by_arrival);
            self.last_certain = None;
            self.hints.forget_counters();
        }
        self.awaits_header = false;
        self.waiting_bytes = 0;
        self.confirmed = self.next;
        for (index, WaitingPackage { mut package, .. }) in waiting.into_iter().enumerate() {
            package.is_after_break &= index > 0 || stamped.is_some();
            package.is_doubtful |= stamped.is_none();
            self.place(package, assembler);
        }
        self.release_all();
        self.awaits_header = true;
    }

    /// The place of `entry`, if it is certain. It may end the timeline so far, and start another.
    fn locate(&mut self, entry: &mut WaitingPackage) -> Option<i64> {
        let earliest = self.earliest(entry.step);
        let package = &mut entry.package;
        let is_counted =
            !package.is_after_break && self.waiting.last().is_none_or(|last| last.place.is_some());
        let counted_place = is_counted.then_some(earliest);
        let stamped = self.hints.by_stamp(package);
        let hinted = stamped.or_else(|| self.by_weaker_hints(package, earliest, is_counted));
        let Some(hinted) = hinted else {
            return counted_place;
        };
        let place = hinted.since(self.next);

        // Only the continuity count tells a jam by a few frames from the loss of as many.
        let by_continuity = self
            .hints
            .by_continuity(package)
            .map(|timecode| timecode.since(self.next));
        let continuity_disagrees = by_continuity
            .is_some_and(|other| other != place && self.is_within_max_gap(earliest, other));
        let is_gap = self.is_within_max_gap(earliest, place) && !continuity_disagrees;
        let is_as_expected = if is_counted {
            place == earliest
        } else {
            is_gap
        };
        if is_as_expected {
            self.confirmed = hinted;
            return Some(place);
        }
        if is_gap && self.is_unnumbered {
            package.is_after_break = true;
            self.confirmed = hinted;
            return Some(place);
        }
        if stamped.is_none() {
            return counted_place;
        }

        let jam_place = self.place_if_jammed(package, earliest, is_counted, by_continuity);
        if let Some(jam_place) = jam_place {
            self.fill_up_to(jam_place, !is_counted || jam_place > earliest);
        }
        self.jump_to(hinted, jam_place.is_some());
        entry.step = 1;
        Some(0)
    }

    /// The timecode of a package that has no trusted stamp.
    fn by_weaker_hints(
        &self,
        package: &ContentPackage,
        earliest: i64,
        is_counted: bool,
    ) -> Option<Timecode> {
        let by_continuity = self.hints.by_continuity(package);
        if by_continuity.is_some() || is_counted {
            return by_continuity;
        }
        if let Some(timecode) = self.hints.by_media_time(package, self.rate) {
            return Some(timecode);
        }
        // Before any stamp has been tested, one that fits the gap is hardly a coincidence.
        let untested = self.hints.by_untested_stamp(package);
        untested.filter(|stamp| self.is_within_max_gap(earliest, stamp.since(self.next)))
    }

    /// The place of a package with an unexpected stamp, if the stream runs on and only its timecode
    /// has changed.
    fn place_if_jammed(
        &self,
        package: &ContentPackage,
        earliest: i64,
        is_counted: bool,
        by_continuity: Option<i64>,
    ) -> Option<i64> {
        if is_counted && !self.is_unnumbered {
            return Some(earliest);
        }
        let place = match by_continuity {
            Some(place) if self.is_within_max_gap(earliest, place) => place,
            None if is_counted => earliest,
            _ => return None,
        };
        // After a long silence, a count that fits is a restarted camera's, and a coincidence.
        let is_timely = self.place_by_arrival(package) <= place + self.max_gap * 3 / 4;
        is_timely.then_some(place)
    }

    /// Ends the timeline so far, and goes on at `timecode`.
    fn jump_to(&mut self, timecode: Timecode, is_jam: bool) {
        self.release_all();
        self.report_jump(timecode, is_jam);
        self.hints.forget_counters();
        self.next = timecode;
        self.confirmed = timecode;
    }

    pub(super) fn report_jump(&mut self, found: Timecode, is_jam: bool) {
        let cause = Cause::TimecodeJump {
            expected: self.next,
            found,
        };
        let event = if is_jam {
            TimelineEvent::Jam(cause)
        } else {
            TimelineEvent::Jump(cause)
        };
        self.events.push(event);
    }
}
