//! Holds received packets in order until they are due, and knows which are missing
//! (draft-sharabayko-srt, 4.6 and 4.8).

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use super::packet::{advance, distance};

#[derive(Debug, PartialEq)]
pub(super) enum Piece {
    /// The payloads of packets that follow one another.
    Bytes(Vec<u8>),
    /// This many packets are missing here.
    Gap(usize),
}

pub(super) struct Held {
    pub due: Instant,
    /// `None` if it cannot be decrypted.
    pub payload: Option<Vec<u8>>,
}

/// What has become of a packet.
pub(super) enum Admission {
    Held,
    Duplicate,
    /// Its place has been delivered or skipped.
    Belated,
    NoRoom,
}

/// Packets are counted from the connection's first.
pub(super) struct ReorderBuffer {
    first_sequence: u32,
    capacity: usize,
    /// The packets that have been delivered or skipped.
    passed: u64,
    /// From there to the newest that has come.
    slots: VecDeque<Option<Held>>,
    /// The packets that may yet be had, and when to ask for each.
    wanted: BTreeMap<u64, Instant>,
    /// The packets that have been missed.
    pub lost: u64,
    /// The packets in all gaps so far.
    pub dropped: u64,
}

impl ReorderBuffer {
    pub(super) fn new(first_sequence: u32, capacity: usize) -> ReorderBuffer {
        ReorderBuffer {
            first_sequence,
            capacity,
            passed: 0,
            slots: VecDeque::new(),
            wanted: BTreeMap::new(),
            lost: 0,
            dropped: 0,
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    fn end(&self) -> u64 {
        self.passed + self.slots.len() as u64
    }

    fn place_of(&self, sequence: u32) -> i64 {
        distance(advance(self.first_sequence, self.passed), sequence)
    }

    pub(super) fn insert(&mut self, sequence: u32, packet: Held, now: Instant) -> Admission {
        let Ok(place) = usize::try_from(self.place_of(sequence)) else {
            return Admission::Belated;
        };
        let count = self.passed + place as u64;
        match self.slots.get_mut(place) {
            Some(Some(_)) => return Admission::Duplicate,
            Some(hole) => {
                *hole = Some(packet);
                self.wanted.remove(&count);
            }
            None if place >= self.capacity => return Admission::NoRoom,
            None => {
                let end = self.end();
                self.lost += count - end;
                self.wanted.extend((end..count).map(|missed| (missed, now)));
                self.slots.resize_with(place, || None);
                self.slots.push_back(Some(packet));
            }
        }
        Admission::Held
    }

    /// Stops asking for these packets. One that has come, or still does, is delivered all the same.
    pub(super) fn abandon(&mut self, first: u32, last: u32) {
        let start = self.passed + self.place_of(first).max(0) as u64;
        let end = self.passed + (self.place_of(last) + 1).max(0) as u64;
        if start < end {
            self.wanted
                .extract_if(start..end, |_, _| true)
                .for_each(drop);
        }
    }

    /// The first packet that is awaited, and for how many there is room from it on.
    pub(super) fn acknowledgement(&self) -> (u32, u32) {
        let awaited = self.wanted.keys().next().copied().unwrap_or(self.end());
        let room = self.capacity - (awaited - self.passed) as usize;
        (advance(self.first_sequence, awaited), room as u32)
    }

    /// The first and the last of at most `limit` runs of packets that it is time to ask for. They
    /// come up again after `pause`.
    pub(super) fn requests(
        &mut self,
        now: Instant,
        pause: Duration,
        limit: usize,
    ) -> Vec<(u32, u32)> {
        let mut runs: Vec<(u32, u32)> = Vec::new();
        for (&count, ask_at) in self.wanted.iter_mut().filter(|(_, at)| **at <= now) {
            let sequence = advance(self.first_sequence, count);
            let is_full = runs.len() == limit;
            match runs.last_mut() {
                Some((_, last)) if advance(*last, 1) == sequence => *last = sequence,
                _ if is_full => break,
                _ => runs.push((sequence, sequence)),
            }
            *ask_at = now + pause;
        }
        runs
    }

    /// Takes the packets that are due. A hole is given up when the packet after it is due.
    pub(super) fn release(&mut self, is_due: impl Fn(Instant) -> bool) -> Vec<Piece> {
        let mut count = 0;
        let mut bytes_left = 0;
        for (place, slot) in self.slots.iter().enumerate() {
            match slot {
                Some(held) if !is_due(held.due) => break,
                Some(held) => {
                    count = place + 1;
                    bytes_left += held.payload.as_ref().map_or(0, Vec::len);
                }
                None => {}
            }
        }
        let mut pieces = Vec::new();
        for slot in self.slots.drain(..count) {
            let payload = slot.and_then(|held| held.payload);
            self.dropped += u64::from(payload.is_none());
            match (pieces.last_mut(), payload) {
                (Some(Piece::Gap(packets)), None) => *packets += 1,
                (_, None) => pieces.push(Piece::Gap(1)),
                (Some(Piece::Bytes(run)), Some(payload)) => run.extend_from_slice(&payload),
                (_, Some(mut payload)) => {
                    // The first run is nearly always the only one.
                    payload.reserve_exact(bytes_left.saturating_sub(payload.len()));
                    bytes_left = 0;
                    pieces.push(Piece::Bytes(payload));
                }
            }
        }
        self.passed += count as u64;
        self.wanted
            .extract_if(..self.passed, |_, _| true)
            .for_each(drop);
        pieces
    }
}
