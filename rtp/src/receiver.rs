//! Follows one sender at a time, and hands over to the next when that one falls silent.

use std::time::{Duration, Instant};

use rtp_types::{RtpPacket, RtpParseError};

use crate::output::{Counts, Output};
use crate::protection::Protection;
use crate::window::ReorderWindow;

/// A new sender's first packets are held this long, since they may come out of order.
const PROBATION: Duration = Duration::from_millis(50);
/// A sender keeps its place until it has been silent this long.
const TAKEOVER: Duration = Duration::from_millis(250);
/// Marker bit and payload type together, as RTCP on the same port has them (RFC 5761, section 4).
const RTCP_TYPES: std::ops::RangeInclusive<u8> = 200..=207;

/// A datagram that is no RTP packet.
#[derive(Debug, thiserror::Error)]
#[error("a datagram of {size} bytes is not RTP: {cause}")]
pub struct NotRtp {
    size: usize,
    cause: RtpParseError,
}

/// Turns RTP packets into the bytes that they carry. Units of one KLV and of many read alike.
#[derive(Default)]
pub struct Receiver {
    current: Option<ReorderWindow>,
    /// Packets that do not fit `current`, kept in case they are its successor's.
    candidate: Option<ReorderWindow>,
    last_push: Option<Instant>,
    counts: Counts,
    protection: Protection,
    longest_wait: Option<Duration>,
}

impl Receiver {
    /// A receiver that waits for missing packets for as long as `protection` may yet bring them.
    pub fn new(protection: Protection) -> Receiver {
        Receiver {
            protection,
            ..Receiver::default()
        }
    }

    /// The same receiver, but no missing packet holds it up for longer than `wait`. This keeps a
    /// sparse flow in step with others.
    pub fn with_longest_wait(mut self, wait: Duration) -> Receiver {
        self.longest_wait = Some(wait);
        self
    }

    /// Takes a datagram that came at `now`.
    pub fn push(
        &mut self,
        datagram: &[u8],
        now: Instant,
        sink: &mut impl FnMut(Output<'_>),
    ) -> Result<(), NotRtp> {
        if datagram
            .get(1)
            .is_some_and(|kind| RTCP_TYPES.contains(kind))
        {
            return Ok(());
        }
        let packet = RtpPacket::parse(datagram).map_err(|cause| NotRtp {
            size: datagram.len(),
            cause,
        })?;
        let ssrc = packet.ssrc();
        let sequence = packet.sequence_number();
        // Datagrams come in batches, within which no time passes.
        let starts_batch = self.last_push != Some(now);
        self.last_push = Some(now);
        if starts_batch
            || self.candidate.is_some()
            || self.current.as_ref().is_some_and(ReorderWindow::is_full)
        {
            self.poll(now, sink);
        }
        // A sender that restarts may count up through the numbers it ended on, so the nearer claim
        // wins.
        let windows = self.candidate.iter_mut().chain(&mut self.current);
        let claims =
            windows.filter_map(|window| Some((window.extended_number(ssrc, sequence)?, window)));
        let nearest = claims.min_by_key(|(number, window)| window.distance_from_expected(*number));
        let (number, window) = match nearest {
            Some(claim) => claim,
            None => {
                self.refuse_candidate();
                let window =
                    ReorderWindow::new(ssrc, sequence, self.protection, self.longest_wait, now);
                (sequence.into(), self.candidate.insert(window))
            }
        };
        window.push(
            number,
            packet.payload(),
            packet.timestamp(),
            now,
            &mut self.counts,
            sink,
        );
        Ok(())
    }

    /// Lets time pass. Call it at least ten times a second while no packets come.
    pub fn poll(&mut self, now: Instant, sink: &mut impl FnMut(Output<'_>)) {
        if let Some(candidate) = &self.candidate {
            if self.current_outlasts(candidate) {
                self.refuse_candidate();
            } else if candidate.is_full() || self.may_take_over(candidate, now) {
                self.hand_over(sink);
            }
        }
        if let Some(current) = &mut self.current {
            current.expire(Some(now), &mut self.counts, sink);
        }
    }

    /// Gives out all that is held, since no more will come.
    pub fn flush(&mut self, sink: &mut impl FnMut(Output<'_>)) {
        let heard =
            |window: &Option<ReorderWindow>| window.as_ref().map(|window| window.last_heard);
        if heard(&self.candidate) > heard(&self.current) {
            self.hand_over(sink);
        }
        if let Some(current) = &mut self.current {
            current.expire(None, &mut self.counts, sink);
        }
    }

    /// The totals so far.
    pub fn counts(&self) -> Counts {
        self.counts
    }

    /// Whether the current sender has gone on for so long beside `candidate` that they are two
    /// senders.
    fn current_outlasts(&self, candidate: &ReorderWindow) -> bool {
        let Some(current) = &self.current else {
            return false;
        };
        let overlap = current
            .last_heard
            .saturating_duration_since(candidate.first_heard);
        overlap >= TAKEOVER || (candidate.is_full() && overlap >= PROBATION)
    }

    /// Whether the place is free, and the first packets of `candidate` have had time to come.
    fn may_take_over(&self, candidate: &ReorderWindow, now: Instant) -> bool {
        let is_vacant = self.current.as_ref().is_none_or(|current| {
            now.duration_since(current.last_heard) >= TAKEOVER && candidate.packets_held() > 1
        });
        let is_past_probation = now.duration_since(candidate.first_heard) >= PROBATION;
        let is_unprotected = self.protection == Protection::default();
        is_vacant
            && is_past_probation
            && (is_unprotected || candidate.is_overdue(candidate.first_heard, now))
    }

    fn refuse_candidate(&mut self) {
        if let Some(candidate) = self.candidate.take() {
            self.counts.foreign += candidate.packets_held() as u64;
        }
    }

    fn hand_over(&mut self, sink: &mut impl FnMut(Output<'_>)) {
        let Some(mut successor) = self.candidate.take() else {
            return;
        };
        if let Some(current) = &mut self.current {
            current.expire(None, &mut self.counts, sink);
            match current.distance_to(&successor) {
                Some(0) => {}
                Some(packets) => {
                    self.counts.lost += packets;
                    sink(Output::Gap { packets });
                }
                None => sink(Output::NewSender {
                    ssrc: successor.ssrc,
                }),
            }
        }
        successor.adopt(sink);
        self.current = Some(successor);
    }
}
