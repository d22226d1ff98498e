//! Calls a listener, and calls again whenever there is no connection.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::FutureExt;
use rsrt::{CloseReason, SrtError, SrtSocket};
use tokio::task::JoinHandle;

use super::engine::{Engine, send_all};
use super::mailbox::{Mailbox, SrtEvent};
use super::packet::{CONCLUSION, Handshake, rejection};
use super::session::{Established, Session};

/// The least time from the start of one call to the start of the next.
const CALL_EVERY: Duration = Duration::from_secs(1);
const LARGEST_DATAGRAM: usize = 1500;

/// Looks the listener up, and opens a socket from which to call it.
pub(super) type Dial = Box<dyn Fn() -> Result<(UdpSocket, SocketAddr)> + Send>;

struct Call {
    listener: SocketAddr,
    bridge: UdpSocket,
    outcome: JoinHandle<Result<SrtSocket, SrtError>>,
    own_id: u32,
    /// The listener's, once it has come.
    conclusion: Vec<u8>,
}

pub(super) struct Caller {
    dial: Dial,
    call: Option<Call>,
    next_call: Instant,
}

impl Caller {
    pub(super) fn new(dial: Dial) -> Caller {
        Caller {
            dial,
            call: None,
            next_call: Instant::now(),
        }
    }

    /// `None` while a call is under way.
    pub(super) fn time_to_next_call(&self) -> Option<Duration> {
        match self.call {
            Some(_) => None,
            None => Some(self.next_call.saturating_duration_since(Instant::now())),
        }
    }

    /// Gives the socket that the call is made from.
    pub(super) fn start_call(&mut self, engine: &Engine, mailbox: &Mailbox) -> Option<UdpSocket> {
        self.next_call = Instant::now() + CALL_EVERY;
        let started = (self.dial)().and_then(|(socket, listener)| {
            let (bridge, outcome) = engine.call(&mailbox.options)?;
            self.call = Some(Call {
                listener,
                bridge,
                outcome,
                own_id: 0,
                conclusion: Vec::new(),
            });
            Ok(socket)
        });
        started
            .inspect_err(|cause| mailbox.post(SrtEvent::CallFailed(format!("{cause:#}"))))
            .ok()
    }

    /// Notes a datagram that belongs to no session. Says whether the listener has accepted, and
    /// so may be sending already.
    pub(super) fn take_reply(&mut self, sender: SocketAddr, datagram: &[u8]) -> bool {
        let Some(call) = self.call.as_mut().filter(|call| call.listener == sender) else {
            return false;
        };
        let Some(handshake) = Handshake::parse(datagram) else {
            return false;
        };
        send_all(&call.bridge, None, &[datagram]);
        if handshake.step() == CONCLUSION {
            call.conclusion = datagram.into();
        }
        handshake.step() == CONCLUSION
    }

    /// Sends the listener what `rsrt` has for it. Gives the session when there is one.
    pub(super) fn advance(&mut self, port: &UdpSocket, mailbox: &Arc<Mailbox>) -> Option<Session> {
        let call = self.call.as_mut()?;
        let mut buffer = [0; LARGEST_DATAGRAM];
        while let Ok((length, sender)) = call.bridge.recv_from(&mut buffer) {
            if let Some(handshake) = Handshake::parse(&buffer[..length])
                && call.bridge.connect(sender).is_ok()
            {
                call.own_id = handshake.socket_id();
                send_all(port, Some(call.listener), &[&buffer[..length]]);
            }
        }
        let outcome = (&mut call.outcome).now_or_never()?;
        let call = self.call.take()?;
        match outcome.unwrap_or(Err(SrtError::Closed(CloseReason::Local))) {
            Ok(socket) => {
                let established = Established {
                    socket,
                    bridge: call.bridge,
                    peer: call.listener,
                    own_id: call.own_id,
                    reply: None,
                };
                let conclusion = Handshake::parse(&call.conclusion)?;
                Some(Session::begin(mailbox.clone(), established, conclusion))
            }
            Err(error) => {
                let cause = match error {
                    SrtError::ConnectTimeout => "there is no answer".into(),
                    SrtError::WrongPassphrase => rejection::describe(rejection::WRONG_PASSPHRASE),
                    SrtError::EncryptionUnsupported => {
                        rejection::describe(rejection::ONE_PASSPHRASE)
                    }
                    SrtError::Rejected(code) => rejection::describe(code),
                    other => other.to_string(),
                };
                let text = format!("cannot connect to {}: {cause}", call.listener);
                mailbox.post(SrtEvent::CallFailed(text));
                None
            }
        }
    }
}
