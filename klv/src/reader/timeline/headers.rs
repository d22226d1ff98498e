//! What a header or a footer settles about the packages before it.

use super::state::{ByteLoss, LONGEST_WAIT, Timeline, TimelineEvent, WaitingPackage};
use crate::reader::package::PackageAssembler;
use crate::reader::position_hints::PositionHints;
use crate::reader::stamps::StampReader;
use crate::time::Timecode;

impl Timeline {
    /// A header partition starts a segment at `start`. Nothing that came before it belongs to it.
    pub(in crate::reader) fn restart(&mut self, start: Timecode) {
        self.release_all();
        self.next = start;
        self.header_start = start;
        self.confirmed = start;
        self.awaits_header = false;
        self.hints = PositionHints::default();
        self.last_certain = None;
        self.last_was_complete = false;
        self.is_guessing = false;
        self.stamps = StampReader::new(start);
    }

    /// The next header is to be believed even if it repeats the last one's timecode.
    pub(in crate::reader) fn trust_next_header(&mut self, start: Timecode) {
        self.header_start = start.plus(-1);
    }

    /// A header says that the next unit is at `start`. `is_after_break` says whether a break came
    /// since the last package.
    pub(in crate::reader) fn repeat_header(
        &mut self,
        start: Timecode,
        is_after_break: bool,
        byte_loss: ByteLoss,
        assembler: &PackageAssembler,
    ) {
        if self.header_start == start && !self.awaits_header {
            return;
        }
        self.header_start = start;
        let earliest = self.earliest(1);
        let place = start.since(self.next);
        let has_break = is_after_break || self.waiting.iter().any(|entry| entry.place.is_none());
        let may_be_lost = self.is_unnumbered && byte_loss != ByteLoss::None;
        let is_gap = self.is_within_max_gap(earliest, place) && start.base() == self.next.base();

        if self.awaits_header {
            let lead_in = self.take_unplaced_tail();
            self.awaits_header = false;
            self.lead_up_to(start, lead_in, is_after_break, assembler);
        } else if is_gap && (place == earliest || has_break || may_be_lost) {
            if place > earliest && !has_break {
                self.doubt_since_confirmed();
            }
            self.fill_up_to(place, is_after_break || may_be_lost);
        } else {
            // What came since the last break leads up to this header, if no other break lies
            // between.
            let lead_in = if is_after_break {
                Vec::new()
            } else {
                self.take_unplaced_tail()
            };
            self.release_all();
            // Plain UDP can lose a little more than `max_gap` before the silence has been noticed.
            let is_unexplained = !self.hints.has_any() || (0..=2 * self.max_gap).contains(&place);
            let may_be_loss =
                self.is_unnumbered && byte_loss == ByteLoss::Certain && is_unexplained;
            self.report_jump(start, !has_break && !may_be_loss);
            self.lead_up_to(start, lead_in, true, assembler);
        }

        self.next = start;
        self.confirmed = start;
        self.waiting_bytes = 0;
        self.is_broken = false;
        self.is_guessing = false;
        self.index.clear();
    }

    /// The segment is over; at `end`, if its footer says. After a footer, what comes next belongs
    /// to another segment.
    pub(in crate::reader) fn end(
        &mut self,
        end: Option<Timecode>,
        is_after_break: bool,
        has_footer: bool,
        byte_loss: ByteLoss,
        assembler: &PackageAssembler,
    ) {
        if let Some(end) = end
            && self.can_place_by_footer(end, is_after_break)
        {
            self.repeat_header(end, is_after_break, ByteLoss::Possible, assembler);
        }
        if self.is_guessing {
            self.place_without_header(assembler);
        }
        self.release_all();
        // Nothing will say any more whether what was lost was whole units.
        let has_silent_loss = self.is_unnumbered && byte_loss == ByteLoss::Certain;
        if has_silent_loss && !self.awaits_header && self.confirmed != self.next {
            self.doubt_since_confirmed();
        }
        self.awaits_header |= has_footer;
    }

    /// Whether a footer that ends the segment at `end` helps to place or to fill anything.
    fn can_place_by_footer(&self, end: Timecode, is_after_break: bool) -> bool {
        if self.awaits_header {
            return !self.waiting.is_empty();
        }
        let may_lack_units = is_after_break || !self.waiting.is_empty() || self.is_unnumbered;
        may_lack_units && self.is_within_max_gap(self.earliest(1), end.since(self.next))
    }

    /// Takes the waiting packages from the first that has no place.
    fn take_unplaced_tail(&mut self) -> Vec<WaitingPackage> {
        let first_unplaced = self.waiting.iter().position(|entry| entry.place.is_none());
        self.waiting
            .split_off(first_unplaced.unwrap_or(self.waiting.len()))
    }

    /// Places packages that came before the header that says `start`, and after a jump or a footer.
    fn lead_up_to(
        &mut self,
        start: Timecode,
        mut lead_in: Vec<WaitingPackage>,
        is_unsure: bool,
        assembler: &PackageAssembler,
    ) {
        self.stamps = StampReader::new(start);
        let later_steps: i64 = lead_in.iter().skip(1).map(|entry| entry.step).sum();
        let fewest_units = later_steps + i64::from(!lead_in.is_empty());
        let has_inner_break = lead_in
            .iter()
            .skip(1)
            .any(|entry| entry.package.is_after_break);
        let is_unsure = is_unsure || self.is_unnumbered || has_inner_break;
        let stamped_units = self.units_by_stamp(start, &lead_in);
        let is_stamped = stamped_units.is_some();
        let units = stamped_units.map_or(fewest_units, |units| units.max(fewest_units));

        self.next = start.plus(-units);
        self.confirmed = self.next;
        self.last_certain = None;
        self.hints.forget_counters();
        if !is_stamped {
            self.set_stamps_aside(&mut lead_in);
            self.hints = PositionHints::default();
        }
        for (index, WaitingPackage { mut package, .. }) in lead_in.into_iter().enumerate() {
            package.is_after_break &= index > 0 || is_stamped;
            package.is_doubtful |= is_unsure && !is_stamped;
            self.place(package, assembler);
        }
        let end = start.since(self.next);
        if end >= self.earliest(1) {
            self.fill_up_to(end, true);
        }
        self.waiting.clear();
    }

    /// The stamps of `lead_in` do not lead up to its header, as when a jam lies between. They must
    /// not teach the hints anything, and a package that they would place elsewhere is in doubt.
    fn set_stamps_aside(&self, lead_in: &mut [WaitingPackage]) {
        let mut counted = self.next;
        for (index, entry) in lead_in.iter_mut().enumerate() {
            if index > 0 {
                counted = counted.plus(entry.step);
            }
            let package = &mut entry.package;
            let trusted = self.hints.by_stamp(package);
            let stamped = trusted.or_else(|| self.hints.by_untested_stamp(package));
            package.is_doubtful |= stamped.is_some_and(|stamped| stamped != counted);
            package.stamp = None;
        }
    }

    /// How many units before `start` the first stamp in `lead_in` is, if that is plausible.
    fn units_by_stamp(&self, start: Timecode, lead_in: &[WaitingPackage]) -> Option<i64> {
        let first_stamp = lead_in.iter().find_map(|entry| {
            let trusted = self.hints.by_stamp(&entry.package);
            trusted.or_else(|| self.hints.by_untested_stamp(&entry.package))
        })?;
        let units = start.since(first_stamp);
        let is_plausible = (1..=self.rate.count_in(LONGEST_WAIT)).contains(&units);
        is_plausible.then_some(units)
    }

    fn doubt_since_confirmed(&mut self) {
        let count = self.next.since(self.confirmed).max(0);
        self.events
            .push(TimelineEvent::Doubt(self.confirmed, count));
    }
}
