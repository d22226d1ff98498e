//! Reads the exact timecode out of each package's system item.
//!
//! One stamp is not always enough. Above 30 frames a second, several frames may share it. And a
//! stamp that repeats may be a generator that has stopped, or one that was set back by a frame. So
//! when a stamp is not the one expected, it waits here until at least one more has come, and they
//! leave only one meaning.

use super::package::ContentPackage;
use crate::system_item::{self, Stamp, StampDialect};
use crate::time::Timecode;

/// The last package that had a stamp.
#[derive(Clone, Copy)]
struct PreviousStamp {
    stamp: Stamp,
    /// `None` if it has no meaning, as when the stamps stand still.
    timecode: Option<Timecode>,
    continuity: Option<u16>,
}

pub(super) struct StampReader {
    /// The header's timecode, which the first stamp is expected to repeat.
    start: Timecode,
    dialect: Option<StampDialect>,
    previous: Option<PreviousStamp>,
    /// Packages that came in a row.
    held: Vec<(ContentPackage, Stamp)>,
    /// What the first one's stamp could mean.
    meanings: Vec<(Timecode, StampDialect)>,
    ready: Vec<ContentPackage>,
}

impl StampReader {
    pub(super) fn new(start: Timecode) -> StampReader {
        StampReader {
            start,
            dialect: None,
            previous: None,
            held: Vec::new(),
            meanings: Vec::new(),
            ready: Vec::new(),
        }
    }

    pub(super) fn is_holding(&self) -> bool {
        !self.held.is_empty()
    }

    /// Gives the packages that need wait no longer, in order.
    pub(super) fn push(&mut self, mut package: ContentPackage) -> Vec<ContentPackage> {
        package.continuity = system_item::continuity(&package.elements);
        match Stamp::of(&package.elements, self.start) {
            Some(stamp) => self.read(package, stamp),
            None => {
                self.settle();
                self.ready.push(package);
            }
        }
        std::mem::take(&mut self.ready)
    }

    /// No stamp follows on, so gives all packages that wait. A header may say what timecode comes
    /// `next`.
    pub(super) fn flush(&mut self, next: Option<Timecode>) -> Vec<ContentPackage> {
        let first = next.map(|next| next.plus(-(self.held.len() as i64)));
        let confirmed = self
            .meanings
            .iter()
            .copied()
            .find(|&(meaning, _)| Some(meaning) == first);
        self.release_held(confirmed.or_else(|| self.likeliest()));
        std::mem::take(&mut self.ready)
    }

    fn read(&mut self, package: ContentPackage, stamp: Stamp) {
        let place = self.held.len() as i64;
        let still_fits =
            |&(first, dialect): &(Timecode, StampDialect)| stamp.says(first.plus(place), dialect);
        let is_borne_out = self.meanings.iter().any(|meaning| {
            still_fits(meaning) && self.dialect.is_none_or(|known| known == meaning.1)
        });
        // A lone stamp before a loss may have been spliced from two, so it proves no jam.
        if !package.is_after_break && self.doubt_if_count_skips(&package) && !is_borne_out {
            self.release_held(None);
        }
        if !package.is_after_break && self.meanings.iter().any(still_fits) {
            self.meanings.retain(still_fits);
        } else {
            self.settle();
            if let Some(expected) = self.expected(&package, stamp) {
                self.release(package, stamp, Some(expected));
                return;
            }
            let is_still_stopped = self
                .previous
                .is_some_and(|previous| previous.stamp == stamp && previous.timecode.is_none());
            if is_still_stopped {
                self.release(package, stamp, None);
                return;
            }
            self.meanings = self.all_meanings(stamp);
        }
        self.held.push((package, stamp));
        let is_certain = self.meanings.windows(2).all(|pair| pair[0].0 == pair[1].0);
        let is_decided = is_certain && self.held.len() > 1 && !self.stands_still();
        let has_waited_a_second = self.held.len() > usize::from(self.start.base());
        if is_decided || has_waited_a_second {
            self.settle();
        }
    }

    /// Doubts the one package that is held if the count skips after it, and says whether it has.
    /// Plain UDP may have spliced two system items together.
    fn doubt_if_count_skips(&mut self, next: &ContentPackage) -> bool {
        if let [(only, _)] = &mut self.held[..]
            && let Some(count) = only.continuity
            && let Some(next_count) = next.continuity
            && next_count.wrapping_sub(count) > 1
        {
            only.continuity = None;
            only.is_doubtful = true;
            return true;
        }
        false
    }

    /// The timecode that counting gives, if `stamp` bears it out.
    fn expected(&self, package: &ContentPackage, stamp: Stamp) -> Option<(Timecode, StampDialect)> {
        let Some(previous) = self.previous else {
            return self
                .dialects()
                .find(|&dialect| stamp.says(self.start, dialect))
                .map(|dialect| (self.start, dialect));
        };
        let last = previous.timecode?;
        let dialect = self.dialect?;
        if let Some(count) = package.continuity
            && let Some(previous_count) = previous.continuity
            && count != previous_count
        {
            let by_continuity = last.plus(count.wrapping_sub(previous_count).into());
            if stamp.says(by_continuity, dialect) {
                return Some((by_continuity, dialect));
            }
        }
        let next = last.plus(1);
        let is_next = !package.is_after_break && stamp.says(next, dialect);
        is_next.then_some((next, dialect))
    }

    /// The sender's own comes first, once it is known.
    fn dialects(&self) -> impl Iterator<Item = StampDialect> {
        self.dialect
            .into_iter()
            .chain(StampDialect::all(self.start.base()))
    }

    fn all_meanings(&self, stamp: Stamp) -> Vec<(Timecode, StampDialect)> {
        let in_dialect = |dialect| {
            stamp
                .frames_of_its_second(self.start)
                .map(move |frame| (frame, dialect))
        };
        self.dialects()
            .flat_map(in_dialect)
            .filter(|&(frame, dialect)| stamp.says(frame, dialect))
            .collect()
    }

    fn stands_still(&self) -> bool {
        self.previous
            .is_some_and(|previous| self.held.iter().all(|(_, stamp)| *stamp == previous.stamp))
    }

    /// The one meaning that is left; or else the one that the sender's dialect so far leaves.
    fn likeliest(&self) -> Option<(Timecode, StampDialect)> {
        let &(first, dialect) = self.meanings.first()?;
        let is_rival = |&(other, its_dialect): &(Timecode, StampDialect)| {
            other != first && (self.dialect != Some(dialect) || its_dialect == dialect)
        };
        if self.stands_still() || self.meanings.iter().any(is_rival) {
            return None;
        }
        Some((first, dialect))
    }

    fn settle(&mut self) {
        self.release_held(self.likeliest());
    }

    fn release_held(&mut self, first: Option<(Timecode, StampDialect)>) {
        self.meanings.clear();
        for (place, (package, stamp)) in (0..).zip(std::mem::take(&mut self.held)) {
            let meaning = first.map(|(timecode, dialect)| (timecode.plus(place), dialect));
            self.release(package, stamp, meaning);
        }
    }

    fn release(
        &mut self,
        mut package: ContentPackage,
        stamp: Stamp,
        meaning: Option<(Timecode, StampDialect)>,
    ) {
        let timecode = meaning.map(|(timecode, _)| timecode);
        self.previous = Some(PreviousStamp {
            stamp,
            timecode,
            continuity: package.continuity,
        });
        self.dialect = meaning.map(|(_, dialect)| dialect).or(self.dialect);
        package.stamp = timecode;
        package.dialect = self.dialect;
        self.ready.push(package);
    }
}
