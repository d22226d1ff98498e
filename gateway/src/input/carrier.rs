//! What a port's datagrams hold, and how each kind gets to the reader.

use std::net::SocketAddr;
use std::time::{Instant, SystemTime};

use smpte2110_rtp::{Counts, FecDecoder, LegCounter, MediaClock, Output, Protection, Receiver};

use super::{Intake, Notice};
use crate::tracker::{Decoder, Refusal};

/// A leg that brings nothing while the other brings this many packets is down.
const SILENT_LEG_PACKETS: u64 = 100;

pub(super) enum Carrier {
    /// With the sequence number and SSRC that the next datagram would have, if this were RTP after all.
    Plain(Option<(u16, [u8; 4])>),
    Rtp(Box<Rtp>),
    Tracker(Decoder),
}

/// One datagram, and how it came.
#[derive(Clone, Copy)]
pub(super) struct Arrival<'a> {
    pub bytes: &'a [u8],
    pub sender: SocketAddr,
    pub leg: usize,
    pub is_parity: bool,
    pub now: Instant,
    pub wall: SystemTime,
}

#[derive(Default)]
struct Leg {
    counter: LegCounter,
    reported: (u64, u64),
    /// What the other leg had brought when this one last brought anything, and when that was.
    last_alive: Option<(u64, Instant)>,
    is_down: bool,
}

pub(super) struct Rtp {
    receiver: Receiver,
    clock: MediaClock,
    parity: Option<FecDecoder>,
    /// Empty unless there are two.
    legs: Vec<Leg>,
    reported: Counts,
}

impl Rtp {
    pub(super) fn new(protection: Protection, clock_rate: u32) -> Rtp {
        Rtp {
            receiver: Receiver::new(protection),
            clock: MediaClock::new(clock_rate),
            parity: protection.has_parity.then(FecDecoder::default),
            legs: std::iter::repeat_with(Leg::default)
                .take(if protection.has_two_legs { 2 } else { 0 })
                .collect(),
            reported: Counts::default(),
        }
    }

    fn push(&mut self, arrival: Arrival<'_>, intake: &mut Intake) {
        let Arrival {
            bytes,
            sender,
            now,
            wall,
            ..
        } = arrival;
        let repaired = if arrival.is_parity {
            let repaired = self
                .parity
                .as_mut()
                .and_then(|parity| parity.push_parity(bytes, now));
            let Some(repaired) = repaired else {
                return intake.refuse(
                    "invalid",
                    format!("from {sender}, a datagram on a parity port is not ST 2022-1"),
                );
            };
            repaired
        } else {
            let parsed =
                self.receiver
                    .push(bytes, now, &mut deliver(&mut self.clock, intake, wall));
            if let Err(error) = parsed {
                return intake.refuse(
                    "invalid",
                    format!("from {sender}, {error}; for plain MXF use udp://"),
                );
            }
            self.legs
                .get_mut(arrival.leg)
                .into_iter()
                .for_each(|leg| leg.counter.push(bytes));
            self.parity
                .as_mut()
                .map(|parity| parity.push_media(bytes, now))
                .unwrap_or_default()
        };
        for packet in repaired {
            let parsed =
                self.receiver
                    .push(&packet, now, &mut deliver(&mut self.clock, intake, wall));
            intake.irregular.push((
                if parsed.is_ok() {
                    "repaired"
                } else {
                    "invalid"
                },
                1,
            ));
        }
    }

    fn report(&mut self, intake: &mut Intake) {
        let counts = self.receiver.counts();
        let before = std::mem::replace(&mut self.reported, counts);
        let foreign = counts.foreign - before.foreign;
        intake
            .irregular
            .extend([("lost", counts.lost - before.lost), ("foreign", foreign)]);
        if foreign > 0 {
            intake.notices.push(Notice::Warning(
                "foreign",
                format!("{foreign} packets of a second RTP stream were ignored"),
            ));
        }
        // With two legs, nearly every packet is a copy or overtakes one.
        if self.legs.is_empty() {
            intake.irregular.extend([
                ("reordered", counts.reordered - before.reordered),
                ("duplicate", counts.duplicates - before.duplicates),
            ]);
        }
        let all: u64 = self.legs.iter().map(|leg| leg.counter.totals().0).sum();
        for (number, leg) in (1..).zip(&mut self.legs) {
            let (received, missing) = leg.counter.totals();
            let (received_before, missing_before) = leg.reported;
            leg.reported = (received, missing.max(missing_before));
            intake.legs.push((
                number,
                received - received_before,
                missing.saturating_sub(missing_before),
            ));
            if received > received_before {
                leg.last_alive = None;
                intake.notices.extend(
                    std::mem::take(&mut leg.is_down)
                        .then(|| Notice::Info(format!("leg {number} is back"))),
                );
            }
            let (others_then, then) = *leg
                .last_alive
                .get_or_insert((all - received, Instant::now()));
            if all - received > others_then + SILENT_LEG_PACKETS
                && then.elapsed().as_secs() > 0
                && !std::mem::replace(&mut leg.is_down, true)
            {
                intake.notices.push(Notice::Warning(
                    "leg",
                    format!("leg {number} brings nothing, so the stream is unprotected"),
                ));
            }
        }
    }
}

fn deliver(clock: &mut MediaClock, intake: &mut Intake, now: SystemTime) -> impl FnMut(Output<'_>) {
    let mut last_timestamp = None;
    move |output| match output {
        Output::Payload(bytes, timestamp) => {
            if last_timestamp.replace(timestamp) != Some(timestamp) {
                intake.reader.set_media_time(clock.time(timestamp));
            }
            intake.push(bytes, now);
        }
        Output::NewSender { ssrc } => {
            intake.notices.push(Notice::Info(format!(
                "the sender has changed or restarted; its SSRC is {ssrc:08x}"
            )));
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
    std::mem::replace(
        guess,
        seen.map(|(sequence, ssrc)| (sequence.wrapping_add(1), ssrc)),
    ) == seen
        && seen.is_some()
}

impl Carrier {
    pub(super) fn scheme(&self) -> &'static str {
        match self {
            Carrier::Plain(_) => "udp",
            Carrier::Rtp(_) => "rtp",
            Carrier::Tracker(Decoder::FreeD) => "freed",
            Carrier::Tracker(Decoder::OpenTrackIo(_)) => "opentrackio",
        }
    }

    pub(super) fn is_tracker(&self) -> bool {
        matches!(self, Carrier::Tracker(_))
    }

    pub(super) fn push(&mut self, arrival: Arrival<'_>, intake: &mut Intake) {
        let Arrival {
            bytes,
            sender,
            wall,
            ..
        } = arrival;
        match self {
            Carrier::Plain(guess) => {
                if continues_as_rtp(guess, bytes) {
                    intake.notices.push(Notice::Warning(
                        "RTP",
                        format!("{sender} seems to send RTP; use rtp://"),
                    ));
                }
                intake.push(bytes, wall);
            }
            Carrier::Rtp(rtp) => rtp.push(arrival, intake),
            Carrier::Tracker(decoder) => {
                intake.bytes += bytes.len() as u64;
                for outcome in decoder.push(bytes, wall) {
                    match outcome {
                        Ok(sample) => intake.samples.push(sample),
                        Err(Refusal(kind, cause)) => {
                            intake.refuse(kind, format!("from {sender}, {cause}"))
                        }
                    }
                }
            }
        }
    }

    /// Lets time pass; with `is_last`, all of it.
    pub(super) fn poll(&mut self, intake: &mut Intake, is_last: bool) {
        if let Carrier::Rtp(rtp) = self {
            let mut sink = deliver(&mut rtp.clock, intake, SystemTime::now());
            if is_last {
                rtp.receiver.flush(&mut sink)
            } else {
                rtp.receiver.poll(Instant::now(), &mut sink)
            }
        }
    }

    pub(super) fn report(&mut self, intake: &mut Intake) {
        if let Carrier::Rtp(rtp) = self {
            rtp.report(intake);
        }
    }
}
