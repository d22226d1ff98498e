//! Packages that came after a footer or a jump, with no header before them.

use super::{LONGEST_WAIT, Placed, Timeline, Waiting};
use crate::fault::Cause;
use crate::reader::clues::Clues;
use crate::reader::package::Gatherer;
use crate::time::Timecode;

impl Timeline {
    /// Places packages that came before the header that says `start`, and after a jump or a footer.
    pub(super) fn lead_up_to(
        &mut self,
        start: Timecode,
        lead_in: Vec<Waiting>,
        is_unsure: bool,
        gatherer: &Gatherer,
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
            self.clues
                .stamp(package)
                .or_else(|| self.clues.untested_stamp(package))
        };
        let stamped = lead_in.iter().find_map(|entry| stamp(&entry.package));
        let stamped = stamped
            .filter(|first| (1..=self.rate.count_in(LONGEST_WAIT)).contains(&start.since(*first)));
        self.next = start.plus(-stamped.map_or(count, |first| start.since(first).max(count)));
        (self.confirmed, self.last_arrival) = (self.next, None);
        self.clues.forget_counts();
        if stamped.is_none() {
            self.clues = Clues::default();
        }
        for (number, Waiting { mut package, .. }) in lead_in.into_iter().enumerate() {
            package.is_after_break &= number > 0 || stamped.is_some();
            package.is_doubtful |= is_unsure && stamped.is_none();
            self.place(package, gatherer);
        }
        let end = start.since(self.next);
        if end >= self.earliest(1) {
            self.fill_up_to(end, true);
        }
        self.waiting.clear();
    }

    /// Places packages whose header is lost, and which cannot wait for the next: by their stamps, or else by arrival.
    pub(super) fn guess(&mut self, gatherer: &Gatherer) {
        let waiting = std::mem::take(&mut self.waiting);
        let Some(Waiting { package: first, .. }) = waiting.first() else {
            return;
        };
        let stamped = self.clues.stamp(first);
        if !std::mem::replace(&mut self.is_guessing, true) {
            self.out.push(Placed::Jump(Cause::NoHeader));
            self.next = stamped.unwrap_or(self.next.plus(self.by_arrival(first).max(0)));
            self.last_arrival = None;
            self.clues.forget_counts();
        }
        (self.is_adrift, self.waiting_bytes, self.confirmed) = (false, 0, self.next);
        for (number, Waiting { mut package, .. }) in waiting.into_iter().enumerate() {
            package.is_after_break &= number > 0 || stamped.is_some();
            package.is_doubtful |= stamped.is_none();
            self.place(package, gatherer);
        }
        self.give_up();
        self.is_adrift = true;
    }
}
