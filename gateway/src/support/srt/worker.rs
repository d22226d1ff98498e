//! The thread of one port, which serves all the links that share it.

use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::caller::Caller;
use super::engine::Engine;
use super::listener::{Listener, Port};
use super::mailbox::{Doorbell, Mailbox, Phase};
use super::packet::{self, Packet};
use super::session::Session;
use crate::support::stop::Stop;
use crate::support::sys::DatagramBatch;

/// Waking for each datagram costs several times the work on it, so they are left to gather.
const GATHER_TIME: Duration = Duration::from_millis(10);
/// A fast stream would overflow a small socket buffer in that time.
const SHORT_GATHER_TIME: Duration = Duration::from_millis(2);
/// Batches in one turn; a flood must not keep what is due from being delivered.
const BATCHES_A_TURN: usize = 16;

pub(super) enum Role {
    Listener(Listener),
    Caller(Caller),
}

/// The way to a port's thread.
pub(super) struct WorkerHandle {
    pub mailboxes: Mutex<Vec<Arc<Mailbox>>>,
    /// An owner has changed its link's state.
    pub doorbell: Doorbell,
    pub stop: Stop,
}

struct Worker {
    handle: Arc<WorkerHandle>,
    role: Role,
    /// A caller has a new one for each call.
    socket: Option<UdpSocket>,
    engine: Engine,
    sessions: Vec<Session>,
    batch: DatagramBatch,
}

pub(super) fn spawn(
    role: Role,
    socket: Option<UdpSocket>,
) -> io::Result<(Arc<WorkerHandle>, JoinHandle<()>)> {
    let handle = Arc::new(WorkerHandle {
        mailboxes: Mutex::default(),
        doorbell: Doorbell::new()?,
        stop: Stop::new()?,
    });
    let worker = Worker {
        handle: handle.clone(),
        role,
        socket,
        engine: Engine::new()?,
        sessions: Vec::new(),
        batch: DatagramBatch::new(),
    };
    let thread = thread::Builder::new()
        .name("srt".into())
        .spawn(move || worker.run())?;
    Ok((handle, thread))
}

impl Worker {
    fn run(mut self) {
        while !self.handle.stop.is_raised() {
            let mailboxes = self.handle.mailboxes.lock().clone();
            // What came before a link began to close is read first.
            let mut closing = mailboxes.clone();
            closing.retain(|mailbox| mailbox.phase() == Phase::Closing);
            self.call_if_due(&mailboxes);
            let read_at = Instant::now();
            let mut batches = 1;
            while self.exchange(&mailboxes) && batches < BATCHES_A_TURN {
                batches += 1;
            }
            self.settle(&closing, read_at);
            self.wait(&mailboxes, batches);
        }
    }

    fn call_if_due(&mut self, mailboxes: &[Arc<Mailbox>]) {
        if let (Role::Caller(caller), [mailbox]) = (&mut self.role, mailboxes)
            && self.sessions.is_empty()
            && mailbox.phase() == Phase::Running
            && caller.time_to_next_call() == Some(Duration::ZERO)
        {
            // The new socket may need the old one's port.
            self.socket = None;
            self.socket = caller.start_call(&self.engine, mailbox);
        }
    }

    /// Moves a batch of datagrams each way. Says whether more are waiting.
    fn exchange(&mut self, mailboxes: &[Arc<Mailbox>]) -> bool {
        let Some(socket) = &self.socket else {
            return false;
        };
        let mut has_more = self.batch.receive(socket.as_fd()).unwrap_or(false);
        let mut calls = Vec::new();
        let now = Instant::now();
        for (sender, datagram) in self.batch.datagrams() {
            if dispatch(&mut self.sessions, sender, datagram, now) {
                continue;
            }
            match &mut self.role {
                Role::Listener(_) => {
                    if let Some((0, Packet::Handshake(_))) = packet::parse(datagram) {
                        calls.push((sender, datagram.to_vec()));
                    }
                }
                // The session must be there for the data that may follow in this very batch.
                Role::Caller(caller) => {
                    if caller.take_reply(sender, datagram)
                        && let [mailbox] = mailboxes
                    {
                        self.engine.step();
                        self.sessions.extend(caller.advance(socket, mailbox));
                    }
                }
            }
        }
        for session in &mut self.sessions {
            has_more |= session.submit();
        }
        self.engine.step();
        for session in &mut self.sessions {
            session.transmit(socket, &mut self.batch);
        }
        match (&mut self.role, mailboxes) {
            (Role::Listener(listener), _) if !calls.is_empty() && !mailboxes.is_empty() => {
                let mut port = Port {
                    socket,
                    engine: &self.engine,
                    mailboxes,
                    sessions: &mut self.sessions,
                };
                listener.take_calls(&calls, &mut port);
                // This lets `rsrt` close the sockets of the calls that came to nothing.
                self.engine.step();
            }
            (Role::Caller(caller), [mailbox]) => {
                self.sessions.extend(caller.advance(socket, mailbox));
            }
            _ => {}
        }
        has_more
    }

    fn settle(&mut self, closing: &[Arc<Mailbox>], read_at: Instant) {
        let is_closing = |mailbox: &Arc<_>| closing.iter().any(|one| Arc::ptr_eq(one, mailbox));
        if let Some(socket) = &self.socket {
            for session in &mut self.sessions {
                if is_closing(&session.mailbox) {
                    session.end(&self.engine, socket, "this end is stopping");
                } else {
                    session.settle(&self.engine, socket, read_at);
                }
            }
        }
        self.sessions.retain(|session| !session.has_ended());
        for mailbox in closing {
            if let Role::Listener(listener) = &mut self.role {
                listener.note_departure(mailbox);
            }
            let mut mailboxes = self.handle.mailboxes.lock();
            mailboxes.retain(|one| !Arc::ptr_eq(one, mailbox));
            mailbox.state.lock().phase = Phase::Closed;
            mailbox.changed.notify_all();
        }
    }

    fn wait(&self, mailboxes: &[Arc<Mailbox>], batches: usize) {
        let gather_time = match batches {
            1 => GATHER_TIME,
            BATCHES_A_TURN => Duration::ZERO,
            _ => SHORT_GATHER_TIME,
        };
        let is_running = mailboxes.iter().any(|one| one.phase() == Phase::Running);
        let timeout = match &self.role {
            _ if !self.sessions.is_empty() => Some(gather_time),
            Role::Caller(caller) if is_running => {
                let pause = caller.time_to_next_call().unwrap_or_default();
                Some(pause.max(GATHER_TIME))
            }
            _ => None,
        };
        let mut watched = vec![self.handle.doorbell.as_fd()];
        if self.sessions.is_empty() {
            watched.extend(self.socket.as_ref().map(AsFd::as_fd));
        }
        match self.handle.stop.wait(&watched, timeout) {
            Ok(Some(0)) => self.handle.doorbell.reset(),
            Ok(_) => {}
            Err(_) => thread::sleep(GATHER_TIME),
        }
    }
}

/// Gives a datagram to its session, and says whether it has one.
fn dispatch(sessions: &mut [Session], sender: SocketAddr, datagram: &[u8], now: Instant) -> bool {
    let Some((destination, packet)) = packet::parse(datagram) else {
        return false;
    };
    let owns = |session: &&mut Session| session.owns(sender, destination, &packet);
    let Some(session) = sessions.iter_mut().find(owns) else {
        return false;
    };
    session.take(&packet, datagram, now);
    true
}
