//! One connection: passes its datagrams between the peer and `rsrt`, and its stream between `rsrt`
//! and the link's mailbox.

use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use futures_util::FutureExt;
use rsrt::{CloseReason, SrtError, SrtSocket};

use super::engine::{Engine, STEPS_TO_ANSWER, send_all, send_in_runs};
use super::gaps::{GapFinder, Piece};
use super::mailbox::{Direction, Mailbox, SrtEvent, SrtStatistics};
use super::packet::{self, Handshake, Packet};
use super::window::SendWindow;
use crate::support::sys::DatagramBatch;

/// Packets that are submitted for one step of the engine. Any socket's buffer takes this many.
const BURST: usize = 48;
const COUNT_EVERY: Duration = Duration::from_millis(250);
const MUTE_AFTER: Duration = Duration::from_secs(5);
/// Nothing acknowledges a shutdown.
const SHUTDOWN_COPIES: usize = 3;
/// Beyond the latency, how long the last packets of a peer that has left are given to come out.
const PLAY_OUT_MARGIN: Duration = Duration::from_millis(250);

/// What a handshake has settled.
pub(super) struct Established {
    pub socket: SrtSocket,
    /// It is connected to `socket`, to which it stands for the peer.
    pub bridge: UdpSocket,
    pub peer: SocketAddr,
    pub own_id: u32,
}

pub(super) struct Session {
    pub mailbox: Arc<Mailbox>,
    pub peer: SocketAddr,
    pub last_heard: Instant,
    socket: SrtSocket,
    bridge: UdpSocket,
    own_id: u32,
    peer_id: u32,
    latency: Duration,
    gaps: GapFinder,
    window: SendWindow,
    began: Instant,
    has_data: bool,
    is_mute_reported: bool,
    /// When the peer said that it was closing.
    left_at: Option<Instant>,
    has_ended: bool,
    /// `rsrt`'s count of skipped packets, as last read.
    skipped: u64,
    /// The packets in all gaps so far.
    missing: u64,
    counted: Vec<u64>,
    counted_at: Instant,
}

impl Session {
    /// `conclusion` is the peer's.
    pub(super) fn begin(
        mailbox: Arc<Mailbox>,
        established: Established,
        conclusion: Handshake<'_>,
    ) -> Session {
        let now = Instant::now();
        let Established {
            socket,
            bridge,
            peer,
            own_id,
        } = established;
        let latency = match mailbox.direction {
            Direction::Receive => Duration::from_micros(socket.stats().rcv_latency_us),
            Direction::Send => {
                let asked = conclusion.receiving_latency().unwrap_or_default();
                asked.max(mailbox.options.peer_latency)
            }
        };
        let mut state = mailbox.state.lock();
        state.connections += 1;
        state.connection = Some(state.connections);
        state.latency = latency;
        state.acknowledged_at = Some(now);
        drop(state);
        mailbox.post(SrtEvent::Connected { peer, latency });
        let first_sequence = conclusion.first_sequence();
        let mut session = Session {
            mailbox,
            peer,
            last_heard: now,
            socket,
            bridge,
            own_id,
            peer_id: conclusion.socket_id(),
            latency,
            gaps: GapFinder::new(first_sequence),
            window: SendWindow::new(first_sequence, conclusion.flow_window(), now),
            began: now,
            has_data: false,
            is_mute_reported: false,
            left_at: None,
            has_ended: false,
            skipped: 0,
            missing: 0,
            counted: Vec::new(),
            counted_at: now,
        };
        session.report_statistics();
        session
    }

    pub(super) fn has_ended(&self) -> bool {
        self.has_ended
    }

    pub(super) fn has_left(&self) -> bool {
        self.left_at.is_some()
    }

    /// For how long a peer that should be sending has never done so.
    pub(super) fn mute_for(&self) -> Option<Duration> {
        if self.mailbox.direction == Direction::Receive && !self.has_data {
            Some(self.began.elapsed())
        } else {
            None
        }
    }

    /// A caller that has missed our answer repeats its handshake, still addressed to nobody.
    pub(super) fn owns(&self, sender: SocketAddr, destination: u32, packet: &Packet<'_>) -> bool {
        let is_addressed = match packet {
            Packet::Handshake(handshake) if destination == 0 => {
                handshake.socket_id() == self.peer_id
            }
            _ => destination == self.own_id,
        };
        is_addressed && sender == self.peer
    }

    /// Notes a packet from the peer, and says whether `rsrt` is to have it.
    pub(super) fn admit(&mut self, packet: &Packet<'_>, now: Instant) -> bool {
        self.last_heard = now;
        match *packet {
            Packet::Data { .. } if self.mailbox.direction == Direction::Send => return false,
            Packet::Data { sequence } => {
                self.has_data = true;
                self.gaps.note(sequence);
            }
            Packet::Ack {
                sequence,
                round_trip,
                free_packets,
            } => {
                self.window.note_ack(sequence, free_packets);
                self.window.round_trip = round_trip.unwrap_or(self.window.round_trip);
            }
            Packet::Nak(list) => self.window.note_nak(list),
            // `rsrt` would deliver all that it holds at once, before its time.
            Packet::Shutdown => {
                self.left_at.get_or_insert(now);
                return false;
            }
            Packet::Handshake(_) | Packet::Other => {}
        }
        true
    }

    pub(super) fn forward(&self, datagrams: &[&[u8]]) {
        send_in_runs(&self.bridge, datagrams);
    }

    /// Gives `rsrt` a burst of what the owner has written. Says whether more could follow at once.
    pub(super) fn submit(&mut self) -> bool {
        if self.mailbox.direction != Direction::Send {
            return false;
        }
        let now = Instant::now();
        let mut state = self.mailbox.state.lock();
        let mut submitted = 0;
        while submitted < BURST
            && self.window.has_room(now)
            && let Some(mut payload) = state.outgoing.pop_front()
        {
            match self.socket.send(&payload).now_or_never() {
                Some(Ok(())) => self.window.note_submitted(),
                // The peer has asked for smaller packets.
                Some(Err(SrtError::PayloadTooLarge(length))) if length > 1 => {
                    state.outgoing.push_front(payload.split_off(length / 2));
                    state.outgoing.push_front(payload);
                }
                _ => {
                    state.outgoing.push_front(payload);
                    break;
                }
            }
            submitted += 1;
        }
        if state.outgoing.is_empty() && self.window.is_all_acknowledged() {
            state.acknowledged_at.get_or_insert(now);
        }
        self.mailbox.changed.notify_all();
        submitted == BURST
    }

    /// Sends the peer what `rsrt` has for it.
    pub(super) fn transmit(&mut self, port: &UdpSocket, batch: &mut DatagramBatch) {
        let now = Instant::now();
        let mut has_more = true;
        while has_more && let Ok(is_full) = batch.receive(self.bridge.as_fd()) {
            has_more = is_full;
            let datagrams: Vec<_> = batch.datagrams().map(|(_, bytes)| bytes).collect();
            for datagram in &datagrams {
                if let Some((_, Packet::Data { sequence })) = packet::parse(datagram) {
                    self.window.note_transmitted(sequence, datagram, now);
                }
            }
            if !self.has_left() {
                send_all(port, Some(self.peer), &datagrams);
            }
        }
        if let Some(datagram) = self.window.repeat(now) {
            send_all(port, Some(self.peer), &[datagram]);
        }
    }

    /// Hands over what is due, and ends the session if it is over.
    pub(super) fn settle(&mut self, engine: &Engine, port: &UdpSocket) {
        let peer = self.peer;
        if let Some(ending) = self.deliver() {
            let cause = match ending {
                Some(SrtError::Closed(CloseReason::PeerIdle)) => "it has fallen silent",
                Some(SrtError::Closed(CloseReason::SequenceDiscrepancy)) => "too much was lost",
                _ => "it does not keep to the protocol",
            };
            self.announce_end(format!("the connection with {peer} failed: {cause}"), true);
        } else if let Some(left_at) = self.left_at
            && (self.gaps.outstanding() == 0 || left_at.elapsed() > self.latency + PLAY_OUT_MARGIN)
        {
            self.end(engine, port, "");
        } else if self.counted_at.elapsed() >= COUNT_EVERY {
            self.report_statistics();
            if self.mute_for() > Some(MUTE_AFTER) && !self.is_mute_reported {
                self.is_mute_reported = true;
                let text = format!("{peer} is connected but sends nothing; has it a picture?");
                self.mailbox.warn("srt_mute", text);
            }
        }
    }

    /// Hands over all that is held, and closes. `reason` is logged unless the peer had left.
    pub(super) fn end(&mut self, engine: &Engine, port: &UdpSocket, reason: &str) {
        // Told that the peer has closed, `rsrt` gives up its buffer. Its own `close` would lose it.
        self.forward(&[&packet::shutdown(self.own_id)]);
        for _ in 0..STEPS_TO_ANSWER {
            engine.step();
            if self.deliver().is_some() {
                break;
            }
        }
        let peer = self.peer;
        let text = if self.has_left() {
            format!("{peer} has closed its connection")
        } else {
            let shutdown = packet::shutdown(self.peer_id);
            send_all(port, Some(peer), &[&shutdown[..]; SHUTDOWN_COPIES]);
            format!("the connection with {peer} is closed: {reason}")
        };
        self.announce_end(text, false);
    }

    /// `Some` means that `rsrt` has closed, and holds the error if there was one.
    fn deliver(&mut self) -> Option<Option<SrtError>> {
        let mut payloads: Vec<Bytes> = Vec::new();
        let ending = loop {
            match self.socket.recv().now_or_never() {
                Some(Ok(Some(payload))) => payloads.push(payload),
                Some(outcome) => break Some(outcome.err()),
                None => break None,
            }
        };
        let total = self.socket.stats().pkts_recv_dropped;
        // The count stands still once it has closed, while it empties its buffer.
        let skipped = match ending {
            Some(_) => self.gaps.outstanding().saturating_sub(payloads.len()),
            None => total.saturating_sub(self.skipped) as usize,
        };
        self.skipped = total;
        let arrival = SystemTime::now();
        let mut run: Vec<Bytes> = Vec::new();
        for piece in self.gaps.place(payloads, skipped) {
            match piece {
                Piece::Payload(payload) => run.push(payload),
                Piece::Gap(packets) => {
                    self.post_run(&mut run, arrival);
                    self.missing += packets as u64;
                    self.mailbox.post(SrtEvent::Gap(packets));
                }
            }
        }
        self.post_run(&mut run, arrival);
        ending
    }

    fn post_run(&self, run: &mut Vec<Bytes>, arrival: SystemTime) {
        if !run.is_empty() {
            let bytes = std::mem::take(run).concat();
            self.mailbox.post(SrtEvent::Data { bytes, arrival });
        }
    }

    fn announce_end(&mut self, text: String, is_fault: bool) {
        self.has_ended = true;
        self.report_statistics();
        self.mailbox.post(SrtEvent::Closed { text, is_fault });
        let mut state = self.mailbox.state.lock();
        state.connection = None;
        state.outgoing.clear();
        self.mailbox.changed.notify_all();
    }

    fn report_statistics(&mut self) {
        let stats = self.socket.stats();
        let mut packets = match self.mailbox.direction {
            Direction::Receive => vec![
                ("received", stats.pkts_recv),
                ("lost", stats.pkts_recv_lost),
                ("retransmitted", stats.pkts_recv_retransmitted),
                ("dropped", self.missing),
                ("belated", stats.pkts_recv_belated),
                ("undecrypted", stats.undecrypted_pkts),
            ],
            Direction::Send => vec![
                ("sent", stats.pkts_sent),
                ("lost", self.window.lost),
                ("retransmitted", stats.pkts_retransmitted),
                ("dropped", stats.pkts_send_dropped),
            ],
        };
        self.counted.resize(packets.len(), 0);
        for ((_, count), counted) in packets.iter_mut().zip(&mut self.counted) {
            let total = *count;
            *count = total.saturating_sub(*counted);
            *counted = total;
        }
        // Only a receiver measures it, and tells the sender.
        let round_trip = if stats.rtt_sampled {
            Duration::from_micros(stats.rtt_us.into())
        } else {
            self.window.round_trip
        };
        self.counted_at = Instant::now();
        self.mailbox.post(SrtEvent::Statistics(SrtStatistics {
            is_connected: !self.has_ended,
            round_trip,
            latency: self.latency,
            packets,
        }));
    }
}
