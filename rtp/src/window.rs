//! The packets of one sender, put in order.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::output::{Counts, Output};
use crate::protection::Protection;

/// A missing packet is given up after this long, if at least [`OVERTAKERS`] later ones have come.
const SHORT_WAIT: Duration = Duration::from_millis(100);
const OVERTAKERS: usize = 32;
/// A metadata feed sends so few packets that a reordered one can be many frames late.
const LONG_WAIT: Duration = Duration::from_secs(1);
/// The skew of ST 2022-7's class C, and a little.
const LEG_WAIT: Duration = Duration::from_millis(500);
/// A column's parity may come at the end of the next matrix, of 100 packets.
const PARITY_OVERTAKERS: usize = 200;
const HELD_BYTES: usize = 64 << 20;
/// What holding a packet costs beyond its payload.
const PACKET_OVERHEAD: usize = 64;
/// A packet further ahead than this is taken for a stray, or a sender's restart, until others follow it.
const LARGEST_STEP: i64 = 8192;
/// A copy of a packet comes within one to two of these of the first.
const MEMORY: Duration = Duration::from_millis(500);
/// How far before a new sender's first packet to arrive others may be: a leg that lags brings many.
const EARLY_PACKETS: i64 = 30_000;

pub(crate) struct ReorderWindow {
    pub ssrc: u32,
    protection: Protection,
    pub first_heard: Instant,
    pub last_heard: Instant,
    /// The packet due; `None` until the sender is adopted, and meanwhile all are held.
    next: Option<i64>,
    highest: i64,
    held: BTreeMap<i64, (Vec<u8>, u32, Instant)>,
    held_bytes: usize,
    /// Packets before the first of these were passed too long ago for a copy to be coming.
    floors: [i64; 2],
    floors_moved: Instant,
}

impl ReorderWindow {
    pub(crate) fn new(ssrc: u32, sequence: u16, protection: Protection, now: Instant) -> ReorderWindow {
        let first = i64::from(sequence);
        ReorderWindow {
            ssrc,
            protection,
            first_heard: now,
            last_heard: now,
            next: None,
            highest: first,
            held: BTreeMap::new(),
            held_bytes: 0,
            floors: [first - EARLY_PACKETS; 2],
            floors_moved: now,
        }
    }

    /// `sequence` with its wraps counted, if it can be this sender's.
    pub(crate) fn claim(&self, ssrc: u32, sequence: u16) -> Option<i64> {
        let number = self.extend(sequence);
        (ssrc == self.ssrc && (self.floors[0]..=self.highest + LARGEST_STEP).contains(&number)).then_some(number)
    }

    /// How far `number` is from the one that this sender would send next.
    pub(crate) fn surprise(&self, number: i64) -> u64 {
        number.abs_diff(self.highest + 1)
    }

    fn extend(&self, sequence: u16) -> i64 {
        self.highest + i64::from(sequence.wrapping_sub(self.highest as u16) as i16)
    }

    pub(crate) fn packets_held(&self) -> usize {
        self.held.len()
    }

    pub(crate) fn is_full(&self) -> bool {
        self.held_bytes > HELD_BYTES
    }

    /// How many packets lie between this sender's last and `later`'s first, if it is the same sender going on.
    pub(crate) fn distance_to(&self, later: &ReorderWindow) -> Option<u64> {
        let first = self.extend(*later.held.keys().next()? as u16);
        u64::try_from(first - self.next?).ok().filter(|_| later.ssrc == self.ssrc)
    }

    pub(crate) fn push(
        &mut self,
        number: i64,
        (payload, timestamp): (&[u8], u32),
        now: Instant,
        counts: &mut Counts,
        sink: &mut impl FnMut(Output<'_>),
    ) {
        self.last_heard = now;
        if self.next.is_some_and(|next| number < next) || self.held.contains_key(&number) {
            counts.duplicates += 1;
            return;
        }
        counts.reordered += u64::from(number < self.highest);
        self.highest = self.highest.max(number);
        if self.next == Some(number) {
            sink(Output::Payload(payload, timestamp));
            self.next = Some(number + 1);
            if !self.held.is_empty() {
                self.release_from(number + 1, sink);
            }
        } else {
            self.held_bytes += payload.len() + PACKET_OVERHEAD;
            self.held.insert(number, (payload.to_vec(), timestamp, now));
        }
    }

    /// Starts giving out packets, from the earliest held.
    pub(crate) fn adopt(&mut self, sink: &mut impl FnMut(Output<'_>)) {
        let first = self.held.keys().next().copied().unwrap_or(self.highest);
        self.release_from(first, sink);
    }

    /// Whether a packet that was missing at `since` is not worth waiting for at `now`.
    pub(crate) fn is_overdue(&self, since: Instant, now: Instant) -> bool {
        let Protection { has_two_legs, has_parity } = self.protection;
        let wait = match self.held.len() < if has_parity { PARITY_OVERTAKERS } else { OVERTAKERS } {
            true => LONG_WAIT * (1 + u32::from(has_parity)),
            false if has_two_legs => LEG_WAIT,
            false => SHORT_WAIT,
        };
        now.duration_since(since) >= wait
    }

    /// Gives up on packets that are overdue at `now`; on all that are missing if `now` is `None`.
    pub(crate) fn expire(&mut self, now: Option<Instant>, counts: &mut Counts, sink: &mut impl FnMut(Output<'_>)) {
        while let (Some(next), Some((&first, &(.., arrived)))) = (self.next, self.held.first_key_value()) {
            if now.is_some_and(|now| !self.is_overdue(arrived, now)) && !self.is_full() {
                break;
            }
            let packets = (first - next) as u64;
            counts.lost += packets;
            sink(Output::Gap { packets });
            self.release_from(first, sink);
        }
        if let (Some(now), Some(next)) = (now, self.next) {
            let waited = now.duration_since(self.floors_moved);
            if waited >= MEMORY {
                self.floors = [if waited >= 2 * MEMORY { next } else { self.floors[1] }, next];
                self.floors_moved = now;
            }
        }
    }

    fn release_from(&mut self, mut next: i64, sink: &mut impl FnMut(Output<'_>)) {
        while let Some(entry) = self.held.first_entry().filter(|entry| *entry.key() == next) {
            let (payload, timestamp, _) = entry.remove();
            self.held_bytes -= payload.len() + PACKET_OVERHEAD;
            sink(Output::Payload(&payload, timestamp));
            next += 1;
        }
        self.next = Some(next);
    }
}
