//! One tracker's datagrams to samples.

use std::time::SystemTime;

use mxf_klv::TrackerSample;

use crate::freed;
use crate::opentrackio::Reassembler;
use crate::rejection::Rejection;

/// Checks a tracker's datagrams, and joins those that belong to one sample.
pub struct Decoder(Protocol);

enum Protocol {
    FreeD,
    OpenTrackIo(Reassembler),
}

impl Decoder {
    /// For FreeD's D1 messages.
    pub fn freed() -> Decoder {
        Decoder(Protocol::FreeD)
    }

    /// For OpenTrackIO 1.0 over UDP.
    pub fn opentrackio() -> Decoder {
        Decoder(Protocol::OpenTrackIo(Reassembler::default()))
    }

    /// The samples that `datagram` completes, and whatever has to be rejected.
    pub fn push(
        &mut self,
        datagram: &[u8],
        arrival: SystemTime,
    ) -> Vec<Result<TrackerSample, Rejection>> {
        match &mut self.0 {
            Protocol::FreeD => freed::samples(datagram, arrival),
            Protocol::OpenTrackIo(reassembler) => reassembler.push(datagram, arrival),
        }
    }
}
