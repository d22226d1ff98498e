//! One connection, between its peer and its link's mailbox.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use rsrt::SrtSocket;

use super::engine::{Engine, send_all};
use super::keys::Keys;
use super::mailbox::{Direction, Mailbox, SrtEvent, SrtStatistics};
use super::packet::{Control, Handshake, Packet};
use super::receiver::Receiver;
use super::reorder::Piece;
use super::sender::Sender;
use crate::support::sys::DatagramBatch;

const COUNT_EVERY: Duration = Duration::from_millis(250);
const MUTE_AFTER: Duration = Duration::from_secs(5);
const SILENT_AFTER: Duration = Duration::from_secs(5);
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
    /// Our answer, if the peer is the caller.
    pub reply: Option<Vec<u8>>,
}

/// What this end does.
enum End {
    Receiver(Box<Receiver>),
    Sender(Box<Sender>),
}

pub(super) struct Session {
    pub mailbox: Arc<Mailbox>,
    pub peer: SocketAddr,
    pub last_heard: Instant,
    end: End,
    own_id: u32,
    peer_id: u32,
    latency: Duration,
    began: Instant,
    is_mute_reported: bool,
    /// When the peer said that it was closing.
    left_at: Option<Instant>,
    has_ended: bool,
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
            reply,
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
        let end = match mailbox.direction {
            Direction::Receive => {
                let passphrase = mailbox.options.passphrase.as_ref();
                let keys = passphrase.map(|passphrase| Keys::new(passphrase));
                let receiver = Receiver::new(conclusion, reply, keys, latency, now);
                End::Receiver(Box::new(receiver))
            }
            Direction::Send => End::Sender(Box::new(Sender::new(socket, bridge, conclusion, now))),
        };
        let mut session = Session {
            mailbox,
            peer,
            last_heard: now,
            end,
            own_id,
            peer_id: conclusion.socket_id(),
            latency,
            began: now,
            is_mute_reported: false,
            left_at: None,
            has_ended: false,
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
        match &self.end {
            End::Receiver(receiver) if !receiver.has_data() => Some(self.began.elapsed()),
            _ => None,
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

    /// `packet` is what the peer's `datagram` holds.
    pub(super) fn take(&mut self, packet: &Packet<'_>, datagram: &[u8], now: Instant) {
        self.last_heard = now;
        if let Packet::Shutdown = packet {
            self.left_at.get_or_insert(now);
            return;
        }
        match &mut self.end {
            End::Receiver(receiver) => receiver.take(packet, now),
            End::Sender(sender) => sender.take(packet, datagram),
        }
    }

    /// Takes on a burst of what the owner has written. Says whether more could follow at once.
    pub(super) fn submit(&mut self) -> bool {
        match &mut self.end {
            End::Receiver(_) => false,
            End::Sender(sender) => sender.submit(&self.mailbox),
        }
    }

    /// Sends the peer what is due.
    pub(super) fn transmit(&mut self, port: &UdpSocket, batch: &mut DatagramBatch) {
        if self.has_left() {
            return;
        }
        match &mut self.end {
            End::Receiver(receiver) => {
                for datagram in receiver.replies(Instant::now()) {
                    // What cannot be sent is said again.
                    let _ = port.send_to(&datagram, self.peer);
                }
            }
            End::Sender(sender) => sender.transmit(port, self.peer, batch),
        }
    }

    /// Hands over what is due, and ends the session if it is over. `read_at` is when the port was
    /// last read, and so how far we know what the peer has sent.
    pub(super) fn settle(&mut self, engine: &Engine, port: &UdpSocket, read_at: Instant) {
        let peer = self.peer;
        let (failure, is_empty) = match &mut self.end {
            End::Receiver(receiver) => {
                post(&self.mailbox, receiver.deliver(read_at));
                let failure = receiver.is_overrun().then_some("too much was lost");
                (failure, receiver.is_empty())
            }
            End::Sender(sender) => {
                let failure = sender.has_failed();
                (failure.then_some("it does not keep to the protocol"), true)
            }
        };
        let is_silent = read_at > self.last_heard + SILENT_AFTER;
        if let Some(left_at) = self.left_at {
            if is_empty || left_at.elapsed() > self.latency + PLAY_OUT_MARGIN {
                self.end(engine, port, "");
            }
        } else if let Some(cause) = is_silent.then_some("it has fallen silent").or(failure) {
            self.close(engine, port);
            self.announce_end(format!("the connection with {peer} failed: {cause}"), true);
        }
        if !self.has_ended && self.counted_at.elapsed() >= COUNT_EVERY {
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
        self.close(engine, port);
        let peer = self.peer;
        let text = if self.has_left() {
            format!("{peer} has closed its connection")
        } else {
            format!("the connection with {peer} is closed: {reason}")
        };
        self.announce_end(text, false);
    }

    fn close(&mut self, engine: &Engine, port: &UdpSocket) {
        match &mut self.end {
            End::Receiver(receiver) => post(&self.mailbox, receiver.deliver_all()),
            End::Sender(sender) => sender.close(engine, self.own_id),
        }
        if !self.has_left() {
            let shutdown = Control::Shutdown.to_datagram(0, self.peer_id);
            send_all(port, Some(self.peer), &[&shutdown[..]; SHUTDOWN_COPIES]);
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
        let (mut packets, round_trip) = match &self.end {
            End::Receiver(receiver) => (receiver.packet_counts(), receiver.round_trip()),
            End::Sender(sender) => (sender.packet_counts(), sender.round_trip()),
        };
        self.counted.resize(packets.len(), 0);
        for ((_, count), counted) in packets.iter_mut().zip(&mut self.counted) {
            let total = *count;
            *count = total.saturating_sub(*counted);
            *counted = total;
        }
        self.counted_at = Instant::now();
        self.mailbox.post(SrtEvent::Statistics(SrtStatistics {
            is_connected: !self.has_ended,
            round_trip,
            latency: self.latency,
            packets,
        }));
    }
}

fn post(mailbox: &Mailbox, pieces: Vec<Piece>) {
    let arrival = SystemTime::now();
    for piece in pieces {
        mailbox.post(match piece {
            Piece::Bytes(bytes) => SrtEvent::Data { bytes, arrival },
            Piece::Gap(packets) => SrtEvent::Gap(packets),
        });
    }
}
