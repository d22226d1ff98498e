//! Released names that have given way to others.
#![allow(deprecated)]

use std::time::SystemTime;

use bytes::Bytes;
use mxf_klv::{TrackerProtocol, TrackerSample, Unit};

/// What a sample's bytes are.
#[deprecated(since = "0.2.0", note = "use `mxf_klv::TrackerProtocol`")]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Protocol {
    /// A 29-byte D1 message.
    FreeD = 0,
    /// An OpenTrackIO payload, its segments joined.
    OpenTrackJson = 1,
    /// The same in CBOR.
    OpenTrackCbor = 2,
}

/// One message from a tracker.
#[deprecated(since = "0.2.0", note = "use `mxf_klv::TrackerSample`")]
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sample {
    /// How to read it.
    pub protocol: Protocol,
    /// When it reached the gateway.
    pub arrival: SystemTime,
    /// As the tracker sent it.
    pub bytes: Bytes,
}

impl Sample {
    /// The samples in `unit`, each with its track's name.
    pub fn all_in(unit: &Unit) -> Vec<(String, Sample)> {
        let mut samples = Vec::new();
        for (track, sample) in TrackerSample::all_in(unit) {
            let protocol = match sample.protocol {
                TrackerProtocol::FreeD => Protocol::FreeD,
                TrackerProtocol::OpenTrackJson => Protocol::OpenTrackJson,
                TrackerProtocol::OpenTrackCbor => Protocol::OpenTrackCbor,
                _ => continue,
            };
            let sample = Sample {
                protocol,
                arrival: sample.arrival,
                bytes: sample.bytes,
            };
            samples.push((track, sample));
        }
        samples
    }
}

impl From<Sample> for TrackerSample {
    fn from(sample: Sample) -> TrackerSample {
        let protocol = match sample.protocol {
            Protocol::FreeD => TrackerProtocol::FreeD,
            Protocol::OpenTrackJson => TrackerProtocol::OpenTrackJson,
            Protocol::OpenTrackCbor => TrackerProtocol::OpenTrackCbor,
        };
        TrackerSample {
            protocol,
            arrival: sample.arrival,
            bytes: sample.bytes,
        }
    }
}
