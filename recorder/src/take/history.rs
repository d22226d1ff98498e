//! A stream's recent units: those that await a decision, and those that a take may yet reach back to.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use mxf_klv::{Ending, Timecode, Unit};

/// More than any two timecodes are apart.
const LAP_FRAMES: i64 = 1 << 40;

/// Counts a stream's units. Unlike timecode it never repeats.
pub(super) type Serial = u64;

pub(super) struct Entry {
    pub unit: Arc<Unit>,
    /// How the segment ended, if it did so here.
    pub ending: Option<Ending>,
    /// Whether it went into a take after that take's first unit.
    pub is_mid_take: bool,
    follows: bool,
    lap: i64,
}

#[derive(Default)]
pub(super) struct History {
    entries: VecDeque<Entry>,
    first: Serial,
    bytes: usize,
}

/// A frame of a stream. Timecode alone is not enough: it repeats when a camera restarts, or runs record-run.
#[derive(Clone, Copy)]
pub(super) struct Place {
    /// Rises each time that the stream's timecode goes back.
    pub lap: i64,
    pub timecode: Timecode,
}

/// What to add to a stream's places to get those of the stream that it is cut with.
#[derive(Clone, Copy, Default)]
pub(super) struct Alignment {
    pub laps: i64,
    /// Zero unless the two disagree on the timecode.
    pub frames: i64,
}

impl Entry {
    pub(super) fn place(&self) -> Place {
        Place { lap: self.lap, timecode: self.unit.timecode }
    }

    /// The frames that this unit stands for, counted from `origin` at its rate. A slower stream's unit has several.
    pub(super) fn cover(&self, origin: Place, alignment: Alignment) -> Range<i64> {
        let start = self.unit.timecode.counted_as(origin.timecode);
        let length = self.unit.timecode.plus(1).counted_as(origin.timecode).since(start).max(1);
        let first = (self.lap + alignment.laps - origin.lap).signum() * LAP_FRAMES
            + start.plus(alignment.frames).since(origin.timecode);
        first..first + length
    }
}

impl History {
    /// A stream that the group makes is given its laps.
    pub(super) fn push(&mut self, unit: Arc<Unit>, lap: Option<i64>) {
        let counted = |last: &Entry| {
            last.lap + i64::from(unit.timecode.counted_as(last.unit.timecode).since(last.unit.timecode) <= 0)
        };
        let lap = lap.or(self.last().map(counted)).unwrap_or(0);
        let follows = self.newest().is_some_and(|last| unit.follows(last));
        self.bytes += unit.size();
        self.entries.push_back(Entry { unit, ending: None, is_mid_take: false, follows, lap });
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
        &self.entry(serial).unit
    }

    pub(super) fn entry(&self, serial: Serial) -> &Entry {
        &self.entries[(serial - self.first) as usize]
    }

    pub(super) fn last(&self) -> Option<&Entry> {
        self.entries.back()
    }

    /// How far back a take that starts at `serial` reaches: over units whose header may have been lost, though not
    /// past `floor`, and then by `preroll`.
    pub(super) fn reach(&self, serial: Serial, floor: Serial, preroll: Duration) -> Serial {
        let stale = self.back_from(serial).skip(1).take_while(|&at| at >= floor && self.unit(at).has_stale_header);
        let start = stale.last().unwrap_or(serial);
        self.back_from(start)
            .take(1 + self.unit(serial).header.format().rate.count_in(preroll) as usize)
            .last()
            .unwrap_or(start)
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
