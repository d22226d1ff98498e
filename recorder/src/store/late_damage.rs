//! Units that the reader has come to doubt. It may say so before they are written, or after their file has closed.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use mxf_klv::{Timecode, Unit};

use super::report::{Damage, Report};
use crate::error::Error;

/// A doubt may come before the units that it is about, by as much as a stream can be held.
const DOUBTS_LAST: Duration = Duration::from_secs(60);
const MOST_DOUBTS: usize = 1024;
/// It comes with the next header at the latest, which is a minute away, or two if one is lost.
const FILES_LAST: Duration = Duration::from_secs(130);
const MOST_FILES: usize = 256;

/// So many units from a timecode on.
#[derive(Clone, Copy)]
pub(super) struct UnitRange {
    pub first: Timecode,
    pub count: u64,
}

impl UnitRange {
    /// Those of these that are among `file`'s.
    pub(super) fn within(self, file: UnitRange) -> Option<Damage> {
        let start = self.first.counted_as(file.first).since(file.first);
        let end = start.saturating_add_unsigned(self.count).min(file.count as i64);
        let first = start.max(0);
        (first < end).then(|| Damage { first: first as u64, count: (end - first) as u64 })
    }
}

/// The units that a file stores, and how many of them are precharge.
#[derive(Clone, Copy)]
pub(super) struct FileContents {
    pub units: UnitRange,
    pub precharge: u64,
}

impl FileContents {
    /// Whether no earlier file can show any of `doubted`.
    fn begins_by(self, doubted: UnitRange) -> bool {
        doubted.first.counted_as(self.units.first).since(self.units.first) >= self.precharge as i64
    }

    fn ends_before_end_of(self, doubted: UnitRange) -> bool {
        let start = doubted.first.counted_as(self.units.first).since(self.units.first);
        start.saturating_add_unsigned(doubted.count) > self.units.count as i64
    }
}

#[derive(Default)]
pub(super) struct LateDamage {
    /// When the last unit arrived.
    now: Option<SystemTime>,
    /// The latest first, each with the time at which it was noted.
    unwritten: VecDeque<(Option<SystemTime>, UnitRange)>,
    closed: VecDeque<(Option<SystemTime>, FileContents, PathBuf)>,
}

impl LateDamage {
    /// Notes a doubt, and amends the reports of the closed files that it is about. `open` is the file being written.
    pub(super) fn add(
        &mut self,
        doubted: UnitRange,
        open: Option<FileContents>,
    ) -> Vec<Result<(PathBuf, Report), Error>> {
        let latest = open.or(self.closed.front().map(|&(_, contents, _)| contents));
        if latest.is_none_or(|latest| latest.ends_before_end_of(doubted)) {
            self.unwritten.truncate(MOST_DOUBTS);
            self.unwritten.push_front((self.now, doubted));
        }
        // Timecode may repeat, so the search ends with the first file that reaches back far enough.
        let mut later = open;
        let mut amended = Vec::new();
        for (_, contents, path) in &self.closed {
            if later.replace(*contents).is_some_and(|later| later.begins_by(doubted)) {
                break;
            }
            let report = doubted.within(contents.units).and_then(|damage| Report::amend(path, damage).transpose());
            amended.extend(report.map(|report| Ok((path.clone(), report?))));
        }
        amended
    }

    /// Whether the unit that is about to be written is in doubt.
    pub(super) fn include(&mut self, unit: &Unit) -> bool {
        let now = *self.now.insert(unit.arrival);
        let is_older = |noted: Option<SystemTime>, age| noted.is_some_and(|noted| noted + age < now);
        while self.unwritten.pop_back_if(|(noted, _)| is_older(*noted, DOUBTS_LAST)).is_some() {}
        while self.closed.pop_back_if(|(noted, ..)| is_older(*noted, FILES_LAST)).is_some() {}
        self.unwritten.iter().any(|(_, units)| units.within(UnitRange { first: unit.timecode, count: 1 }).is_some())
    }

    pub(super) fn note_closed(&mut self, path: PathBuf, contents: FileContents) {
        self.closed.truncate(MOST_FILES);
        self.closed.push_front((self.now, contents, path));
    }
}
