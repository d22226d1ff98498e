//! Answers calls to a port: finds the link that a caller wants, and decides whether it may have it.

use std::hash::{BuildHasher, RandomState};
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::engine::{Answer, Engine, send_all};
use super::mailbox::{Direction, Mailbox, Phase};
use super::packet::{CONCLUSION, Handshake, INDUCTION, Packet, rejection};
use super::session::{Established, Session};
use super::stream_id;
use crate::support::log::Throttle;

/// A peer that is alive sends something every second.
const DEAD_AFTER: Duration = Duration::from_millis(1200);
/// A dead peer's last packets may still come this long after its successor's first.
const STRAGGLERS_FOR: Duration = Duration::from_millis(200);
const RIVALS_KEPT: usize = 64;
/// A reload closes an input and opens it again. Its caller must not go to another meanwhile.
const KEPT_FOR_RETURN: Duration = Duration::from_secs(6);
/// Trying a passphrase takes milliseconds, which the port's streams must be able to spare.
const ANSWERS_A_TURN: usize = 4;

/// The parts of a port that a call may need.
pub(super) struct Port<'a> {
    pub socket: &'a UdpSocket,
    pub engine: &'a Engine,
    pub mailboxes: &'a [Arc<Mailbox>],
    pub sessions: &'a mut Vec<Session>,
}

/// A caller that wants a link whose peer may or may not be alive.
struct Rival {
    address: SocketAddr,
    socket_id: u32,
    since: Instant,
}

pub(super) struct Listener {
    cookie_key: RandomState,
    opened: Instant,
    rivals: Vec<Rival>,
    /// The stream ids of links that have closed, and when.
    departed: Vec<(String, Instant)>,
    faults: Throttle,
}

impl Listener {
    pub(super) fn new(local: SocketAddr) -> Listener {
        Listener {
            cookie_key: RandomState::new(),
            opened: Instant::now(),
            rivals: Vec::new(),
            departed: Vec::new(),
            faults: Throttle::new(format!("srt://{local}")),
        }
    }

    pub(super) fn note_departure(&mut self, mailbox: &Mailbox) {
        self.departed
            .retain(|(_, when)| when.elapsed() < KEPT_FOR_RETURN);
        self.departed
            .push((mailbox.stream_id().into(), Instant::now()));
    }

    /// A call that gets no answer is repeated four times a second.
    pub(super) fn take_calls(&mut self, calls: &[(SocketAddr, Vec<u8>)], port: &mut Port<'_>) {
        let minute = self.opened.elapsed().as_secs() / 60;
        let mut answered = 0;
        for (caller, datagram) in calls {
            let Some(handshake) = Handshake::parse(datagram) else {
                continue;
            };
            // The cookie shows that the caller can receive at the address that it claims.
            let cookie = |minute: u64| self.cookie_key.hash_one((caller, minute)) as u32 | 1;
            let cookies = [cookie(minute), cookie(minute.saturating_sub(1))];
            if handshake.step() == INDUCTION {
                let invitation = handshake.to_invitation(cookies[0], common_key_bytes(port));
                send_all(port.socket, Some(*caller), &[&invitation]);
            } else if handshake.step() == CONCLUSION
                && cookies.contains(&handshake.cookie())
                && answered < ANSWERS_A_TURN
                && let Some(mailbox) = self.route(*caller, handshake, port)
            {
                answered += 1;
                answer(*caller, handshake, mailbox, port);
            }
        }
    }

    /// The link that the caller may have now, if its passphrase is right.
    fn route(
        &mut self,
        caller: SocketAddr,
        conclusion: Handshake<'_>,
        port: &Port<'_>,
    ) -> Option<Arc<Mailbox>> {
        let id = conclusion.stream_id();
        let fit = |mailbox: &&Arc<Mailbox>| stream_id::fit(mailbox.stream_id(), &id);
        let fitting = port.mailboxes.iter().filter(|one| fit(one).is_some());
        let Some(mailbox) = fitting.max_by_key(fit) else {
            // The id is not quoted, as it may be a secret with a slip in it.
            let cause = if id.is_empty() {
                "it gives no stream id, and this port needs one".into()
            } else {
                rejection::describe(rejection::NOT_FOUND)
            };
            self.faults
                .warn("stream_id", format_args!("{caller} is refused: {cause}"));
            let reply = conclusion.to_rejection(rejection::NOT_FOUND);
            send_all(port.socket, Some(caller), &[&reply]);
            return None;
        };
        let may_return = self.departed.iter().any(|(departed, when)| {
            when.elapsed() < KEPT_FOR_RETURN && stream_id::fit(departed, &id) > fit(&mailbox)
        });
        if may_return || mailbox.phase() != Phase::Running {
            return None;
        }
        let wrong_mode = match mailbox.direction {
            Direction::Receive => "request",
            Direction::Send => "publish",
        };
        if stream_id::mode(&id) == Some(wrong_mode) {
            reject(
                caller,
                conclusion,
                rejection::WRONG_DIRECTION,
                mailbox,
                port,
            );
            return None;
        }
        let mut sessions = port.sessions.iter();
        let Some(holder) = sessions.find(|session| Arc::ptr_eq(&session.mailbox, mailbox)) else {
            return Some(mailbox.clone());
        };
        if holder.owns(caller, 0, &Packet::Handshake(conclusion)) {
            return None;
        }
        let useless_for = holder.mute_for().unwrap_or(holder.last_heard.elapsed());
        if holder.has_left() || useless_for > DEAD_AFTER {
            return Some(mailbox.clone());
        }
        let since = self.waiting_since(caller, conclusion.socket_id());
        if holder.mute_for().is_none() && holder.last_heard > since + STRAGGLERS_FOR {
            reject(caller, conclusion, rejection::CONFLICT, mailbox, port);
        }
        None
    }

    fn waiting_since(&mut self, address: SocketAddr, socket_id: u32) -> Instant {
        let is_it = |rival: &&Rival| rival.address == address && rival.socket_id == socket_id;
        if let Some(rival) = self.rivals.iter().find(is_it) {
            return rival.since;
        }
        if self.rivals.len() == RIVALS_KEPT {
            self.rivals.remove(0);
        }
        let since = Instant::now();
        self.rivals.push(Rival {
            address,
            socket_id,
            since,
        });
        since
    }
}

/// A size of key is proposed before the caller names its stream, so all must want the same.
fn common_key_bytes(port: &Port<'_>) -> Option<usize> {
    let first = port.mailboxes.first()?.key_bytes();
    first.filter(|_| port.mailboxes.iter().all(|one| one.key_bytes() == first))
}

fn answer(
    caller: SocketAddr,
    conclusion: Handshake<'_>,
    mailbox: Arc<Mailbox>,
    port: &mut Port<'_>,
) {
    let (socket, bridge, reply) = match port.engine.answer(conclusion, &mailbox.options) {
        Ok(Answer::Accepted {
            socket,
            bridge,
            reply,
        }) => (socket, bridge, reply),
        Ok(Answer::Rejected(code)) => return reject(caller, conclusion, code, &mailbox, port),
        Err(cause) => {
            return mailbox.warn("srt_call", format!("cannot answer {caller}: {cause:#}"));
        }
    };
    send_all(port.socket, Some(caller), &[&reply]);
    for former in port.sessions.iter_mut() {
        if Arc::ptr_eq(&former.mailbox, &mailbox) {
            former.end(port.engine, port.socket, &format!("{caller} takes over"));
        }
    }
    port.sessions.retain(|session| !session.has_ended());
    // As in libsrt, the caller's size of key is used. To refuse it would cost the take.
    if let (Some(used), Some(wanted)) = (conclusion.key_bytes(), mailbox.key_bytes())
        && used != wanted
    {
        let text = format!("{caller} uses a key size of {used} bytes, though pbkeylen is {wanted}");
        mailbox.warn("srt_key_size", text);
    }
    let established = Established {
        socket,
        bridge,
        peer: caller,
        own_id: Handshake::parse(&reply).map_or(0, Handshake::socket_id),
        reply: Some(reply),
    };
    let session = Session::begin(mailbox, established, conclusion);
    port.sessions.push(session);
}

fn reject(
    caller: SocketAddr,
    conclusion: Handshake<'_>,
    code: u32,
    mailbox: &Mailbox,
    port: &Port<'_>,
) {
    send_all(port.socket, Some(caller), &[&conclusion.to_rejection(code)]);
    let kind = match code {
        rejection::WRONG_PASSPHRASE => "srt_passphrase",
        rejection::ONE_PASSPHRASE => "srt_encryption",
        rejection::CONFLICT => "srt_rival",
        _ => "srt_call",
    };
    let cause = match conclusion.key_bytes() {
        Some(size) if ![16, 24, 32].contains(&size) => {
            format!("its key size is {size} bytes, and not 16, 24 or 32")
        }
        _ => rejection::describe(code),
    };
    mailbox.warn(kind, format!("{caller} is refused: {cause}"));
}
