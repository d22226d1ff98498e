//! An RTP stream's packets: put in order, repaired from parity, and counted for each leg.

use std::time::{Duration, Instant, SystemTime};

use smpte2110_rtp::{Counts, FecDecoder, LegCounter, Output, Protection, Receiver};

use super::arrival::Arrival;
use super::depayloader::Depayloader;
use crate::inputs::source::Received;
use crate::inputs::transport::StreamSink;

/// A leg that brings nothing while the other brings this many packets is down.
const SILENT_LEG_PACKETS: u64 = 100;
/// More than the 150 ms by which ST 2022-7 lets the legs of uncompressed video differ.
const LONGEST_FLOW_WAIT: Duration = Duration::from_millis(200);

pub(super) struct RtpStream {
    /// Its place among the flows of its input.
    flow: usize,
    receiver: Receiver,
    parity: Option<FecDecoder>,
    /// Empty unless there are two.
    legs: Vec<LegHealth>,
    reported: Counts,
}

#[derive(Default)]
struct LegHealth {
    /// As the log has it.
    name: String,
    counter: LegCounter,
    reported_received: u64,
    reported_missing: u64,
    /// What the other leg had brought when this one last brought anything, and when that was.
    last_alive: Option<(u64, Instant)>,
    is_down: bool,
}

impl RtpStream {
    /// The only stream of an input.
    pub(super) fn new(protection: Protection) -> RtpStream {
        let leg = |number| LegHealth {
            name: format!("leg {number}"),
            ..LegHealth::default()
        };
        let legs = if protection.has_two_legs {
            vec![leg(1), leg(2)]
        } else {
            Vec::new()
        };
        RtpStream {
            flow: 0,
            receiver: Receiver::new(protection),
            parity: protection.has_parity.then(FecDecoder::default),
            legs,
            reported: Counts::default(),
        }
    }

    /// One of several flows that must stay in step. `name` tells it from the others in the log.
    pub(super) fn among_others(flow: usize, name: &str, has_two_legs: bool) -> RtpStream {
        let mut stream = RtpStream::new(Protection {
            has_two_legs,
            has_parity: false,
        });
        stream.flow = flow;
        stream.receiver = stream.receiver.with_longest_wait(LONGEST_FLOW_WAIT);
        for leg in &mut stream.legs {
            leg.name += &format!(" of {name}");
        }
        stream
    }

    pub(super) fn leg_count(&self) -> usize {
        self.legs.len().max(1)
    }

    pub(super) fn push(
        &mut self,
        arrival: Arrival<'_>,
        depayloader: &mut dyn Depayloader,
        sink: &mut StreamSink,
    ) {
        let repaired = if arrival.is_parity {
            self.push_parity(arrival, sink)
        } else {
            self.push_media(arrival, depayloader, sink)
        };
        for packet in repaired {
            let parsed = self.receiver.push(&packet, arrival.now, &mut |output| {
                depayloader.push(self.flow, output, arrival.wall_time, sink)
            });
            sink.count_irregular(
                if parsed.is_ok() {
                    "repaired"
                } else {
                    "invalid"
                },
                1,
            );
        }
    }

    /// Gives the packets that this one lets the parity repair.
    fn push_media(
        &mut self,
        arrival: Arrival<'_>,
        depayloader: &mut dyn Depayloader,
        sink: &mut StreamSink,
    ) -> Vec<Vec<u8>> {
        let Arrival {
            bytes,
            sender,
            now,
            wall_time,
            ..
        } = arrival;
        let parsed = self.receiver.push(bytes, now, &mut |output| {
            depayloader.push(self.flow, output, wall_time, sink)
        });
        if let Err(error) = parsed {
            sink.refuse(
                "invalid",
                format!("from {sender}, {error}; for plain MXF use udp://"),
            );
            return Vec::new();
        }
        if let Some(leg) = self.legs.get_mut(arrival.leg) {
            leg.counter.push(bytes);
        }
        match &mut self.parity {
            Some(parity) => parity.push_media(bytes, now),
            None => Vec::new(),
        }
    }

    /// Gives the packets that it repairs.
    fn push_parity(&mut self, arrival: Arrival<'_>, sink: &mut StreamSink) -> Vec<Vec<u8>> {
        let Arrival {
            bytes, sender, now, ..
        } = arrival;
        let repaired = self
            .parity
            .as_mut()
            .and_then(|parity| parity.push_parity(bytes, now));
        if repaired.is_none() {
            sink.refuse(
                "invalid",
                format!("from {sender}, a datagram on a parity port is not ST 2022-1"),
            );
        }
        repaired.unwrap_or_default()
    }

    /// Gives up the packets that are overdue; with `is_last`, all that are missing.
    pub(super) fn poll(
        &mut self,
        depayloader: &mut dyn Depayloader,
        sink: &mut StreamSink,
        is_last: bool,
    ) {
        let now = SystemTime::now();
        let mut deliver = |output: Output<'_>| depayloader.push(self.flow, output, now, sink);
        if is_last {
            self.receiver.flush(&mut deliver);
        } else {
            self.receiver.poll(Instant::now(), &mut deliver);
        }
    }

    /// Reports what has been counted since the last call.
    pub(super) fn report(&mut self, sink: &mut StreamSink) {
        let counts = self.receiver.counts();
        let before = std::mem::replace(&mut self.reported, counts);
        let foreign = counts.foreign - before.foreign;
        sink.count_irregular("lost", counts.lost - before.lost);
        sink.count_irregular("foreign", foreign);
        if foreign > 0 {
            sink.warn(
                "foreign",
                format!("{foreign} packets of a second RTP stream were ignored"),
            );
        }
        // With two legs, nearly every packet is a copy or overtakes one.
        if self.legs.is_empty() {
            sink.count_irregular("reordered", counts.reordered - before.reordered);
            sink.count_irregular("duplicate", counts.duplicates - before.duplicates);
        }
        let received_on_both = self.legs.iter().map(|leg| leg.counter.totals().0).sum();
        for (number, leg) in (1..).zip(&mut self.legs) {
            leg.report(number, received_on_both, sink);
        }
    }
}

impl LegHealth {
    fn report(&mut self, number: u8, received_on_both: u64, sink: &mut StreamSink) {
        let (total_received, total_missing) = self.counter.totals();
        let received = total_received - self.reported_received;
        let missing = total_missing.saturating_sub(self.reported_missing);
        self.reported_received += received;
        self.reported_missing += missing;
        sink.pending.push_back(Received::LegPackets {
            leg: number,
            received,
            missing,
        });
        if received > 0 {
            self.last_alive = None;
            if self.is_down {
                self.is_down = false;
                sink.info(format!("{} is back", self.name));
            }
        }
        let on_other = received_on_both - total_received;
        let (on_other_then, then) = *self.last_alive.get_or_insert((on_other, Instant::now()));
        let is_silent =
            on_other > on_other_then + SILENT_LEG_PACKETS && then.elapsed().as_secs() > 0;
        if is_silent && !self.is_down {
            self.is_down = true;
            sink.warn(
                "leg",
                format!("{} brings nothing, so the stream is unprotected", self.name),
            );
        }
    }
}
