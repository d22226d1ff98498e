//! Gives out the packages that need wait no longer, one unit for each place.

use super::state::{LastCertain, Timeline, TimelineEvent, WaitingPackage};
use crate::fault::Cause;
use crate::reader::package::ContentPackage;
use crate::time::Timecode;

impl Timeline {
    /// Gives out every place before `end`, where something is known to start.
    pub(super) fn fill_up_to(&mut self, end: i64, is_after_break: bool) {
        let end_marker = WaitingPackage {
            package: ContentPackage {
                is_after_break,
                ..ContentPackage::default()
            },
            place: Some(end),
            step: 1,
        };
        self.waiting.push(end_marker);
        self.release(end);
        self.waiting.clear();
    }

    /// Places all that wait, with nothing after them to go by.
    pub(super) fn release_all(&mut self) {
        if self.awaits_header && !self.waiting.is_empty() {
            self.events.push(TimelineEvent::Jump(Cause::NoHeader));
            self.waiting.clear();
        }
        self.release(i64::MAX);
        self.waiting_bytes = 0;
        self.is_broken = false;
    }

    /// Gives out every place before `end`, but none after the last package.
    pub(super) fn release(&mut self, end: i64) {
        self.place_runs();
        let last_place = self.waiting.iter().filter_map(|entry| entry.place).max();
        let end = end.min(last_place.map_or(0, |last| last + 1));

        // Fragments that got no place are dropped here.
        let leaving = self
            .waiting
            .extract_if(.., |entry| entry.place.is_none_or(|place| place < end));
        let placed: Vec<_> = leaving.filter(|entry| entry.place.is_some()).collect();
        let mut placed = placed.into_iter().peekable();
        for place in 0..end {
            let mut packages = Vec::new();
            while let Some(entry) = placed.next_if(|entry| entry.place == Some(place)) {
                packages.push(entry.package);
            }
            self.release_unit(self.next.plus(place), packages);
        }

        self.next = self.next.plus(end);
        for entry in &mut self.waiting {
            entry.place = entry.place.map(|place| place - end);
        }
        self.waiting_bytes = self.waiting.iter().map(|entry| entry.package.size).sum();
        self.is_broken &= !self.waiting.is_empty();
    }

    fn release_unit(&mut self, timecode: Timecode, packages: Vec<ContentPackage>) {
        if let Some(package) = packages.first()
            && !package.is_doubtful
        {
            self.learn(package, timecode);
        }
        // A loss that left no trace in the unit before may have spliced another's end onto it.
        let lacks_start = packages.first().is_none_or(|package| package.starts_late);
        if self.last_was_complete && lacks_start && self.is_unnumbered {
            self.events.push(TimelineEvent::Doubt(timecode.plus(-1), 1));
        }
        self.last_was_complete = packages
            .last()
            .is_some_and(|package| package.is_complete() && !package.is_doubtful);
        self.events.push(TimelineEvent::Unit(timecode, packages));
    }

    /// `package` is certainly at `timecode`.
    fn learn(&mut self, package: &ContentPackage, timecode: Timecode) {
        self.hints.learn(package, timecode, self.rate);
        let arrival = package.received.arrival;
        if let Some(last) = self.last_certain
            && last.timecode.plus(1) == timecode
        {
            let elapsed = arrival.duration_since(last.arrival).unwrap_or_default();
            let interval = elapsed.min(3 * self.rate.duration_of(1));
            self.period = (self.period * 7 + interval) / 8;
        }
        self.last_certain = Some(LastCertain { arrival, timecode });
    }
}
