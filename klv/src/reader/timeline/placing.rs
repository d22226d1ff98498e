//! Places the packages that wait, by what bounds them, by the index, or by when they arrived.

use super::{Timeline, WaitingPackage};
use crate::reader::package::ContentPackage;

impl Timeline {
    /// Gives each waiting package a place, or none if it is a fragment that could be anywhere.
    pub(super) fn place_runs(&mut self) {
        // The last place taken, and the earliest that it could have been had no guess been needed.
        let (mut floor, mut sure_floor) = (-1, -1);
        let mut first = 0;
        while first < self.waiting.len() {
            let length = 1 + self.waiting[first + 1..]
                .iter()
                .take_while(|entry| !entry.package.is_after_break)
                .count();
            let (run, later) = self.waiting[first..].split_at(length);
            let known =
                |entries: &[WaitingPackage]| entries.iter().position(|entry| entry.at.is_some());
            let (earliest, sure_earliest) = (floor + run[0].step, sure_floor + run[0].step);
            let latest = known(later).map(|at| {
                later[at].at.unwrap_or(0)
                    - later[..=at].iter().map(|entry| entry.step).sum::<i64>()
                    - (length as i64 - 1)
            });
            let own = known(run).map(|at| run[at].at.unwrap_or(0) - at as i64);
            let has_whole = run.iter().any(|entry| entry.package.is_complete());
            let certain = own
                .or(latest
                    .filter(|&latest| latest <= sure_earliest)
                    .map(|_| sure_earliest))
                .or_else(|| self.by_index(run, sure_earliest..=latest?));
            // The last run is where both the clock and the count back from what follows put it.
            let is_last = known(later) == Some(0) && self.is_unnumbered;
            let certain = certain.or(latest.filter(|&latest| {
                is_last && has_whole && self.by_arrival(&run[0].package) == latest
            }));
            // Lateness alone is no reason to doubt the count, if nothing bears it out.
            let certain = certain.or((latest.is_none() && !self.is_broken).then_some(earliest));
            let guess = || {
                self.by_arrival(&run[0].package)
                    .min(latest.unwrap_or(earliest + self.max_gap))
            };
            let start = certain.or_else(|| has_whole.then(guess));
            for (offset, entry) in (0..).zip(&mut self.waiting[first..first + length]) {
                entry.at = start.map(|start| start.max(earliest) + offset);
                entry.package.is_doubtful |= certain.is_none_or(|certain| certain < earliest);
            }
            floor = start.map_or(earliest, |start| start.max(earliest)) + length as i64 - 1;
            sure_floor = certain.unwrap_or(sure_earliest).max(sure_earliest) + length as i64 - 1;
            first += length;
        }
    }

    /// The one place among `places` at which the index has the sizes of the run's complete packages.
    fn by_index(
        &self,
        run: &[WaitingPackage],
        places: std::ops::RangeInclusive<i64>,
    ) -> Option<i64> {
        let first_indexed = self.waiting.last()?.at? - self.index.len() as i64;
        let size_at = |place: i64| {
            let pair = self
                .index
                .get(usize::try_from(place - first_indexed).ok()?..)?
                .first_chunk::<2>()?;
            pair[1].checked_sub(pair[0])
        };
        // A package that a break ends may have lost its fill.
        let measured = || {
            (0..)
                .zip(&run[..run.len() - 1])
                .filter(|(_, entry)| entry.package.is_complete())
        };
        let mut fitting = places.filter(|start| {
            measured().all(|(offset, entry)| {
                size_at(start + offset).is_none_or(|size| size == entry.package.size)
            })
        });
        fitting
            .next()
            .filter(|_| measured().next().is_some() && fitting.next().is_none())
    }

    pub(super) fn by_arrival(&self, package: &ContentPackage) -> i64 {
        let Some((then, position)) = self.last_arrival else {
            return 0;
        };
        let passed = package
            .received
            .arrival
            .duration_since(then)
            .unwrap_or_default();
        position
            .since(self.next)
            .saturating_add((passed.as_secs_f64() / self.period.as_secs_f64()).round() as i64)
    }
}
