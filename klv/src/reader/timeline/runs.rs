//! Places the runs of packages that wait, by what bounds them, by the index, or by when they
//! arrived.

use std::ops::RangeInclusive;

use super::state::{Timeline, WaitingPackage};

impl Timeline {
    /// Gives each waiting package a place, or none if it is a fragment that could be anywhere.
    pub(super) fn place_runs(&mut self) {
        let mut last_taken = -1;
        // The earliest that the last place taken could be, if no guess is trusted.
        let mut sure_last_taken = -1;
        let mut first = 0;
        while first < self.waiting.len() {
            let followers = self.waiting[first + 1..]
                .iter()
                .take_while(|entry| !entry.package.is_after_break);
            let length = 1 + followers.count();
            let (run, later) = self.waiting[first..].split_at(length);
            let earliest = last_taken + run[0].step;
            let sure_earliest = sure_last_taken + run[0].step;

            let certain = self.certain_start(run, later, earliest, sure_earliest);
            let start = certain.or_else(|| self.guessed_start(run, later, earliest));
            let start = start.map(|start| start.max(earliest));
            let is_doubtful = certain.is_none_or(|certain| certain < earliest);
            for (offset, entry) in (0..).zip(&mut self.waiting[first..first + length]) {
                entry.place = start.map(|start| start + offset);
                entry.package.is_doubtful |= is_doubtful;
            }

            last_taken = start.unwrap_or(earliest) + length as i64 - 1;
            sure_last_taken =
                certain.unwrap_or(sure_earliest).max(sure_earliest) + length as i64 - 1;
            first += length;
        }
    }

    /// The place of the first package of `run`, if the evidence leaves only one.
    fn certain_start(
        &self,
        run: &[WaitingPackage],
        later: &[WaitingPackage],
        earliest: i64,
        sure_earliest: i64,
    ) -> Option<i64> {
        if let Some((index, place)) = first_placed(run) {
            return Some(place - index as i64);
        }
        let Some(latest) = latest_start(run, later) else {
            // Lateness alone is no reason to doubt the count, if nothing bears it out.
            return if self.is_broken { None } else { Some(earliest) };
        };
        if latest <= sure_earliest {
            return Some(sure_earliest);
        }
        if let Some(start) = self.start_by_index(run, sure_earliest..=latest) {
            return Some(start);
        }
        // The last run is where both the clock and the count back from what follows put it.
        let is_last = later.first().is_some_and(|next| next.place.is_some());
        let clock_agrees = is_last
            && self.is_unnumbered
            && has_complete_package(run)
            && self.place_by_arrival(&run[0].package) == latest;
        clock_agrees.then_some(latest)
    }

    /// The place that its arrival suggests for `run`. Mere fragments get none.
    fn guessed_start(
        &self,
        run: &[WaitingPackage],
        later: &[WaitingPackage],
        earliest: i64,
    ) -> Option<i64> {
        if !has_complete_package(run) {
            return None;
        }
        let latest = latest_start(run, later).unwrap_or(earliest + self.max_gap);
        Some(self.place_by_arrival(&run[0].package).min(latest))
    }

    /// The one place among `starts` at which the index has the sizes of the run's complete
    /// packages.
    fn start_by_index(&self, run: &[WaitingPackage], starts: RangeInclusive<i64>) -> Option<i64> {
        let first_indexed = self.waiting.last()?.place? - self.index.len() as i64;
        let indexed_size = |place: i64| {
            let entry = usize::try_from(place - first_indexed).ok()?;
            let [offset, next_offset] = self.index.get(entry..)?.first_chunk()?;
            next_offset.checked_sub(*offset)
        };
        // A package that a break ends may have lost its fill.
        let all_but_last = (0..).zip(&run[..run.len() - 1]);
        let measured = all_but_last.filter(|(_, entry)| entry.package.is_complete());
        let mut fitting = starts.filter(|start| {
            measured.clone().all(|(offset, entry)| {
                indexed_size(start + offset).is_none_or(|size| size == entry.package.size)
            })
        });
        let start = fitting.next()?;
        let has_evidence = measured.clone().next().is_some();
        if has_evidence && fitting.next().is_none() {
            Some(start)
        } else {
            None
        }
    }
}

fn has_complete_package(run: &[WaitingPackage]) -> bool {
    run.iter().any(|entry| entry.package.is_complete())
}

/// The index and the place of the first of `entries` that has a place.
fn first_placed(entries: &[WaitingPackage]) -> Option<(usize, i64)> {
    entries
        .iter()
        .enumerate()
        .find_map(|(index, entry)| Some((index, entry.place?)))
}

/// The last place at which `run` can start and still leave room for the `later` packages.
fn latest_start(run: &[WaitingPackage], later: &[WaitingPackage]) -> Option<i64> {
    let (index, place) = first_placed(later)?;
    let steps: i64 = later[..=index].iter().map(|entry| entry.step).sum();
    Some(place - steps - (run.len() as i64 - 1))
}
