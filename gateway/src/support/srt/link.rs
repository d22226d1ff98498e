//! One stream's end of SRT, which outlasts its connections.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bytes::Bytes;
use parking_lot::Mutex;
use rsrt::SrtOptions;

use super::caller::Caller;
use super::listener::Listener;
use super::mailbox::{Direction, LinkState, Mailbox, Phase, SrtEvent};
use super::stream_id::is_same_stream;
use super::worker::{self, Role, WorkerHandle};

/// A sender waits while this many packets do.
const WAITING_PACKETS: usize = 1024;
const CLOSES_WITHIN: Duration = Duration::from_secs(2);
/// Beyond the latency, how long a sender's last packets may go unacknowledged.
const ACKNOWLEDGED_WITHIN: Duration = Duration::from_secs(5);
/// Beyond the latency, how long a receiver is given to read its last packets.
const READ_WITHIN: Duration = Duration::from_millis(250);

struct OpenPort {
    local: SocketAddr,
    worker: Arc<WorkerHandle>,
    thread: JoinHandle<()>,
}

/// The ports that this process listens on. Links find one another here, however they are opened.
static PORTS: Mutex<Vec<OpenPort>> = Mutex::new(Vec::new());

/// It makes and takes no call before [`SrtLink::start`], so one can be opened just to try it.
pub(crate) struct SrtLink {
    mailbox: Arc<Mailbox>,
    worker: Arc<WorkerHandle>,
    /// Where it listens, if it does.
    local: Option<SocketAddr>,
}

impl SrtLink {
    /// Takes the callers whose stream id fits that in `options`. `bind` is called unless another
    /// link has the port open.
    pub(crate) fn listen(
        local: SocketAddr,
        bind: impl FnOnce() -> Result<UdpSocket>,
        options: SrtOptions,
        direction: Direction,
    ) -> Result<SrtLink> {
        let mailbox = Arc::new(Mailbox::new(options, direction)?);
        let mut ports = PORTS.lock();
        let place = match ports.iter().position(|port| port.local == local) {
            Some(place) => place,
            None => {
                let socket = bind()?;
                let local = socket.local_addr()?;
                let role = Role::Listener(Listener::new(local));
                let (worker, thread) = worker::spawn(role, Some(socket))?;
                ports.push(OpenPort {
                    local,
                    worker,
                    thread,
                });
                ports.len() - 1
            }
        };
        let OpenPort { local, worker, .. } = &ports[place];
        let mut mailboxes = worker.mailboxes.lock();
        let is_rival =
            |other: &Arc<Mailbox>| is_same_stream(other.stream_id(), mailbox.stream_id());
        ensure!(
            !mailboxes.iter().any(is_rival),
            "cannot listen on {local}: streams that share a port need different stream ids"
        );
        mailboxes.push(mailbox.clone());
        Ok(SrtLink {
            mailbox,
            worker: worker.clone(),
            local: Some(*local),
        })
    }

    /// For each call, `dial` looks the listener up and opens a socket.
    pub(crate) fn call(
        dial: impl Fn() -> Result<(UdpSocket, SocketAddr)> + Send + 'static,
        options: SrtOptions,
        direction: Direction,
    ) -> Result<SrtLink> {
        let mailbox = Arc::new(Mailbox::new(options, direction)?);
        // The thread is never joined, since it may be waiting for a name server.
        let (worker, _) = worker::spawn(Role::Caller(Caller::new(Box::new(dial))), None)?;
        worker.mailboxes.lock().push(mailbox.clone());
        Ok(SrtLink {
            mailbox,
            worker,
            local: None,
        })
    }

    pub(crate) fn listens_on(&self) -> Option<SocketAddr> {
        self.local
    }

    pub(crate) fn start(&self) {
        let mut state = self.mailbox.state.lock();
        if state.phase == Phase::Reserved {
            state.phase = Phase::Running;
            self.worker.doorbell.ring();
        }
    }

    /// It is readable when there are events.
    pub(crate) fn events_fd(&self) -> BorrowedFd<'_> {
        self.mailbox.doorbell.as_fd()
    }

    pub(crate) fn take_events(&self) -> Vec<SrtEvent> {
        self.mailbox.take_events()
    }

    /// The number of the connection that is up, if one is.
    pub(crate) fn connection(&self) -> Option<u64> {
        self.mailbox.state.lock().connection
    }

    /// Waits until the receiver has room for most of what has been written.
    pub(crate) fn wait_for_room(&self, connection: u64, limit: Option<Duration>) -> io::Result<()> {
        let is_full = |state: &mut LinkState| {
            state.connection == Some(connection) && state.outgoing.len() >= WAITING_PACKETS
        };
        let mut state = self.mailbox.state.lock();
        let changed = &self.mailbox.changed;
        // Without a deadline that it can reach, it waits for ever.
        changed.wait_while_for(&mut state, is_full, limit.unwrap_or(Duration::MAX));
        if is_full(&mut state) {
            return Err(io::Error::new(
                ErrorKind::TimedOut,
                "the receiver takes nothing",
            ));
        }
        Ok(())
    }

    /// Each payload becomes a packet.
    pub(crate) fn write(&self, connection: u64, payloads: &[Bytes]) -> io::Result<()> {
        let mut state = self.mailbox.state.lock();
        if state.connection != Some(connection) {
            return Err(io::Error::new(
                ErrorKind::BrokenPipe,
                "the receiver has gone",
            ));
        }
        state.outgoing.extend(payloads.iter().cloned());
        state.acknowledged_at = None;
        drop(state);
        self.worker.doorbell.ring();
        Ok(())
    }

    /// Waits until the receiver has all that was written, and has had the time to read it: libsrt
    /// throws away what it still holds when its peer closes.
    pub(crate) fn flush(&self, connection: u64) -> io::Result<()> {
        let changed = &self.mailbox.changed;
        let is_up = |state: &mut LinkState| state.connection == Some(connection);
        let mut state = self.mailbox.state.lock();
        let latency = state.latency;
        changed.wait_while_until(
            &mut state,
            |state| is_up(state) && state.acknowledged_at.is_none(),
            Instant::now() + latency + ACKNOWLEDGED_WITHIN,
        );
        match state.acknowledged_at {
            Some(when) if state.connections == connection => {
                changed.wait_while_until(&mut state, is_up, when + latency + READ_WITHIN);
                Ok(())
            }
            _ => Err(io::Error::other(
                "the receiver has not acknowledged the end of the stream",
            )),
        }
    }

    /// Ends the connection. All that had arrived is then among the events.
    pub(crate) fn close(&self) {
        let mut state = self.mailbox.state.lock();
        if state.phase != Phase::Running {
            return;
        }
        state.phase = Phase::Closing;
        self.worker.doorbell.ring();
        let is_open = |state: &mut LinkState| state.phase != Phase::Closed;
        let changed = &self.mailbox.changed;
        changed.wait_while_for(&mut state, is_open, CLOSES_WITHIN);
    }
}

impl Drop for SrtLink {
    fn drop(&mut self) {
        self.close();
        let mut ports = PORTS.lock();
        let mut mailboxes = self.worker.mailboxes.lock();
        mailboxes.retain(|mailbox| !Arc::ptr_eq(mailbox, &self.mailbox));
        if !mailboxes.is_empty() {
            return;
        }
        drop(mailboxes);
        self.worker.stop.raise();
        // The port is free again before anyone can look for it.
        for port in ports.extract_if(.., |port| Arc::ptr_eq(&port.worker, &self.worker)) {
            let _ = port.thread.join();
        }
    }
}
