//! The sockets of a datagram input, read in batches: one, or two legs, each perhaps with its parity ports.

use std::io;
use std::net::UdpSocket;
use std::os::fd::AsFd;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result};
use smpte2110_rtp::Direction;

use super::carrier::{Arrival, Carrier};
use super::gate::{Gate, Verdict};
use super::{Flow, Intake, Notice, Source};
use crate::net::{self, Address, Shortfall};
use crate::stop::Stop;
use crate::sys::{self, Batch};

/// Waking for each datagram costs several times the work on it, so they are left to gather: with a small socket
/// buffer for the first of these, and otherwise for the second.
const GATHER: (Duration, Duration) = (Duration::from_millis(1), Duration::from_millis(5));
const SMALL_BUFFER: usize = 4 << 20;
/// Batches in one turn; a flood must not keep events from their consumers.
const BATCHES_A_TURN: usize = 16;
/// Enough turns to empty a socket's buffer.
const LAST_TURNS: usize = 64;
const COUNT_EVERY: Duration = Duration::from_millis(250);

struct Lane {
    socket: UdpSocket,
    leg: usize,
    is_parity: bool,
    address: Address,
    gate: Gate,
    /// The kernel's count of drops, as last read.
    dropped: u32,
}

struct Port {
    /// Media before parity, which would otherwise repair packets that are merely unread.
    lanes: Vec<Lane>,
    batch: Batch,
    carrier: Carrier,
    gather: Duration,
    /// When a turn last got datagrams, and whether the one before had too, only just.
    last_heard: Instant,
    is_dense: bool,
    /// Whether the last turn got datagrams, and whether it left some.
    was_heard: bool,
    is_behind: bool,
    /// Until it has been logged.
    shortfall: Option<Shortfall>,
    counted: Instant,
}

pub(super) fn open(legs: &[Address], carrier: Carrier) -> Result<(Box<dyn Source>, String)> {
    let (mut lanes, mut locations, mut shortfall) = (Vec::new(), Vec::new(), None);
    for (leg, address) in legs.iter().enumerate() {
        let mut bind = |address: &Address, is_parity| -> Result<_> {
            let (socket, missing) = net::datagram_receiver(address)?;
            let local = socket.local_addr()?;
            shortfall = missing.filter(|_| !carrier.is_tracker());
            lanes.push(Lane {
                socket,
                leg,
                is_parity,
                address: address.clone(),
                gate: Gate::default(),
                dropped: 0,
            });
            Ok(local)
        };
        let local = bind(address, false)?;
        for direction in [Direction::Column, Direction::Row]
            .into_iter()
            .filter(|_| address.fec.is_some())
        {
            let port = net::parity_port(local.port(), direction)?;
            bind(
                &Address {
                    port,
                    local_port: None,
                    ..address.clone()
                },
                true,
            )
            .context("for parity")?;
        }
        locations.push(format!("{}://{local}", carrier.scheme()));
    }
    lanes.sort_by_key(|lane| lane.is_parity);
    let port = Port {
        lanes,
        batch: Batch::new(),
        carrier,
        gather: if shortfall.is_some_and(|own| own.granted < SMALL_BUFFER) {
            GATHER.0
        } else {
            GATHER.1
        },
        last_heard: Instant::now(),
        is_dense: false,
        was_heard: false,
        is_behind: false,
        shortfall,
        counted: Instant::now(),
    };
    Ok((Box::new(port), locations.join("+")))
}

impl Lane {
    fn carry_out(&self, verdict: Verdict, carrier: &mut Carrier, intake: &mut Intake) {
        match verdict {
            Verdict::IsRefused(current, rival) => {
                intake
                    .irregular
                    .push(("foreign", rival.datagrams.len() as u64));
                let refusal = format!(
                    "a second sender, {}, is refused while {current} sends to this port",
                    rival.address
                );
                intake.notices.push(Notice::Warning("foreign", refusal));
            }
            Verdict::Succeeds(former, rival) => {
                intake
                    .notices
                    .push(Notice::Info(format!("receiving from {}", rival.address)));
                // Another port of the same host may be the same stream going on. RTP has its own numbers to go by.
                if former.ip() != rival.address.ip() && matches!(carrier, Carrier::Plain(_)) {
                    intake.reader.finish();
                }
                for (wall, bytes) in &rival.datagrams {
                    carrier.push(
                        Arrival {
                            bytes,
                            sender: rival.address,
                            leg: self.leg,
                            is_parity: false,
                            now: Instant::now(),
                            wall: *wall,
                        },
                        intake,
                    );
                }
            }
        }
    }
}

impl Port {
    fn turn(&mut self, intake: &mut Intake, is_last: bool) -> io::Result<()> {
        self.was_heard = false;
        for _ in 0..BATCHES_A_TURN * if is_last { LAST_TURNS } else { 1 } {
            self.is_behind = false;
            for at in 0..self.lanes.len() {
                if !(self.is_behind && self.lanes[at].is_parity) {
                    self.is_behind |= self.batch.receive(self.lanes[at].socket.as_fd())?;
                    self.take_batch(at, intake);
                }
            }
            if !self.is_behind {
                break;
            }
        }
        for lane in &mut self.lanes {
            if let Some(verdict) = lane.gate.decide(Instant::now(), is_last) {
                lane.carry_out(verdict, &mut self.carrier, intake);
            }
        }
        self.carrier.poll(intake, is_last);
        if is_last || self.counted.elapsed() >= COUNT_EVERY {
            self.count(intake)
        } else {
            Ok(())
        }
    }

    fn take_batch(&mut self, at: usize, intake: &mut Intake) {
        let (now, wall) = (Instant::now(), SystemTime::now());
        for (sender, bytes) in self.batch.datagrams() {
            // The media lanes come first, in the order of their legs.
            if self.lanes[at].is_parity
                && !self.lanes[self.lanes[at].leg].gate.vouches_for(sender, now)
            {
                continue;
            }
            let lane = &mut self.lanes[at];
            if let Some(objection) = lane.address.objection_to(sender.ip()) {
                intake.refuse("foreign", format!("{sender} is refused: {objection}"));
                continue;
            }
            self.was_heard = true;
            if lane.gate.sender().is_none() && !lane.is_parity {
                intake
                    .notices
                    .push(Notice::Info(format!("receiving from {sender}")));
                intake
                    .notices
                    .extend(self.shortfall.take().map(|Shortfall { wanted, granted }| {
                    let advice = format!("set net.core.rmem_max to {wanted}");
                    Notice::Warning(
                        "buffer",
                        format!(
                            "the receive buffer is only {} KiB, so bursts may be lost; {advice}",
                            granted >> 10
                        ),
                    )
                }));
            }
            // A tracker's messages each stand alone, and some come from a new port every time.
            let is_open_to_all =
                lane.is_parity || (self.carrier.is_tracker() && lane.gate.sender().is_some());
            let (is_admitted, verdict) = if is_open_to_all {
                (true, None)
            } else {
                lane.gate.admit(sender, bytes, now, wall)
            };
            verdict
                .into_iter()
                .for_each(|verdict| lane.carry_out(verdict, &mut self.carrier, intake));
            if is_admitted {
                self.carrier.push(
                    Arrival {
                        bytes,
                        sender,
                        leg: lane.leg,
                        is_parity: lane.is_parity,
                        now,
                        wall,
                    },
                    intake,
                );
            }
        }
    }

    fn count(&mut self, intake: &mut Intake) -> io::Result<()> {
        self.counted = Instant::now();
        self.carrier.report(intake);
        for lane in &mut self.lanes {
            let total = sys::dropped_datagrams(lane.socket.as_fd())?;
            let dropped = total.wrapping_sub(std::mem::replace(&mut lane.dropped, total));
            intake.irregular.push(("kernel_dropped", dropped.into()));
            if dropped > 0 {
                intake.notices.push(Notice::Warning(
                    "kernel",
                    format!("the kernel dropped {dropped} datagrams: this box did not keep up"),
                ));
            }
        }
        Ok(())
    }
}

impl Source for Port {
    fn read(
        &mut self,
        intake: &mut Intake,
        stop: &Stop,
        patience: Option<Duration>,
    ) -> io::Result<Flow> {
        // A tracker's samples are timed by their arrival, so they must not wait.
        if !(self.was_heard && self.is_dense) || self.carrier.is_tracker() {
            stop.wait(
                &self
                    .lanes
                    .iter()
                    .map(|lane| lane.socket.as_fd())
                    .collect::<Vec<_>>(),
                patience,
            )?;
        } else if !self.is_behind {
            std::thread::sleep(self.gather);
        }
        self.turn(intake, false)?;
        if self.was_heard {
            self.is_dense =
                std::mem::replace(&mut self.last_heard, Instant::now()).elapsed() < 2 * GATHER.1;
        }
        Ok(if self.was_heard {
            Flow::Heard
        } else {
            Flow::Silent
        })
    }

    fn is_behind(&self) -> bool {
        self.is_behind
    }

    fn close(&mut self, intake: &mut Intake) -> io::Result<()> {
        self.turn(intake, true)
    }
}
