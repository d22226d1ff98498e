//! The receiving end of a connection in live mode (draft-sharabayko-srt, 4.5 to 4.10). It has no
//! socket and no clock: packets and the time go in, and replies and the stream come out.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::clock::SenderClock;
use super::keys::Keys;
use super::packet::{
    self, BUFFER_PACKETS, CONCLUSION, Control, DataPacket, Handshake, LARGEST_PAYLOAD, Packet,
};
use super::reorder::{Admission, Held, Piece, ReorderBuffer};

const ACK_EVERY: Duration = Duration::from_millis(10);
const KEEP_ALIVE_EVERY: Duration = Duration::from_secs(1);
const SHORTEST_NAK_PAUSE: Duration = Duration::from_millis(20);
/// It is assumed until one has been measured.
const USUAL_ROUND_TRIP: Duration = Duration::from_millis(100);
/// Five seconds' worth.
const ACKS_KEPT: usize = 512;
const NAKS_AT_ONCE: usize = 8;
/// The headers of IPv6, UDP and SRT.
const OVERHEAD_BYTES: usize = 64;
/// A long latency has `BUFFER_PACKETS` for each second, up to this many.
const BUFFERED_SECONDS: u64 = 8;

struct SentAck {
    number: u32,
    sent_at: Instant,
    /// The sequence number and the room that it stated.
    content: (u32, u32),
}

pub(super) struct Receiver {
    peer_id: u32,
    latency: Duration,
    began: Instant,
    runs_in_a_nak: usize,
    buffer: ReorderBuffer,
    clock: SenderClock,
    keys: Option<Keys>,
    /// Our answer to a caller's conclusion, and whether it has asked again.
    handshake_reply: Option<Vec<u8>>,
    is_reply_owed: bool,
    /// Key material that has been taken, and is yet to be confirmed.
    new_keys: Option<Vec<u8>>,
    ack_number: u32,
    next_ack: Instant,
    unanswered_acks: VecDeque<SentAck>,
    /// The content of the last ACK that the sender has answered.
    confirmed: (u32, u32),
    /// The smoothed round trip, and its variance.
    measured: Option<(Duration, Duration)>,
    last_sent: Instant,
    is_overrun: bool,
    received: u64,
    retransmitted: u64,
    belated: u64,
    undecrypted: u64,
}

impl Receiver {
    /// `conclusion` is the sender's, and has just come.
    pub(super) fn new(
        conclusion: Handshake<'_>,
        handshake_reply: Option<Vec<u8>>,
        mut keys: Option<Keys>,
        latency: Duration,
        now: Instant,
    ) -> Receiver {
        if let (Some(keys), Some(material)) = (&mut keys, conclusion.key_material()) {
            keys.install(material);
        }
        let seconds = (latency.as_secs() + 1).min(BUFFERED_SECONDS);
        let capacity = BUFFER_PACKETS * seconds as usize;
        let buffer = ReorderBuffer::new(conclusion.first_sequence(), capacity);
        let nak_bytes = (conclusion.mtu() as usize).saturating_sub(OVERHEAD_BYTES);
        Receiver {
            peer_id: conclusion.socket_id(),
            latency,
            began: now,
            // A run takes at most two words.
            runs_in_a_nak: nak_bytes.clamp(8, 1024) / 8,
            confirmed: buffer.acknowledgement(),
            buffer,
            clock: SenderClock::new(conclusion.timestamp(), now),
            keys,
            handshake_reply,
            is_reply_owed: false,
            new_keys: None,
            ack_number: 0,
            next_ack: now,
            unanswered_acks: VecDeque::new(),
            measured: None,
            last_sent: now,
            is_overrun: false,
            received: 0,
            retransmitted: 0,
            belated: 0,
            undecrypted: 0,
        }
    }

    pub(super) fn has_data(&self) -> bool {
        self.received > 0
    }

    pub(super) fn is_empty(&self) -> bool {
        self.buffer.is_empty()
    }

    /// Whether the sender is so far ahead that no packet of its will fit again.
    pub(super) fn is_overrun(&self) -> bool {
        self.is_overrun
    }

    pub(super) fn take(&mut self, packet: &Packet<'_>, now: Instant) {
        match *packet {
            Packet::Data(ref data) if data.payload.len() <= LARGEST_PAYLOAD => {
                self.take_data(data, now);
            }
            Packet::AckAck { number, timestamp } => {
                self.clock.observe(timestamp, now);
                self.take_ack_ack(number, now);
            }
            Packet::KeepAlive { timestamp } => self.clock.observe(timestamp, now),
            Packet::DropRequest { first, last } => self.buffer.abandon(first, last),
            Packet::KeyMaterial(material) => {
                if let Some(keys) = &mut self.keys
                    && keys.install(material).is_some()
                {
                    self.new_keys = Some(material.into());
                }
            }
            Packet::Handshake(handshake) => self.is_reply_owed |= handshake.step() == CONCLUSION,
            _ => {}
        }
    }

    fn take_data(&mut self, data: &DataPacket<'_>, now: Instant) {
        self.received += 1;
        if data.is_retransmitted {
            self.retransmitted += 1;
        } else {
            self.clock.observe(data.timestamp, now);
        }
        let payload = match &self.keys {
            Some(keys) => keys.decrypt(data),
            None if data.key == 0 => Some(data.payload.to_vec()),
            None => None,
        };
        let is_undecrypted = payload.is_none();
        let due = self.clock.due(data.timestamp, self.latency, now);
        match self
            .buffer
            .insert(data.sequence, Held { due, payload }, now)
        {
            Admission::Held => self.undecrypted += u64::from(is_undecrypted),
            Admission::Duplicate => {}
            Admission::Belated => self.belated += 1,
            Admission::NoRoom => self.is_overrun |= self.buffer.is_empty(),
        }
    }

    fn take_ack_ack(&mut self, number: u32, now: Instant) {
        let acks = &mut self.unanswered_acks;
        let Some(place) = acks.iter().position(|ack| ack.number == number) else {
            return;
        };
        let sample = now.saturating_duration_since(acks[place].sent_at);
        self.confirmed = acks[place].content;
        acks.drain(..=place);
        self.measured = Some(match self.measured {
            Some((mean, variance)) => (
                (7 * mean + sample) / 8,
                (3 * variance + mean.abs_diff(sample)) / 4,
            ),
            None => (sample, sample / 2),
        });
    }

    /// The datagrams to send now. It is called every few milliseconds.
    pub(super) fn replies(&mut self, now: Instant) -> Vec<Vec<u8>> {
        let timestamp = now.saturating_duration_since(self.began).as_micros() as u32;
        let mut datagrams = Vec::new();
        if std::mem::take(&mut self.is_reply_owed)
            && let Some(mut reply) = self.handshake_reply.clone()
        {
            packet::set_timestamp(&mut reply, timestamp);
            datagrams.push(reply);
        }
        let assumed = (USUAL_ROUND_TRIP, USUAL_ROUND_TRIP / 2);
        let (round_trip, variance) = self.measured.unwrap_or(assumed);
        let pause = ((round_trip + 4 * variance) / 2).max(SHORTEST_NAK_PAUSE);
        let limit = NAKS_AT_ONCE * self.runs_in_a_nak;
        let runs = self.buffer.requests(now, pause, limit);
        let mut controls: Vec<_> = runs.chunks(self.runs_in_a_nak).map(Control::Nak).collect();
        controls.extend(self.acknowledge(round_trip, variance, now));
        let new_keys = self.new_keys.take();
        controls.extend(new_keys.as_deref().map(Control::KeyResponse));
        if controls.is_empty() && now >= self.last_sent + KEEP_ALIVE_EVERY {
            controls.push(Control::KeepAlive);
        }
        for control in controls {
            datagrams.push(control.to_datagram(timestamp, self.peer_id));
            self.last_sent = now;
        }
        datagrams
    }

    /// An ACK is due for as long as the sender is not known to have the news.
    fn acknowledge(
        &mut self,
        round_trip: Duration,
        variance: Duration,
        now: Instant,
    ) -> Option<Control<'static>> {
        let content = self.buffer.acknowledgement();
        if now < self.next_ack || content == self.confirmed {
            return None;
        }
        self.next_ack = now + ACK_EVERY;
        // It has 31 bits, and 0 would ask for no answer.
        self.ack_number = self.ack_number % i32::MAX as u32 + 1;
        if self.unanswered_acks.len() == ACKS_KEPT {
            self.unanswered_acks.pop_front();
        }
        self.unanswered_acks.push_back(SentAck {
            number: self.ack_number,
            sent_at: now,
            content,
        });
        let (sequence, free_packets) = content;
        Some(Control::Ack {
            number: self.ack_number,
            sequence,
            round_trip,
            variance,
            free_packets,
        })
    }

    pub(super) fn deliver(&mut self, now: Instant) -> Vec<Piece> {
        self.buffer.release(|due| due <= now)
    }

    pub(super) fn deliver_all(&mut self) -> Vec<Piece> {
        self.buffer.release(|_| true)
    }

    /// Zero until it has been measured.
    pub(super) fn round_trip(&self) -> Duration {
        self.measured.unwrap_or_default().0
    }

    pub(super) fn packet_counts(&self) -> Vec<(&'static str, u64)> {
        vec![
            ("received", self.received),
            ("lost", self.buffer.lost),
            ("retransmitted", self.retransmitted),
            ("dropped", self.buffer.dropped),
            ("belated", self.belated),
            ("undecrypted", self.undecrypted),
        ]
    }
}
