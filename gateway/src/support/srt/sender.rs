//! The sending end of a connection, which `rsrt` runs.

use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use rsrt::{SrtError, SrtSocket};

use super::engine::{Engine, STEPS_TO_ANSWER, send_all};
use super::mailbox::Mailbox;
use super::packet::{self, Control, Handshake, Packet};
use super::window::SendWindow;
use crate::support::sys::DatagramBatch;

/// Packets that are submitted for one step of the engine. Any socket's buffer takes this many.
const BURST: usize = 48;

pub(super) struct Sender {
    socket: SrtSocket,
    /// It is connected to `socket`, to which it stands for the peer.
    bridge: UdpSocket,
    window: SendWindow,
}

impl Sender {
    /// `conclusion` is the peer's.
    pub(super) fn new(
        socket: SrtSocket,
        bridge: UdpSocket,
        conclusion: Handshake<'_>,
        now: Instant,
    ) -> Sender {
        Sender {
            socket,
            bridge,
            window: SendWindow::new(conclusion.first_sequence(), conclusion.flow_window(), now),
        }
    }

    /// `packet` is what the peer's `datagram` holds.
    pub(super) fn take(&mut self, packet: &Packet<'_>, datagram: &[u8]) {
        match *packet {
            Packet::Data(_) => return,
            Packet::Ack {
                sequence,
                round_trip,
                free_packets,
            } => {
                self.window.note_ack(sequence, free_packets);
                self.window.round_trip = round_trip.unwrap_or(self.window.round_trip);
            }
            Packet::Nak(list) => self.window.note_nak(list),
            _ => {}
        }
        send_all(&self.bridge, None, &[datagram]);
    }

    /// Gives `rsrt` a burst of what the owner has written. Says whether more could follow at once.
    pub(super) fn submit(&mut self, mailbox: &Mailbox) -> bool {
        let now = Instant::now();
        let mut state = mailbox.state.lock();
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
        mailbox.changed.notify_all();
        submitted == BURST
    }

    /// Sends the peer what `rsrt` has for it.
    pub(super) fn transmit(
        &mut self,
        port: &UdpSocket,
        peer: SocketAddr,
        batch: &mut DatagramBatch,
    ) {
        let now = Instant::now();
        let mut has_more = true;
        while has_more && let Ok(is_full) = batch.receive(self.bridge.as_fd()) {
            has_more = is_full;
            let datagrams: Vec<_> = batch.datagrams().map(|(_, bytes)| bytes).collect();
            for datagram in &datagrams {
                if let Some((_, Packet::Data(data))) = packet::parse(datagram) {
                    self.window.note_transmitted(data.sequence, datagram, now);
                }
            }
            send_all(port, Some(peer), &datagrams);
        }
        if let Some(datagram) = self.window.repeat(now) {
            send_all(port, Some(peer), &[datagram]);
        }
    }

    /// Whether `rsrt` has closed. It is given no data, so nothing else ends a wait for some.
    pub(super) fn has_failed(&mut self) -> bool {
        self.socket.recv().now_or_never().is_some()
    }

    /// Has `rsrt` let go of the connection, by telling it that the peer has left.
    pub(super) fn close(&mut self, engine: &Engine, own_id: u32) {
        let shutdown = Control::Shutdown.to_datagram(0, own_id);
        send_all(&self.bridge, None, &[&shutdown]);
        for _ in 0..STEPS_TO_ANSWER {
            engine.step();
        }
    }

    /// The receiver measures it, and tells us.
    pub(super) fn round_trip(&self) -> Duration {
        self.window.round_trip
    }

    pub(super) fn packet_counts(&self) -> Vec<(&'static str, u64)> {
        let stats = self.socket.stats();
        vec![
            ("sent", stats.pkts_sent),
            ("lost", self.window.lost),
            ("retransmitted", stats.pkts_retransmitted),
            ("dropped", stats.pkts_send_dropped),
        ]
    }
}
