//! Opens the OSC port, and carries out what allowed senders ask.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tokio::net::UdpSocket;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;
use tokio::time::MissedTickBehavior;

use super::super::api::{TakeLibrary, announce_note, set_switch};
use super::super::server::HttpHandles;
use super::marker::{Mark, Marker};
use super::message::{self, Action, MAX_DATAGRAM_BYTES, Order, quoted};
use crate::support::RunningParts;
use crate::support::log::Throttle;

const DEFAULT_GROUP: &str = "main";
const MAX_WAITING_MARKS: usize = 64;
const LOOK_EVERY: Duration = Duration::from_millis(100);
/// `circle 0` this soon after `circle 1`, from the same socket, is the key coming up.
const LONGEST_PRESS: Duration = Duration::from_secs(2);
/// A stalled drive must not keep the program alive.
const MARKS_KEPT_WITHIN: Duration = Duration::from_secs(10);

/// A port that is open, and obeys nothing yet.
pub(crate) struct OscServer {
    pub address: SocketAddr,
    socket: UdpSocket,
    library: TakeLibrary,
}

/// A port that is being obeyed.
pub(crate) struct RunningOsc {
    end: oneshot::Sender<()>,
    marker: JoinHandle<()>,
}

impl OscServer {
    pub(crate) async fn open(address: &str, handles: HttpHandles) -> Result<OscServer> {
        let socket = UdpSocket::bind(address).await;
        let socket = socket.with_context(|| format!("cannot listen for OSC on {address}"))?;
        Ok(OscServer {
            address: socket.local_addr()?,
            socket,
            library: TakeLibrary {
                parts: handles.parts,
                config: handles.config,
                events: handles.events,
            },
        })
    }

    /// It must be called within the runtime, before the first take.
    pub(crate) fn serve(self) -> RunningOsc {
        let (marks, waiting) = mpsc::channel(MAX_WAITING_MARKS);
        let (end, ended) = oneshot::channel();
        let marker = tokio::spawn(Marker::new(self.library.clone()).run(waiting));
        let dispatcher = Dispatcher {
            library: self.library,
            marks,
            last_rolled: HashMap::new(),
            circle_press: None,
            faults: Throttle::new("OSC".into()),
        };
        tokio::spawn(dispatcher.run(self.socket, ended));
        RunningOsc { end, marker }
    }
}

impl RunningOsc {
    /// Call it when the last file has closed, so that a take that the stop ended gets its circle.
    pub(crate) async fn finish(self) {
        drop(self.end);
        let _ = tokio::time::timeout(MARKS_KEPT_WITHIN, self.marker).await;
    }
}

struct Dispatcher {
    library: TakeLibrary,
    marks: mpsc::Sender<Mark>,
    /// By group: the take that is rolling, or else the last that was.
    last_rolled: HashMap<String, u32>,
    /// The last `circle 1`: its sender, its group and its time.
    circle_press: Option<(SocketAddr, String, Instant)>,
    faults: Throttle,
}

impl Dispatcher {
    async fn run(mut self, socket: UdpSocket, mut ended: oneshot::Receiver<()>) {
        // One byte more shows that a datagram is too long.
        let mut buffer = vec![0; MAX_DATAGRAM_BYTES + 1];
        let mut ticks = tokio::time::interval(LOOK_EVERY);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                _ = &mut ended => return,
                _ = ticks.tick() => self.note_takes(&self.library.parts.current()),
                received = socket.recv_from(&mut buffer) => match received {
                    Ok((length, sender)) => self.receive(&buffer[..length], sender),
                    Err(error) => self.faults.warn("socket", format!("cannot receive: {error}")),
                },
            }
        }
    }

    /// A take's report is written some time after its end, and until then nothing else names it.
    fn note_takes(&mut self, parts: &RunningParts) {
        self.last_rolled
            .retain(|name, _| parts.groups.contains_key(name));
        for (name, group) in &parts.groups {
            if let Some(take) = group.take() {
                self.last_rolled.insert(name.clone(), take);
            }
        }
    }

    fn receive(&mut self, datagram: &[u8], sender: SocketAddr) {
        let config = self.library.config.current();
        if !config.control.admits(sender.ip(), &config.access) {
            let fault = format!("{sender} is refused: it is not in control.allow");
            return self.faults.warn("sender", fault);
        }
        let messages = match message::messages(datagram) {
            Ok(messages) => messages,
            Err(cause) => {
                let fault = format!("a datagram from {sender} is ignored: {cause}");
                return self.faults.warn("datagram", fault);
            }
        };
        for message in messages {
            let outcome = match message::order(&message) {
                Ok(Some(order)) => self.obey(order, sender).map_err(|cause| ("order", cause)),
                Ok(None) => Ok(()),
                Err(cause) => Err(("message", cause.into())),
            };
            if let Err((kind, cause)) = outcome {
                let address = quoted(&message.addr);
                self.faults
                    .warn(kind, format!("{address} from {sender} is ignored: {cause}"));
            }
        }
    }

    fn obey(&mut self, order: Order, sender: SocketAddr) -> Result<(), String> {
        let parts = self.library.parts.current();
        let name = order.group.unwrap_or_else(|| default_group(&parts).into());
        let Some(group) = parts.groups.get(&name) else {
            return Err(format!("there is no group {}", quoted(&name)));
        };
        self.note_takes(&parts);
        let last_rolled = self.last_rolled.get(&name).copied();
        // What comes between Record and the first frame is not meant for the take before.
        let is_starting = group.switch() == Some(true) && group.take().is_none();
        let mark = match order.action {
            Action::Record | Action::Stop => {
                let is_on = order.action == Action::Record;
                if group.switch() == Some(is_on) {
                    return Ok(());
                }
                return set_switch(&parts, &name, is_on).map_err(|problem| problem.to_string());
            }
            Action::Note(text) => {
                let note =
                    announce_note(&parts, &name, text).map_err(|problem| problem.to_string())?;
                if note.take.is_some() || is_starting {
                    Mark::PlacedNote(note)
                } else {
                    Mark::Note { note, last_rolled }
                }
            }
            Action::Circle(state) if self.is_release(state, sender, &name) => return Ok(()),
            Action::Circle(_) if is_starting => return Err("the take has no frame yet".into()),
            Action::Circle(state) => Mark::Circle {
                group: name,
                last_rolled,
                is_circled: state.unwrap_or(true),
            },
        };
        self.marks
            .try_send(mark)
            .map_err(|_| "too many notes and circles are waiting for the disk".into())
    }

    /// A 0 takes a circle away, but is also what a key sends as it comes up.
    fn is_release(&mut self, state: Option<bool>, sender: SocketAddr, group: &str) -> bool {
        match state {
            Some(true) => {
                self.circle_press = Some((sender, group.into(), Instant::now()));
                false
            }
            Some(false) => {
                let press = self.circle_press.take_if(|(presser, pressed_group, time)| {
                    *presser == sender && pressed_group == group && time.elapsed() < LONGEST_PRESS
                });
                press.is_some()
            }
            None => false,
        }
    }
}

/// The only group, or else `main`.
fn default_group(parts: &RunningParts) -> &str {
    match parts.groups.first_key_value() {
        Some((only, _)) if parts.groups.len() == 1 => only,
        _ => DEFAULT_GROUP,
    }
}
