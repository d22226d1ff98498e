//! A stream's recent units: those that await a decision, and those that a take may yet reach back to.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use mxf_klv::{Ending, Timecode, Unit};

/// Counts a stream's units. Unlike timecode it never repeats.
pub(super) type Serial = u64;

pub(super) struct Entry {
    pub unit: Arc<Unit>,
    /// How the segment ended, if it did so here.
    pub ending: Option<Ending>,
    /// Whether it went into a take after that take's first unit.
    pub is_mid_take: bool,
    follows: bool,
}

#[derive(Default)]
pub(super) struct History {
    entries: VecDeque<Entry>,
    first: Serial,
    bytes: usize,
}

/// The frames that `unit` stands for, counted from `origin` at that timecode's rate. A slower stream's unit has several.
pub(super) fn cover(unit: &Unit, origin: Timecode, offset: i64) -> Range<i64> {
    let start = unit.timecode.counted_as(origin);
    let length = unit.timecode.plus(1).counted_as(origin).since(start).max(1);
    let first = start.plus(offset).since(origin);
    first..first + length
}

impl History {
    pub(super) fn push(&mut self, unit: Arc<Unit>) {
        let follows = self.newest().is_some_and(|last| unit.follows(last));
        self.bytes += unit.size();
        self.entries.push_back(Entry { unit, ending: None, is_mid_take: false, follows });
    }

    pub(super) fn end_segment(&mut self, ending: Ending) {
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

    pub(super) fn get(&self, serial: Serial) -> Option<&Entry> {
        self.entries.get(serial.checked_sub(self.first)? as usize)
    }

    pub(super) fn unit(&self, serial: Serial) -> &Arc<Unit> {
        &self.entries[(serial - self.first) as usize].unit
    }

    pub(super) fn mark_mid_take(&mut self, serial: Serial) {
        self.entries[(serial - self.first) as usize].is_mid_take = true;
    }

    pub(super) fn newest(&self) -> Option<&Arc<Unit>> {
        self.entries.back().map(|entry| &entry.unit)
    }

    /// Whether the unit is held and comes straight after the one before.
    pub(super) fn follows(&self, serial: Serial) -> bool {
        self.get(serial).is_some_and(|entry| entry.follows)
    }

    /// `serial` and the units that lead up to it without a break, latest first.
    pub(super) fn back_from(&self, serial: Serial) -> impl Iterator<Item = Serial> {
        std::iter::successors(Some(serial), |&at| (at > self.first && self.follows(at)).then(|| at - 1))
    }

    pub(super) fn key_at_or_before(&self, serial: Serial) -> Option<Serial> {
        self.back_from(serial).find(|&at| self.unit(at).picture.is_key())
    }

    /// Where a file must start to show `wanted`: the key frame before it, or else the first one up to `latest`.
    pub(super) fn start_for(&self, wanted: Serial, latest: Serial) -> Serial {
        let later = || (wanted..=latest).find(|&at| self.unit(at).picture.is_key());
        self.key_at_or_before(wanted).or_else(later).unwrap_or(latest)
    }

    /// Lets go of what is not needed to decode `needed`, which takes up to two GOPs, and of all beyond the limits.
    pub(super) fn trim(&mut self, needed: Serial, most_units: u64, most_bytes: usize) {
        let Some(last) = self.serials().last() else { return };
        let needed = needed.clamp(last.saturating_sub(most_units).max(self.first), last);
        let key = self.key_at_or_before(needed);
        let is_open = |&key: &Serial| self.unit(key).picture.precharge() > 0 && key > self.first;
        let keep = key.filter(is_open).and_then(|key| self.key_at_or_before(key - 1)).or(key).unwrap_or(needed);
        while self.first < last
            && (self.first < keep.max(last.saturating_sub(2 * most_units)) || self.bytes > most_bytes)
        {
            self.bytes -= self.entries.pop_front().map_or(0, |entry| entry.unit.size());
            self.first += 1;
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }
}
