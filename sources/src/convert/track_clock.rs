//! Finds the places of one track's packets among the pictures.

use std::collections::VecDeque;

use super::time_base::{MappedTime, SECOND, TimeBase};
use crate::packet::{Packet, Time};

/// A track that stays far from the pictures for this long has a clock of its own.
const ASTRAY_FOR: Time = 3 * SECOND / 2;
const MAX_WAITING_PACKETS: usize = 4096;
const MAX_WAITING_BYTES: usize = 16 << 20;

/// A packet whose time is now on the pictures' line, or is not known.
pub(super) struct PlacedPacket {
    pub packet: Packet,
    /// Whether it does not follow on from the track's last.
    pub has_jumped: bool,
    /// Whether it has been placed by its arrival, as the track's later packets will be.
    pub is_shifted: bool,
}

/// A packet that fits no epoch waits, since the pictures may be about to jump too.
#[derive(Default)]
pub(super) struct TrackClock {
    waiting: VecDeque<Packet>,
    waiting_bytes: usize,
    /// The pictures' time when the first began to wait.
    waiting_since: Option<Time>,
    shift: Time,
    last: Option<Time>,
}

impl TrackClock {
    pub(super) fn push(&mut self, packet: Packet) {
        self.waiting_bytes += packet.data.len();
        self.waiting.push_back(packet);
        while self.waiting.len() > MAX_WAITING_PACKETS || self.waiting_bytes > MAX_WAITING_BYTES {
            self.pop_front();
        }
    }

    pub(super) fn pop(&mut self, base: &TimeBase) -> Option<PlacedPacket> {
        let now = base.now()?;
        let first = self.waiting.front()?;
        let mut mapped = self.place(first, base);
        let mut is_shifted = false;
        if first.time.is_some() && mapped.is_none() {
            let newest = self.waiting.back()?;
            // One wild time stamp shows itself when the next fit again.
            let was_wild = self.place(newest, base).is_some();
            if !was_wild {
                let stated = newest.time?;
                if !self.has_waited(now) {
                    return None;
                }
                self.shift = base.shift_for(stated)?;
                is_shifted = true;
                mapped = self.place(self.waiting.front()?, base);
            }
        }
        self.waiting_since = None;
        let mut packet = self.pop_front()?;
        packet.time = mapped.map(|mapped| mapped.time);
        self.last = packet.time.or(self.last);
        Some(PlacedPacket {
            packet,
            has_jumped: mapped.is_some_and(|mapped| mapped.has_jumped),
            is_shifted,
        })
    }

    fn has_waited(&mut self, now: Time) -> bool {
        let waited = now - *self.waiting_since.get_or_insert(now);
        if waited.abs() > 10 * ASTRAY_FOR {
            // The pictures have jumped meanwhile, but not to this track's time.
            self.waiting_since = Some(now);
            return false;
        }
        waited > ASTRAY_FOR
    }

    fn place(&self, packet: &Packet, base: &TimeBase) -> Option<MappedTime> {
        let stated = packet.time?;
        let shifted = || base.follow(stated.saturating_add(self.shift), self.last);
        base.follow(stated, self.last).or_else(shifted)
    }

    fn pop_front(&mut self) -> Option<Packet> {
        let packet = self.waiting.pop_front()?;
        self.waiting_bytes -= packet.data.len();
        Some(packet)
    }
}
