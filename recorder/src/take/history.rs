//! A stream's recent units: those that await a decision, and those that a take may yet reach back
//! to.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use mxf_klv::{Ending, Unit};

use super::frame_time::FrameTime;

/// Counts a stream's units. Unlike timecode it never repeats.
pub(super) type Serial = u64;

pub(super) struct HistoryEntry {
    pub unit: Arc<Unit>,
    time: FrameTime,
    /// The bytes of all units before it.
    offset: u64,
    /// Whether the operator's switch was on when it came.
    pub is_switched_on: bool,
    /// How the segment ended, if it did so here.
    pub ending: Option<Ending>,
    /// Whether it [follows](Unit::follows) the unit before.
    pub follows: bool,
    /// Whether it [continues](Unit::continues) the unit before.
    pub continues: bool,
}

#[derive(Default)]
pub(super) struct History {
    entries: VecDeque<HistoryEntry>,
    first: Serial,
    bytes: usize,
    total_bytes: u64,
    /// How much later than the group's reference stream this one's frames come, in nanoseconds.
    pub skew: i64,
    /// The last unit that does not follow the one before.
    pub last_break: Serial,
    /// The unit after the last whole run of pictures.
    pub runs_end: Serial,
}

pub(super) fn is_flagged_primary(unit: &Unit) -> bool {
    unit.header.flags().and_then(|flags| flags.primary) == Some(true)
}

pub(super) fn timecode_stands(unit: &Unit) -> bool {
    unit.conversion
        .is_some_and(|conversion| conversion.timecode_stands)
}

impl HistoryEntry {
    /// The unit's time, not corrected for the stream's skew.
    pub(super) fn raw_time(&self) -> FrameTime {
        self.time
    }
}

impl History {
    pub(super) fn push(&mut self, unit: Arc<Unit>, time: FrameTime, is_switched_on: bool) {
        let follows = self.newest().is_some_and(|last| unit.follows(last));
        let continues = self.newest().is_some_and(|last| unit.continues(last));
        let serial = self.serials().end;
        if !follows {
            self.last_break = serial;
        }
        if unit.picture.completes_order {
            self.runs_end = serial + 1;
        }
        self.bytes += unit.size();
        let offset = self.total_bytes;
        self.total_bytes += unit.size() as u64;
        self.entries.push_back(HistoryEntry {
            unit,
            time,
            offset,
            is_switched_on,
            ending: None,
            follows,
            continues,
        });
    }

    pub(super) fn mark_damaged(&mut self, serial: Serial) {
        let entry = &mut self.entries[(serial - self.first) as usize];
        Arc::make_mut(&mut entry.unit).is_damaged = true;
    }

    pub(super) fn end_segment(&mut self, ending: Ending) {
        self.runs_end = self.serials().end;
        if let Some(last) = self.entries.back_mut() {
            last.ending = Some(ending);
        }
    }

    pub(super) fn serials(&self) -> Range<Serial> {
        self.first..self.first + self.entries.len() as u64
    }

    /// The serials from `from` on that are still held.
    pub(super) fn since(&self, from: Serial) -> Range<Serial> {
        from.max(self.first)..self.serials().end
    }

    /// Like [`History::since`], but without the units of a run of pictures that is not complete
    /// yet.
    pub(super) fn whole_runs_since(&self, from: Serial) -> Range<Serial> {
        let held = self.since(from);
        held.start..held.end.min(self.runs_end)
    }

    pub(super) fn get(&self, serial: Serial) -> Option<&HistoryEntry> {
        self.entries.get(serial.checked_sub(self.first)? as usize)
    }

    /// The entry before `serial`, if it is held.
    pub(super) fn before(&self, serial: Serial) -> Option<&HistoryEntry> {
        self.get(serial.checked_sub(1)?)
    }

    pub(super) fn unit(&self, serial: Serial) -> &Arc<Unit> {
        &self.entry(serial).unit
    }

    pub(super) fn entry(&self, serial: Serial) -> &HistoryEntry {
        &self.entries[(serial - self.first) as usize]
    }

    /// A unit's time, corrected so that it compares with those of the group's other streams.
    pub(super) fn time_of(&self, serial: Serial) -> FrameTime {
        self.entry(serial).time.without_skew(self.skew)
    }

    pub(super) fn last(&self) -> Option<&HistoryEntry> {
        self.entries.back()
    }

    pub(super) fn last_time(&self) -> Option<FrameTime> {
        self.serials().last().map(|serial| self.time_of(serial))
    }

    pub(super) fn newest(&self) -> Option<&Arc<Unit>> {
        self.entries.back().map(|entry| &entry.unit)
    }

    /// How far back a take that starts at `serial` reaches: over units whose header may have been
    /// lost, though not past `floor`, and then by `preroll`.
    pub(super) fn reach(&self, serial: Serial, floor: Serial, preroll: Duration) -> Serial {
        let stale = self
            .back_from(serial)
            .skip(1)
            .take_while(|&other| other >= floor && self.unit(other).has_stale_header);
        let start = stale.last().unwrap_or(serial);
        let frames = self.unit(serial).header.format().rate.count_in(preroll);
        self.back_from(start)
            .take(1 + frames as usize)
            .last()
            .unwrap_or(start)
    }

    /// `serial` and the units that lead up to it with none missing, latest first.
    pub(super) fn back_from(&self, serial: Serial) -> impl Iterator<Item = Serial> {
        std::iter::successors(Some(serial), |&later| {
            if later > self.first && self.entry(later).continues {
                Some(later - 1)
            } else {
                None
            }
        })
    }

    pub(super) fn key_at_or_before(&self, serial: Serial) -> Option<Serial> {
        self.back_from(serial)
            .find(|&other| self.unit(other).picture.is_key())
    }

    /// The key frame from which the picture shown at `serial` can be decoded. In an open GOP that
    /// may be the one before.
    pub(super) fn key_for(&self, serial: Serial) -> Option<Serial> {
        let key = self.key_at_or_before(serial)?;
        let is_leading = self.unit(key).picture.precharge() > (serial - key) as i64;
        if is_leading && let Some(before) = self.back_from(key).nth(1) {
            return self.key_at_or_before(before).or(Some(key));
        }
        Some(key)
    }

    /// The first unit from `from` on that can share a file with `serial`.
    pub(super) fn unbroken_from(&self, from: Serial, serial: Serial) -> Serial {
        (from + 1..=serial)
            .rev()
            .find(|&other| !self.entry(other).follows)
            .unwrap_or(from)
    }

    /// Where a take must start to show `wanted`: at the key frame before it, or else at the first
    /// one up to `latest`.
    pub(super) fn start_for(&self, wanted: Serial, latest: Serial) -> Serial {
        if let Some(key) = self.key_at_or_before(wanted) {
            return self.unbroken_from(key, wanted);
        }
        let next_key = (wanted..=latest).find(|&serial| self.unit(serial).picture.is_key());
        next_key.unwrap_or(latest)
    }

    /// Lets go of what is not needed to decode `needed`, which takes up to two GOPs, and of all
    /// beyond the limits.
    pub(super) fn trim(&mut self, needed: Serial, max_units: u64, max_bytes: usize) {
        let Some(last) = self.serials().last() else {
            return;
        };
        let oldest_allowed = last.saturating_sub(max_units).max(self.first);
        let needed = needed.clamp(oldest_allowed, last);
        let key = self
            .key_at_or_before(needed)
            .and_then(|key| self.key_for(key));
        let hard_limit = last.saturating_sub(2 * max_units);
        let keep_from = key.unwrap_or(needed).max(hard_limit);
        while self.first < last && (self.first < keep_from || self.bytes > max_bytes) {
            if let Some(entry) = self.entries.pop_front() {
                self.bytes -= entry.unit.size();
            }
            self.first += 1;
        }
    }

    /// Whether the latest unit ended its segment while the operator's switch was on.
    pub(super) fn has_ended_while_switched_on(&self) -> bool {
        self.last()
            .is_some_and(|last| last.is_switched_on && last.ending.is_some())
    }

    /// The bytes of `serial` and the units after it.
    pub(super) fn bytes_from(&self, serial: Serial) -> usize {
        (self.total_bytes - self.entry(serial).offset) as usize
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }
}
