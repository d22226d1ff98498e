//! Inputs over UDP: plain MXF, RTP with one leg or two and perhaps with parity, and trackers.

mod arrival;
mod gate;
mod payload;
mod port;
mod rtp;
mod socket;

use anyhow::Result;
use mxf_tracking::Decoder;
use smpte2110_rtp::Protection;

use super::transport::Transport;
use crate::config::Address;
use payload::Payload;
use rtp::RtpStream;

pub(super) fn open_plain(address: &Address) -> Result<Box<dyn Transport>> {
    port::open(
        std::slice::from_ref(address),
        "udp",
        Payload::Plain(Default::default()),
    )
}

pub(super) fn open_rtp(legs: &[Address], clock_rate: u32) -> Result<Box<dyn Transport>> {
    let protection = Protection {
        has_two_legs: legs.len() > 1,
        has_parity: legs.iter().any(|leg| leg.fec.is_some()),
    };
    port::open(
        legs,
        "rtp",
        Payload::Rtp(Box::new(RtpStream::new(protection, clock_rate))),
    )
}

pub(super) fn open_tracker(
    address: &Address,
    scheme: &str,
    decoder: Decoder,
) -> Result<Box<dyn Transport>> {
    port::open(
        std::slice::from_ref(address),
        scheme,
        Payload::Tracker(decoder),
    )
}
