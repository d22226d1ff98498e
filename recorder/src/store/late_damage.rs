//! Units that the reader has come to doubt. It may say so before they are written, or after their
//! file has closed.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use mxf_klv::{Timecode, Unit};

use super::report::{Damage, Report};
use crate::error::Error;

/// A doubt may come before the units that it is about, by as much as a stream can be held.
const PENDING_LIFETIME: Duration = Duration::from_secs(60);
const MAX_PENDING_RANGES: usize = 1024;
/// A doubt comes with the next header at the latest, which is a minute away, or two if one is lost.
const CLOSED_FILE_LIFETIME: Duration = Duration::from_secs(130);
const MAX_CLOSED_FILES: usize = 256;

/// So many units from a timecode on.
#[derive(Clone, Copy)]
pub(super) struct UnitRange {
    pub first: Timecode,
    pub count: u64,
}

impl UnitRange {
    /// The position of the first unit in `file`. It is negative if that unit comes before the file.
    fn start_in(self, file: UnitRange) -> i64 {
        self.first.counted_as(file.first).since(file.first)
    }

    /// The part of this range that is in `file`.
    pub(super) fn within(self, file: UnitRange) -> Option<Damage> {
        let start = self.start_in(file);
        let end = start
            .saturating_add_unsigned(self.count)
            .min(file.count as i64);
        let first = start.max(0);
        if first >= end {
            return None;
        }
        Some(Damage {
            first: first as u64,
            count: (end - first) as u64,
        })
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
        doubted.start_in(self.units) >= self.precharge as i64
    }

    fn ends_before_end_of(self, doubted: UnitRange) -> bool {
        let start = doubted.start_in(self.units);
        start.saturating_add_unsigned(doubted.count) > self.units.count as i64
    }
}

/// Doubted units, some of which are still to be written.
struct PendingRange {
    noted_at: Option<SystemTime>,
    units: UnitRange,
}

struct ClosedFile {
    closed_at: Option<SystemTime>,
    contents: FileContents,
    path: PathBuf,
}

#[derive(Default)]
pub(super) struct LateDamage {
    /// When the last unit arrived.
    now: Option<SystemTime>,
    /// Both lists have the latest first.
    unwritten: VecDeque<PendingRange>,
    closed: VecDeque<ClosedFile>,
}

impl LateDamage {
    /// Notes a doubt, and amends the reports of the closed files that it is about. `open` is the
    /// file being written.
    pub(super) fn add(
        &mut self,
        doubted: UnitRange,
        open: Option<FileContents>,
    ) -> Vec<Result<(PathBuf, Report), Error>> {
        let last_closed = self.closed.front().map(|file| file.contents);
        let latest = open.or(last_closed);
        if latest.is_none_or(|latest| latest.ends_before_end_of(doubted)) {
            self.unwritten.truncate(MAX_PENDING_RANGES);
            self.unwritten.push_front(PendingRange {
                noted_at: self.now,
                units: doubted,
            });
        }
        // Timecode may repeat, so the search ends with the first file that reaches back far enough.
        let mut later = open;
        let mut amended = Vec::new();
        for file in &self.closed {
            if later.is_some_and(|later| later.begins_by(doubted)) {
                break;
            }
            later = Some(file.contents);
            let Some(damage) = doubted.within(file.contents.units) else {
                continue;
            };
            match Report::amend(&file.path, damage) {
                Ok(Some(report)) => amended.push(Ok((file.path.clone(), report))),
                Ok(None) => {}
                Err(error) => amended.push(Err(error)),
            }
        }
        amended
    }

    /// Forgets what is too old to matter to a unit that arrived at `now`.
    pub(super) fn advance_to(&mut self, now: SystemTime) {
        self.now = Some(now);
        let is_older = |time: Option<SystemTime>, age| time.is_some_and(|time| time + age < now);
        while let Some(oldest) = self.unwritten.back()
            && is_older(oldest.noted_at, PENDING_LIFETIME)
        {
            self.unwritten.pop_back();
        }
        while let Some(oldest) = self.closed.back()
            && is_older(oldest.closed_at, CLOSED_FILE_LIFETIME)
        {
            self.closed.pop_back();
        }
    }

    /// Whether the unit that is about to be written is in doubt.
    pub(super) fn covers(&self, unit: &Unit) -> bool {
        let single = UnitRange {
            first: unit.timecode,
            count: 1,
        };
        self.unwritten
            .iter()
            .any(|pending| pending.units.within(single).is_some())
    }

    pub(super) fn note_closed(&mut self, path: PathBuf, contents: FileContents) {
        self.closed.truncate(MAX_CLOSED_FILES);
        self.closed.push_front(ClosedFile {
            closed_at: self.now,
            contents,
            path,
        });
    }
}
