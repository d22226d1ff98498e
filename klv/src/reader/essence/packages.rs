//! Takes elements and breaks, and hands each content package to the timeline when it ends.

use std::time::SystemTime;

use super::state::EssenceReader;
use crate::fault::Cause;
use crate::label::Ul;
use crate::picture::PictureOrigin;
use crate::reader::event::EventQueue;
use crate::reader::framer::{ReceiveTime, TornKlv, find_known};
use crate::reader::package::{ContentPackage, covers_tracks};
use crate::system_item::{Stamp, StampDialect};
use crate::time::Timecode;
use crate::triplet::Klv;
use crate::unit::Unit;

impl EssenceReader {
    pub(in crate::reader) fn add(
        &mut self,
        klv: Klv,
        size: u64,
        received: ReceiveTime,
    ) -> Result<(), Cause> {
        self.assembler
            .add(klv.key, Some(klv), size, received, self.header.format())
    }

    pub(in crate::reader) fn add_fill(&mut self, size: u64) {
        self.assembler.add_fill(size);
    }

    /// Something is missing here. `is_outside_essence` says that it may have been a header.
    pub(in crate::reader) fn take_break(
        &mut self,
        torn: Option<TornKlv>,
        is_outside_essence: bool,
        events: &mut EventQueue,
    ) {
        if let Some(torn) = torn
            && self.is_content(&torn.key)
        {
            self.add_torn(torn);
        }
        self.close_package(true, events);
        self.assembler.is_after_break = true;
        self.has_break = true;
        self.is_header_stale |= is_outside_essence;
    }

    fn add_torn(&mut self, torn: TornKlv) {
        let element = torn.value.map(|value| Klv::new(torn.key, value));
        if let Some(element) = &element {
            self.concealer.keep_spare(element.clone());
        }
        let whole = if torn.may_be_whole { element } else { None };
        // A package that is over a limit is dropped by the break in any case.
        let _ = self
            .assembler
            .add(torn.key, whole, 0, torn.received, self.header.format());
        if torn.may_be_whole {
            self.assembler.doubt();
        }
    }

    /// Drops the open package, which is over a limit.
    pub(in crate::reader) fn drop_package(&mut self) {
        self.assembler.take(true, self.header.format());
    }

    /// Whether a unit has begun and not ended.
    pub(in crate::reader) fn is_inside_unit(&self) -> bool {
        self.assembler.is_open() && !self.assembler.has_its_end(self.header.format())
    }

    /// Closes the open package, if `next` is not part of it. `None` means that the stream rests
    /// here.
    pub(in crate::reader) fn close_package_before(
        &mut self,
        next: Option<Ul>,
        events: &mut EventQueue,
    ) {
        let has_ended = match next {
            Some(key) => self.assembler.ends_before(&key),
            None => self.assembler.has_its_end(self.header.format()),
        };
        if has_ended {
            self.close_package(false, events);
        }
    }

    /// `next` is the timecode that a header gives what follows.
    pub(super) fn close_last_package(&mut self, next: Option<Timecode>, events: &mut EventQueue) {
        self.close_package(true, events);
        self.timeline.flush(next, &self.assembler);
        self.take_timeline_events(events);
    }

    fn close_package(&mut self, is_cut: bool, events: &mut EventQueue) {
        let Some(mut package) = self.assembler.take(is_cut, self.header.format()) else {
            return;
        };
        if self.is_unnumbered && package.is_complete() && self.assembler.is_misshapen(&package) {
            self.check_for_silent_loss(&mut package, events);
        }
        // The element before it may have swallowed its first one exactly.
        package.starts_late |=
            package.ends_early && package.keys.first() != self.assembler.pattern.first();
        self.assembler.learn(&package);
        // A unit of data may be a single datagram, and leave no trace when it is lost.
        let is_late = !package.is_after_break
            && self.header.format().picture().is_none()
            && self.timeline.is_late(package.received.arrival);
        package.is_after_break |= is_late;
        package.is_only_late = is_late;
        self.timeline.push(package, &self.assembler);
        self.take_timeline_events(events);
    }

    /// `package` has an unusual shape. Unless the sender leaves elements out, whole KLVs were lost,
    /// or so many bytes that an element swallowed the next ones exactly.
    fn check_for_silent_loss(&mut self, package: &mut ContentPackage, events: &mut EventQueue) {
        let holds_a_key = |value: &[u8]| {
            find_known(value, self).is_some_and(|start| start + size_of::<Ul>() <= value.len())
        };
        let count_before = package.elements.len();
        package
            .elements
            .retain(|element| !holds_a_key(&element.value));
        if self.is_sparse && package.elements.len() == count_before {
            return;
        }
        events.fault(Cause::Lost);
        package.starts_late = package.keys.first() != self.assembler.pattern.first();
        package.ends_early = true;
        package.is_after_break |= package.starts_late;
        package.is_doubtful = true;
        self.assembler.is_after_break = true;
        self.has_break = true;
        self.has_short_package = true;
    }

    /// Takes the packages that came straight before the header, which arrived at `arrival`.
    pub(in crate::reader) fn add_early(
        &mut self,
        mut packages: Vec<Vec<Klv>>,
        arrival: SystemTime,
        events: &mut EventQueue,
    ) {
        let start = self.header.start();
        let rate = self.header.format().rate;
        packages.retain(|package| {
            let keys: Vec<Ul> = package.iter().map(|element| element.key).collect();
            covers_tracks(&keys, self.header.format())
        });
        // Only system items could show that a whole unit is missing here, and all before it would
        // be mistimed.
        let is_in_place = |(units_before, package): &(i64, Vec<Klv>)| {
            let timecode = start.plus(-units_before);
            let fits = |stamp: Stamp| {
                StampDialect::all(start.base()).any(|dialect| stamp.says(timecode, dialect))
            };
            Stamp::of(package, start).is_none_or(fits)
        };
        let latest_first = (1..).zip(packages.into_iter().rev());
        let placed: Vec<_> = latest_first.take_while(is_in_place).collect();
        for (units_before, elements) in placed.into_iter().rev() {
            let timecode = start.plus(-units_before);
            let arrival = arrival
                .checked_sub(rate.duration_of(units_before))
                .unwrap_or(arrival);
            let mut unit = Unit::new(self.header.clone(), timecode, elements, arrival);
            unit.is_early = true;
            self.order(unit, PictureOrigin::Own, events);
        }
    }
}
