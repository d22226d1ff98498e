//! The sockets of a datagram input, read in batches: one for each leg of each flow, perhaps with
//! its parity ports.

use std::io;
use std::net::UdpSocket;
use std::os::fd::AsFd;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result};
use smpte2110_rtp::Direction;

use super::arrival::Arrival;
use super::gate::{SenderGate, Verdict};
use super::payload::Payload;
use super::socket::{self, Shortfall};
use crate::config::{Address, parity_port};
use crate::inputs::transport::{Flow, StreamSink, Transport};
use crate::support::Stop;
use crate::support::sys::{self, DatagramBatch};

/// Waking for each datagram costs several times the work on it, so they are left to gather.
const GATHER_TIME: Duration = Duration::from_millis(5);
/// A small socket buffer would overflow in that time.
const SHORT_GATHER_TIME: Duration = Duration::from_millis(1);
const SMALL_BUFFER: usize = 4 << 20;
/// Batches in one turn; a flood must not keep events from their consumers.
const BATCHES_A_TURN: usize = 16;
/// Enough batches to empty a socket's buffer.
const LAST_BATCHES: usize = 64 * BATCHES_A_TURN;
const COUNT_EVERY: Duration = Duration::from_millis(250);

/// One leg's media socket, or one of its parity sockets.
struct LegSocket {
    socket: UdpSocket,
    leg: usize,
    is_parity: bool,
    address: Address,
    gate: SenderGate,
    /// The kernel's count of drops, as last read.
    dropped: u32,
}

struct DatagramTransport {
    /// Media before parity, which would otherwise repair packets that are merely unread.
    sockets: Vec<LegSocket>,
    location: String,
    batch: DatagramBatch,
    payload: Payload,
    gather_time: Duration,
    /// When a turn last got datagrams.
    last_heard: Instant,
    /// Whether that was only just after the one before had got some.
    is_dense: bool,
    /// Whether the last turn got datagrams.
    was_heard: bool,
    /// Whether it left some.
    is_behind: bool,
    /// Until it has been logged.
    shortfall: Option<Shortfall>,
    last_counted: Instant,
}

pub(super) fn open(legs: &[Address], scheme: &str, payload: Payload) -> Result<Box<dyn Transport>> {
    let mut sockets = Vec::new();
    let mut locations = Vec::new();
    let mut shortfall = None;
    for (leg, address) in legs.iter().enumerate() {
        let mut bind = |address: Address, is_parity| -> Result<_> {
            let (socket, missing) = socket::bind(&address)?;
            let local = socket.local_addr()?;
            if !payload.is_tracker() {
                shortfall = missing;
            }
            sockets.push(LegSocket {
                socket,
                leg,
                is_parity,
                address,
                gate: SenderGate::default(),
                dropped: 0,
            });
            Ok(local)
        };
        let local = bind(address.clone(), false)?;
        if address.fec.is_some() {
            for direction in [Direction::Column, Direction::Row] {
                let port = parity_port(local.port(), direction)?;
                bind(
                    Address {
                        port,
                        local_port: None,
                        ..address.clone()
                    },
                    true,
                )
                .context("for parity")?;
            }
        }
        locations.push(format!("{scheme}://{local}"));
    }
    sockets.sort_by_key(|socket| socket.is_parity);
    let has_small_buffer = shortfall.is_some_and(|shortfall| shortfall.granted < SMALL_BUFFER);
    Ok(Box::new(DatagramTransport {
        sockets,
        location: locations.join("+"),
        batch: DatagramBatch::new(),
        payload,
        gather_time: if has_small_buffer {
            SHORT_GATHER_TIME
        } else {
            GATHER_TIME
        },
        last_heard: Instant::now(),
        is_dense: false,
        was_heard: false,
        is_behind: false,
        shortfall,
        last_counted: Instant::now(),
    }))
}

impl LegSocket {
    fn carry_out(&self, verdict: Verdict, payload: &mut Payload, sink: &mut StreamSink) {
        match verdict {
            Verdict::IsRefused(current, rival) => {
                sink.count_irregular("foreign", rival.datagrams.len() as u64);
                let refusal = format!(
                    "a second sender, {}, is refused while {current} sends to this port",
                    rival.address
                );
                sink.warn("foreign", refusal);
            }
            Verdict::Succeeds(former, rival) => {
                sink.info(format!("receiving from {}", rival.address));
                // Another port of the same host may be the same stream going on. RTP has its own
                // numbers to go by.
                if former.ip() != rival.address.ip() && matches!(payload, Payload::Plain(_)) {
                    sink.reader.finish();
                }
                for (wall_time, bytes) in &rival.datagrams {
                    let arrival = Arrival {
                        bytes,
                        sender: rival.address,
                        leg: self.leg,
                        is_parity: false,
                        now: Instant::now(),
                        wall_time: *wall_time,
                    };
                    payload.push(arrival, sink);
                }
            }
        }
    }
}

impl DatagramTransport {
    fn turn(&mut self, sink: &mut StreamSink, is_last: bool) -> io::Result<()> {
        self.was_heard = false;
        let batches = if is_last {
            LAST_BATCHES
        } else {
            BATCHES_A_TURN
        };
        for _ in 0..batches {
            self.read_each_socket(sink)?;
            if !self.is_behind {
                break;
            }
        }
        for socket in &mut self.sockets {
            if let Some(verdict) = socket.gate.decide(Instant::now(), is_last) {
                socket.carry_out(verdict, &mut self.payload, sink);
            }
        }
        if let Payload::Rtp(rtp) = &mut self.payload {
            rtp.poll(sink, is_last);
        }
        if is_last || self.last_counted.elapsed() >= COUNT_EVERY {
            self.count(sink)?;
        }
        Ok(())
    }

    fn read_each_socket(&mut self, sink: &mut StreamSink) -> io::Result<()> {
        self.is_behind = false;
        for index in 0..self.sockets.len() {
            if self.is_behind && self.sockets[index].is_parity {
                break;
            }
            self.is_behind |= self.batch.receive(self.sockets[index].socket.as_fd())?;
            self.take_batch(index, sink);
        }
        Ok(())
    }

    fn take_batch(&mut self, index: usize, sink: &mut StreamSink) {
        let now = Instant::now();
        let wall_time = SystemTime::now();
        let LegSocket { leg, is_parity, .. } = self.sockets[index];
        for (sender, bytes) in self.batch.datagrams() {
            // The media sockets come first, in the order of their legs.
            if is_parity && !self.sockets[leg].gate.vouches_for(sender, now) {
                continue;
            }
            let socket = &mut self.sockets[index];
            if let Some(objection) = socket.address.objection_to(sender.ip()) {
                sink.refuse("foreign", format!("{sender} is refused: {objection}"));
                continue;
            }
            self.was_heard = true;
            let has_sender = socket.gate.sender().is_some();
            if !has_sender && !is_parity {
                sink.info(format!("receiving from {sender}"));
                if let Some(shortfall) = self.shortfall.take() {
                    sink.warn("buffer", shortfall.to_string());
                }
            }
            // A tracker's messages each stand alone, and some come from a new port every time.
            let is_open_to_all = is_parity || (self.payload.is_tracker() && has_sender);
            if !is_open_to_all {
                let (is_admitted, verdict) = socket.gate.admit(sender, bytes, now, wall_time);
                if let Some(verdict) = verdict {
                    socket.carry_out(verdict, &mut self.payload, sink);
                }
                if !is_admitted {
                    continue;
                }
            }
            self.payload.push(
                Arrival {
                    bytes,
                    sender,
                    leg,
                    is_parity,
                    now,
                    wall_time,
                },
                sink,
            );
        }
    }

    fn count(&mut self, sink: &mut StreamSink) -> io::Result<()> {
        self.last_counted = Instant::now();
        if let Payload::Rtp(rtp) = &mut self.payload {
            rtp.report(sink);
        }
        for socket in &mut self.sockets {
            let total = sys::dropped_datagrams(socket.socket.as_fd())?;
            let dropped = total.wrapping_sub(socket.dropped);
            socket.dropped = total;
            sink.count_irregular("kernel_dropped", dropped.into());
            if dropped > 0 {
                sink.warn(
                    "kernel",
                    format!("the kernel dropped {dropped} datagrams: this box did not keep up"),
                );
            }
        }
        Ok(())
    }
}

impl Transport for DatagramTransport {
    fn location(&self) -> &str {
        &self.location
    }

    fn read(
        &mut self,
        sink: &mut StreamSink,
        stop: &Stop,
        timeout: Option<Duration>,
    ) -> io::Result<Flow> {
        // A tracker's samples are timed by their arrival, so they must not be left to gather.
        let gathers = self.was_heard && self.is_dense && !self.payload.is_tracker();
        if !gathers {
            let watched: Vec<_> = self
                .sockets
                .iter()
                .map(|socket| socket.socket.as_fd())
                .collect();
            stop.wait(&watched, timeout)?;
        } else if !self.is_behind {
            std::thread::sleep(self.gather_time);
        }
        self.turn(sink, false)?;
        if !self.was_heard {
            return Ok(Flow::Silent);
        }
        self.is_dense = self.last_heard.elapsed() < 2 * GATHER_TIME;
        self.last_heard = Instant::now();
        Ok(Flow::Heard)
    }

    fn is_behind(&self) -> bool {
        self.is_behind
    }

    fn close(&mut self, sink: &mut StreamSink) -> io::Result<()> {
        self.turn(sink, true)
    }
}
