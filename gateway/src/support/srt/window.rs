//! What a receiver has acknowledged, and has room for. `rsrt` would rather drop a packet than wait.

use std::time::{Duration, Instant};

use super::packet::{self, BUFFER_PACKETS, distance};

/// libsrt's buffer, which is assumed until the receiver states its own.
const USUAL_ROOM: u32 = 8192;
/// Room that is left for packets that are on their way to `rsrt` when an ACK narrows the window.
const SPARE_ROOM: u32 = 128;
/// Beyond a round trip, how long an ACK may take.
const ACK_DELAY: Duration = Duration::from_millis(50);

/// Packets are counted from the connection's first.
pub(super) struct SendWindow {
    first_sequence: u32,
    flow_window: u32,
    submitted: i64,
    transmitted: i64,
    acknowledged: i64,
    /// The first packet for which there is no room.
    limit: i64,
    /// The packet after the last that a NAK has named.
    loss_horizon: i64,
    pub lost: u64,
    pub round_trip: Duration,
    newest: Vec<u8>,
    newest_sent: Instant,
}

impl SendWindow {
    pub(super) fn new(first_sequence: u32, flow_window: u32, now: Instant) -> SendWindow {
        let mut window = SendWindow {
            first_sequence,
            flow_window: flow_window.min(BUFFER_PACKETS as u32),
            submitted: 0,
            transmitted: 0,
            acknowledged: 0,
            limit: 0,
            loss_horizon: 0,
            lost: 0,
            round_trip: Duration::ZERO,
            newest: Vec::new(),
            newest_sent: now,
        };
        window.set_room(USUAL_ROOM);
        window
    }

    fn count_of(&self, sequence: u32) -> i64 {
        let origin = self.first_sequence.wrapping_add(self.acknowledged as u32);
        self.acknowledged + distance(origin, sequence)
    }

    fn set_room(&mut self, free_packets: u32) {
        let room = free_packets.min(self.flow_window);
        self.limit = self.acknowledged + i64::from(room - SPARE_ROOM.min(room / 2));
    }

    fn is_ack_overdue(&self, now: Instant) -> bool {
        now.saturating_duration_since(self.newest_sent) > self.round_trip + ACK_DELAY
    }

    pub(super) fn is_all_acknowledged(&self) -> bool {
        self.acknowledged == self.submitted
    }

    /// A receiver that was full tells of new room only when a packet comes, so one is risked.
    pub(super) fn has_room(&self, now: Instant) -> bool {
        self.submitted < self.limit || (self.is_all_acknowledged() && self.is_ack_overdue(now))
    }

    pub(super) fn note_submitted(&mut self) {
        self.submitted += 1;
    }

    pub(super) fn note_transmitted(&mut self, sequence: u32, datagram: &[u8], now: Instant) {
        let count = self.count_of(sequence);
        if count >= self.transmitted {
            self.transmitted = count + 1;
            datagram.clone_into(&mut self.newest);
            self.newest_sent = now;
        }
    }

    pub(super) fn note_ack(&mut self, sequence: u32, free_packets: Option<u32>) {
        let count = self.count_of(sequence);
        if !(self.acknowledged..=self.submitted).contains(&count) {
            return;
        }
        self.acknowledged = count;
        if let Some(free_packets) = free_packets {
            self.set_room(free_packets);
        }
    }

    pub(super) fn note_nak(&mut self, list: &[u8]) {
        for (first, last) in packet::losses(list) {
            let start = self.count_of(first).max(self.loss_horizon);
            let end = (self.count_of(last) + 1).min(self.transmitted);
            if start < end {
                self.lost += (end - start) as u64;
                self.loss_horizon = end;
            }
        }
    }

    /// The packet to send again, if one is due. A receiver misses a packet only when a later one
    /// comes, so it would never ask for the last before a pause.
    pub(super) fn repeat(&mut self, now: Instant) -> Option<&[u8]> {
        if self.acknowledged >= self.transmitted || !self.is_ack_overdue(now) {
            return None;
        }
        self.newest_sent = now;
        packet::mark_retransmitted(&mut self.newest);
        Some(&self.newest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_receiver_holds_the_sender_up_but_not_for_ever() {
        let start = Instant::now();
        let later = start + 2 * ACK_DELAY;
        let mut window = SendWindow::new(0x7fff_fff0, 64, start);
        let mut sent = 0;
        while window.has_room(start) {
            window.note_submitted();
            window.note_transmitted((0x7fff_fff0 + sent) & 0x7fff_ffff, &[0; 20], start);
            sent += 1;
        }
        assert_eq!(sent, 32);
        window.note_ack(17, Some(64));
        assert!(!window.has_room(later), "that packet was never sent");
        assert!(window.repeat(start).is_none());
        assert!(window.repeat(later).is_some());

        let nak = [0xffff_fffe_u32, 1, 5].map(u32::to_be_bytes).concat();
        window.note_nak(&nak);
        window.note_nak(&nak);
        assert_eq!(window.lost, 5);

        window.note_ack(16, Some(0));
        assert!(!window.has_room(later));
        assert!(window.has_room(later + 2 * ACK_DELAY));
        assert!(window.repeat(later + 2 * ACK_DELAY).is_none());
    }
}
