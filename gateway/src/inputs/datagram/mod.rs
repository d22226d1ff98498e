//! Inputs over UDP: plain bytes, RTP flows with one leg or two and perhaps with parity, and
//! trackers.

mod arrival;
mod depayloader;
mod flows;
mod gate;
mod payload;
mod port;
mod rtp;
mod socket;

use anyhow::Result;
use mxf_tracking::Decoder;
use smpte2110_rtp::{Flow, Protection};

use super::transport::Transport;
use crate::config::Address;
use depayloader::ByteStream;
use flows::RtpFlows;
use payload::Payload;
use rtp::RtpStream;

pub(super) use depayloader::Depayloader;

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
    let flows = RtpFlows {
        streams: vec![RtpStream::new(protection)],
        depayloader: Box::new(ByteStream::new(clock_rate)),
    };
    port::open(legs, "rtp", Payload::Rtp(flows))
}

/// `addresses` has the legs of each flow in turn.
pub(super) fn open_flows(
    addresses: &[Address],
    flows: &[Flow],
    depayloader: Box<dyn Depayloader>,
) -> Result<Box<dyn Transport>> {
    let stream = |(index, flow): (usize, &Flow)| {
        RtpStream::among_others(index, &flow.to_string(), flow.legs.len() > 1)
    };
    let flows = RtpFlows {
        streams: flows.iter().enumerate().map(stream).collect(),
        depayloader,
    };
    port::open(addresses, "st2110", Payload::Rtp(flows))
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
