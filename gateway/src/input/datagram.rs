//! Plain UDP, RTP and trackers' datagrams, received in batches.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsFd;
use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;
use smpte2110_rtp::{Counts, Output, Receiver};

use super::{Flow, Intake, Notice, Source};
use crate::net::{self, Address, RECEIVE_BUFFER};
use crate::stop::Stop;
use crate::sys::{self, Batch};
use crate::tracker::{Decoder, Refusal};

/// Waking for each datagram costs several times the work on it, so they are left to gather this long.
const GATHER: Duration = Duration::from_millis(2);
/// Batches in one turn; a flood must not keep events from their consumers.
const BATCHES_A_TURN: usize = 16;
/// Enough turns to empty the socket's buffer.
const LAST_TURNS: usize = 64;
const COUNT_EVERY: Duration = Duration::from_millis(250);

/// What the datagrams hold.
pub(super) enum Carrier {
    /// With the sequence number and SSRC that the next datagram would have, if this were RTP after all.
    Plain(Option<(u16, [u8; 4])>),
    Rtp(Box<Receiver>),
    Tracker(Decoder),
}

struct Port {
    socket: UdpSocket,
    batch: Batch,
    only_from: Option<IpAddr>,
    sender: Option<SocketAddr>,
    carrier: Carrier,
    /// Whether the last turn got datagrams, and whether it left some.
    was_heard: bool,
    is_behind: bool,
    /// How much smaller than asked the socket's buffer is.
    shortfall: Option<usize>,
    counted: (Instant, u32, Counts),
}

pub(super) fn open(address: &Address, carrier: Carrier) -> Result<(Box<dyn Source>, String)> {
    let (socket, shortfall) = net::datagram_receiver(address)?;
    let (scheme, shortfall) = match carrier {
        Carrier::Plain(_) => ("udp", shortfall),
        Carrier::Rtp(_) => ("rtp", shortfall),
        Carrier::Tracker(Decoder::FreeD) => ("freed", None),
        Carrier::Tracker(Decoder::OpenTrackIo(_)) => ("opentrackio", None),
    };
    let location = format!("{scheme}://{}", socket.local_addr()?);
    let port = Port {
        socket,
        batch: Batch::new(),
        only_from: address.source,
        sender: None,
        carrier,
        was_heard: false,
        is_behind: false,
        shortfall,
        counted: (Instant::now(), 0, Counts::default()),
    };
    Ok((Box::new(port), location))
}

fn deliver(intake: &mut Intake, now: SystemTime) -> impl FnMut(Output<'_>) {
    move |output| match output {
        Output::Payload(bytes) => intake.push(bytes, now),
        Output::NewSender { ssrc } => {
            intake.notices.push(Notice::Info(format!("the sender has changed or restarted; its SSRC is {ssrc:08x}")));
            intake.reader.finish();
        }
        _ => intake.reader.gap(),
    }
}

/// Whether `datagram` is the RTP packet that the one before led us to expect.
fn continues_as_rtp(guess: &mut Option<(u16, [u8; 4])>, datagram: &[u8]) -> bool {
    let seen = match *datagram {
        [0x80..=0xbf, _, high, low, _, _, _, _, a, b, c, d, ..] => {
            Some((u16::from_be_bytes([high, low]), [a, b, c, d]))
        }
        _ => None,
    };
    std::mem::replace(guess, seen.map(|(sequence, ssrc)| (sequence.wrapping_add(1), ssrc))) == seen && seen.is_some()
}

impl Port {
    fn turn(&mut self, intake: &mut Intake) -> io::Result<()> {
        self.was_heard = false;
        for _ in 0..BATCHES_A_TURN {
            self.is_behind = self.batch.receive(self.socket.as_fd())?;
            self.take_batch(intake);
            if !self.is_behind {
                break;
            }
        }
        Ok(())
    }

    fn take_batch(&mut self, intake: &mut Intake) {
        let (now, wall) = (Instant::now(), SystemTime::now());
        for (sender, datagram) in self.batch.datagrams() {
            if self.only_from.is_some_and(|only| only != sender.ip()) {
                intake.irregular.push(("foreign", 1));
                continue;
            }
            self.was_heard = true;
            if self.sender.replace(sender).is_none() {
                intake.notices.push(Notice::Info(format!("receiving from {sender}")));
                intake.notices.extend(self.shortfall.take().map(|missing| {
                    let granted = (RECEIVE_BUFFER - missing) >> 10;
                    let advice = format!("set net.core.rmem_max to {RECEIVE_BUFFER}");
                    Notice::Warning(
                        "buffer",
                        format!("the receive buffer is only {granted} KiB, so bursts may be lost; {advice}"),
                    )
                }));
            }
            match &mut self.carrier {
                Carrier::Tracker(decoder) => {
                    for outcome in decoder.push(datagram, wall) {
                        match outcome {
                            Ok(sample) => intake.samples.push(sample),
                            Err(Refusal(kind, cause)) => intake.refuse(kind, format!("from {sender}, {cause}")),
                        }
                    }
                }
                Carrier::Rtp(rtp) => {
                    let parsed = rtp.push(datagram, now, &mut deliver(intake, wall));
                    if let Err(error) = parsed {
                        intake.refuse("invalid", format!("from {sender}, {error}; for plain MXF use udp://"));
                    }
                }
                Carrier::Plain(guess) => {
                    if continues_as_rtp(guess, datagram) {
                        intake.notices.push(Notice::Warning("RTP", format!("{sender} seems to send RTP; use rtp://")));
                    }
                    intake.push(datagram, wall);
                }
            }
        }
    }

    fn count(&mut self, intake: &mut Intake) -> io::Result<()> {
        let (dropped, counts) = (
            sys::dropped_datagrams(self.socket.as_fd())?,
            if let Carrier::Rtp(rtp) = &self.carrier { rtp.counts() } else { Counts::default() },
        );
        let (_, dropped_before, before) = std::mem::replace(&mut self.counted, (Instant::now(), dropped, counts));
        let (dropped, foreign) = (dropped.wrapping_sub(dropped_before).into(), counts.foreign - before.foreign);
        intake.irregular.extend([
            ("kernel_dropped", dropped),
            ("lost", counts.lost - before.lost),
            ("reordered", counts.reordered - before.reordered),
            ("duplicate", counts.duplicates - before.duplicates),
            ("foreign", foreign),
        ]);
        if dropped > 0 {
            intake.notices.push(Notice::Warning(
                "kernel",
                format!("the kernel dropped {dropped} datagrams: this box did not keep up"),
            ));
        }
        if foreign > 0 {
            intake
                .notices
                .push(Notice::Warning("foreign", format!("{foreign} packets from a second sender were ignored")));
        }
        Ok(())
    }
}

impl Source for Port {
    fn read(&mut self, intake: &mut Intake, stop: &Stop, patience: Option<Duration>) -> io::Result<Flow> {
        // A tracker's samples are timed by their arrival, so they must not wait.
        if !self.was_heard || matches!(self.carrier, Carrier::Tracker(_)) {
            stop.wait(&[self.socket.as_fd()], patience)?;
        } else if !self.is_behind {
            std::thread::sleep(GATHER);
        }
        self.turn(intake)?;
        if let Carrier::Rtp(rtp) = &mut self.carrier {
            rtp.poll(Instant::now(), &mut deliver(intake, SystemTime::now()));
        }
        if self.counted.0.elapsed() >= COUNT_EVERY {
            self.count(intake)?;
        }
        Ok(if self.was_heard { Flow::Heard } else { Flow::Silent })
    }

    fn close(&mut self, intake: &mut Intake) -> io::Result<()> {
        for _ in 0..LAST_TURNS {
            self.turn(intake)?;
            if !self.is_behind {
                break;
            }
        }
        if let Carrier::Rtp(rtp) = &mut self.carrier {
            rtp.flush(&mut deliver(intake, SystemTime::now()));
        }
        self.count(intake)
    }
}
