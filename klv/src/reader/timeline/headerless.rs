//! Packages that came after a footer or a jump, with no header before them.

use super::{LONGEST_WAIT, Timeline, TimelineEvent, WaitingPackage};
use crate::fault::Cause;
use crate::reader::package::PackageAssembler;
use crate::reader::position_hints::PositionHints;
use crate::time::Timecode;

impl Timeline {
    /// Places packages that came before the header that says `start`, and after a jump or a footer.
    pub(super) fn lead_up_to(
        &mut self,
        start: Timecode,
        lead_in: Vec<WaitingPackage>,
        is_unsure: bool,
        assembler: &PackageAssembler,
    ) {
        let count = lead_in.iter().skip(1).map(|entry| entry.step).sum::<i64>()
            + i64::from(!lead_in.is_empty());
        let is_unsure = is_unsure
            || self.is_unnumbered
            || lead_in
                .iter()
                .skip(1)
                .any(|entry| entry.package.is_after_break);
        let stamp = |package| {
            self.hints
                .stamp(package)
                .or_else(|| self.hints.untested_stamp(package))
        };
        let stamped = lead_in.iter().find_map(|entry| stamp(&entry.package));
        let stamped = stamped
            .filter(|first| (1..=self.rate.count_in(LONGEST_WAIT)).contains(&start.since(*first)));
        self.next = start.plus(-stamped.map_or(count, |first| start.since(first).max(count)));
        (self.confirmed, self.last_arrival) = (self.next, None);
        self.hints.forget_counts();
        if stamped.is_none() {
            self.hints = PositionHints::default();
        }
        for (number, WaitingPackage { mut package, .. }) in lead_in.into_iter().enumerate() {
            package.is_after_break &= number > 0 || stamped.is_some();
            package.is_doubtful |= is_unsure && stamped.is_none();
            self.place(package, assembler);
        }
        let end = start.since(self.next);
        if end >= self.earliest(1) {
            self.fill_up_to(end, true);
        }
        self.waiting.clear();
    }

    /// Places packages whose header is lost, and which cannot wait for the next: by their stamps, or else by arrival.
    pub(super) fn guess(&mut self, assembler: &PackageAssembler) {
        let waiting = std::mem::take(&mut self.waiting);
        let Some(WaitingPackage { package: first, .. }) = waiting.first() else {
            return;
        };
        let stamped = self.hints.stamp(first);
        if !std::mem::replace(&mut self.is_guessing, true) {
            self.events.push(TimelineEvent::Jump(Cause::NoHeader));
            self.next = stamped.unwrap_or(self.next.plus(self.by_arrival(first).max(0)));
            self.last_arrival = None;
            self.hints.forget_counts();
        }
        (self.awaits_header, self.waiting_bytes, self.confirmed) = (false, 0, self.next);
        for (number, WaitingPackage { mut package, .. }) in waiting.into_iter().enumerate() {
            package.is_after_break &= number > 0 || stamped.is_some();
            package.is_doubtful |= stamped.is_none();
            self.place(package, assembler);
        }
        self.give_up();
        self.awaits_header = true;
    }
}
