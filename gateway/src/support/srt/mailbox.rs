//! What a link's owner and the thread of its port share.

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use nix::sys::eventfd::{EfdFlags, EventFd};
use parking_lot::{Condvar, Mutex};
use rsrt::{KeyLength, SrtOptions};

const MAX_WAITING_BYTES: usize = 64 << 20;
/// What an event counts for beside its data.
const EVENT_BYTES: usize = 256;

/// Which way the stream goes, whichever end calls.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Direction {
    Receive,
    Send,
}

pub(crate) enum SrtEvent {
    Connected {
        peer: SocketAddr,
        latency: Duration,
    },
    Data {
        bytes: Vec<u8>,
        /// When SRT delivered it, which is the latency after it came.
        arrival: SystemTime,
    },
    /// SRT has given up on this many packets here.
    Gap(usize),
    /// Events are missing here, since the owner did not take them.
    Overflow,
    /// The line says how the connection ended.
    Closed {
        text: String,
        is_fault: bool,
    },
    /// A call of ours has failed, and another will follow.
    CallFailed(String),
    Warning {
        kind: &'static str,
        text: String,
    },
    Statistics(SrtStatistics),
}

pub(crate) struct SrtStatistics {
    pub is_connected: bool,
    pub round_trip: Duration,
    pub latency: Duration,
    /// By kind, since the last statistics.
    pub packets: Vec<(&'static str, u64)>,
}

/// A flag that `poll` can wait for.
pub(super) struct Doorbell(EventFd);

impl Doorbell {
    pub(super) fn new() -> io::Result<Doorbell> {
        let flags = EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK;
        Ok(Doorbell(EventFd::from_flags(flags)?))
    }

    pub(super) fn ring(&self) {
        // It fails only when the counter is full, and then it is readable.
        let _ = self.0.write(1);
    }

    pub(super) fn reset(&self) {
        // It fails only when it has not rung.
        let _ = self.0.read();
    }

    pub(super) fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Phase {
    /// It has its place on the port, but makes and takes no call yet.
    #[default]
    Reserved,
    Running,
    Closing,
    Closed,
}

#[derive(Default)]
pub(super) struct LinkState {
    pub phase: Phase,
    /// The number of the connection that is up, if one is.
    pub connection: Option<u64>,
    pub connections: u64,
    pub latency: Duration,
    /// Payloads to send.
    pub outgoing: VecDeque<Bytes>,
    /// Since when the receiver has had all that was written, if it has.
    pub acknowledged_at: Option<Instant>,
}

#[derive(Default)]
struct EventQueue {
    events: Vec<SrtEvent>,
    bytes: usize,
}

pub(super) struct Mailbox {
    pub options: SrtOptions,
    pub direction: Direction,
    pub state: Mutex<LinkState>,
    /// The port's thread has changed `state`.
    pub changed: Condvar,
    /// There are events.
    pub doorbell: Doorbell,
    queue: Mutex<EventQueue>,
}

impl Mailbox {
    pub(super) fn new(options: SrtOptions, direction: Direction) -> io::Result<Mailbox> {
        Ok(Mailbox {
            options,
            direction,
            state: Mutex::default(),
            changed: Condvar::new(),
            doorbell: Doorbell::new()?,
            queue: Mutex::default(),
        })
    }

    /// Empty if there is none.
    pub(super) fn stream_id(&self) -> &str {
        self.options.streamid.as_deref().unwrap_or_default()
    }

    pub(super) fn key_bytes(&self) -> Option<usize> {
        self.options.pbkeylen.map(|length| match length {
            KeyLength::Aes128 => 16,
            KeyLength::Aes192 => 24,
            KeyLength::Aes256 => 32,
        })
    }

    pub(super) fn phase(&self) -> Phase {
        self.state.lock().phase
    }

    /// It never waits: a full queue takes no more.
    pub(super) fn post(&self, event: SrtEvent) {
        let mut queue = self.queue.lock();
        if queue.bytes >= MAX_WAITING_BYTES {
            if !matches!(queue.events.last(), Some(SrtEvent::Overflow)) {
                queue.events.push(SrtEvent::Overflow);
            }
            return;
        }
        let was_empty = queue.events.is_empty();
        queue.bytes += EVENT_BYTES;
        if let SrtEvent::Data { bytes, .. } = &event {
            queue.bytes += bytes.len();
        }
        queue.events.push(event);
        drop(queue);
        if was_empty {
            self.doorbell.ring();
        }
    }

    pub(super) fn warn(&self, kind: &'static str, text: String) {
        self.post(SrtEvent::Warning { kind, text });
    }

    pub(super) fn take_events(&self) -> Vec<SrtEvent> {
        self.doorbell.reset();
        std::mem::take(&mut *self.queue.lock()).events
    }
}
