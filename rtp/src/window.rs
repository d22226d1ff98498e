//! The packets of one sender, put in order.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use crate::output::{Counts, Output};
use crate::protection::Protection;

/// A missing packet is given up after this long, if at least [`MIN_LATER_PACKETS`] later ones have
/// come.
const SHORT_WAIT: Duration = Duration::from_millis(100);
const MIN_LATER_PACKETS: usize = 32;
/// A metadata feed sends so few packets that a reordered one can be many frames late.
const LONG_WAIT: Duration = Duration::from_secs(1);
/// The skew of ST 2022-7's class C, and a little.
const LEG_WAIT: Duration = Duration::from_millis(500);
/// A column's parity may come at the end of the next matrix, of 100 packets.
const MIN_LATER_PACKETS_WITH_PARITY: usize = 200;
const HELD_BYTES: usize = 64 << 20;
/// What holding a packet costs beyond its payload.
const PACKET_OVERHEAD: usize = 64;
/// A packet further ahead than this is taken for a stray, or a sender's restart, until others
/// follow it.
const LARGEST_STEP: i64 = 8192;
/// A copy of a packet comes within one to two of these of the first.
const DUPLICATE_WINDOW: Duration = Duration::from_millis(500);
/// How far before a new sender's first packet to arrive others may be: a leg that lags brings many.
const EARLY_PACKETS: i64 = 30_000;

struct HeldPacket {
    payload: Vec<u8>,
    timestamp: u32,
    arrival: Instant,
}

pub(crate) struct ReorderWindow {
    pub ssrc: u32,
    protection: Protection,
    longest_wait: Option<Duration>,
    pub first_heard: Instant,
    pub last_heard: Instant,
    /// The packet due; `None` until the sender is adopted, and meanwhile all are held.
    next: Option<i64>,
    highest: i64,
    held: BTreeMap<i64, HeldPacket>,
    held_bytes: usize,
    /// Packets before this were passed too long ago for a copy to be coming.
    floor: i64,
    /// The packet that was due when the floor last moved, and so the next floor.
    next_floor: i64,
    floor_moved: Instant,
}

impl ReorderWindow {
    pub(crate) fn new(
        ssrc: u32,
        sequence: u16,
        protection: Protection,
        longest_wait: Option<Duration>,
        now: Instant,
    ) -> ReorderWindow {
        let first = i64::from(sequence);
        ReorderWindow {
            ssrc,
            protection,
            longest_wait,
            first_heard: now,
            last_heard: now,
            next: None,
            highest: first,
            held: BTreeMap::new(),
            held_bytes: 0,
            floor: first - EARLY_PACKETS,
            next_floor: first - EARLY_PACKETS,
            floor_moved: now,
        }
    }

    /// `sequence` with its wraps counted, if it can be this sender's.
    pub(crate) fn extended_number(&self, ssrc: u32, sequence: u16) -> Option<i64> {
        let number = self.extend(sequence);
        let is_in_range = (self.floor..=self.highest + LARGEST_STEP).contains(&number);
        if ssrc == self.ssrc && is_in_range {
            Some(number)
        } else {
            None
        }
    }

    /// How far `number` is from the one that this sender would send next.
    pub(crate) fn distance_from_expected(&self, number: i64) -> u64 {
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

    /// How many packets lie between this sender's last and `later`'s first, if it is the same
    /// sender going on.
    pub(crate) fn distance_to(&self, later: &ReorderWindow) -> Option<u64> {
        if later.ssrc != self.ssrc {
            return None;
        }
        let first = self.extend(*later.held.keys().next()? as u16);
        u64::try_from(first - self.next?).ok()
    }

    pub(crate) fn push(
        &mut self,
        number: i64,
        payload: &[u8],
        timestamp: u32,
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
            let packet = HeldPacket {
                payload: payload.to_vec(),
                timestamp,
                arrival: now,
            };
            self.held.insert(number, packet);
        }
    }

    /// Starts giving out packets, from the earliest held.
    pub(crate) fn adopt(&mut self, sink: &mut impl FnMut(Output<'_>)) {
        let first = self.held.keys().next().copied().unwrap_or(self.highest);
        self.release_from(first, sink);
    }

    /// Whether a packet that was missing at `since` is not worth waiting for at `now`.
    pub(crate) fn is_overdue(&self, since: Instant, now: Instant) -> bool {
        let Protection {
            has_two_legs,
            has_parity,
        } = self.protection;
        let min_later_packets = if has_parity {
            MIN_LATER_PACKETS_WITH_PARITY
        } else {
            MIN_LATER_PACKETS
        };
        let wait = if self.held.len() < min_later_packets {
            LONG_WAIT * (1 + u32::from(has_parity))
        } else if has_two_legs {
            LEG_WAIT
        } else {
            SHORT_WAIT
        };
        now.duration_since(since) >= wait.min(self.longest_wait.unwrap_or(wait))
    }

    /// Gives up on packets that are overdue at `now`; on all that are missing if `now` is `None`.
    pub(crate) fn expire(
        &mut self,
        now: Option<Instant>,
        counts: &mut Counts,
        sink: &mut impl FnMut(Output<'_>),
    ) {
        while let Some(next) = self.next
            && let Some((&first, packet)) = self.held.first_key_value()
        {
            if now.is_some_and(|now| !self.is_overdue(packet.arrival, now)) && !self.is_full() {
                break;
            }
            let packets = (first - next) as u64;
            counts.lost += packets;
            sink(Output::Gap { packets });
            self.release_from(first, sink);
        }
        if let Some(now) = now {
            self.raise_floor(now);
        }
    }

    fn raise_floor(&mut self, now: Instant) {
        let Some(next) = self.next else {
            return;
        };
        let waited = now.duration_since(self.floor_moved);
        if waited < DUPLICATE_WINDOW {
            return;
        }
        self.floor = if waited >= 2 * DUPLICATE_WINDOW {
            next
        } else {
            self.next_floor
        };
        self.next_floor = next;
        self.floor_moved = now;
    }

    fn release_from(&mut self, mut next: i64, sink: &mut impl FnMut(Output<'_>)) {
        while let Some(entry) = self.held.first_entry()
            && *entry.key() == next
        {
            let packet = entry.remove();
            self.held_bytes -= packet.payload.len() + PACKET_OVERHEAD;
            sink(Output::Payload(&packet.payload, packet.timestamp));
            next += 1;
        }
        self.next = Some(next);
    }
}
