//! Trackers' own protocols: datagrams to samples, and samples to values.

mod freed;
mod opentrackio;
mod pose;

use std::time::SystemTime;

use mxf_klv::{TrackerProtocol, TrackerSample};
use serde_json::Value;

pub(crate) use opentrackio::Reassembler;
pub(crate) use {freed::message as freed_message, pose::to_opentrackio};

/// Why a datagram gave no sample: a word for metrics, and the words for the log.
#[derive(Debug, PartialEq)]
pub(crate) struct Refusal(pub &'static str, pub String);

pub(crate) enum Decoder {
    FreeD,
    OpenTrackIo(Reassembler),
}

impl Decoder {
    pub(crate) fn push(
        &mut self,
        datagram: &[u8],
        arrival: SystemTime,
    ) -> Vec<Result<TrackerSample, Refusal>> {
        match self {
            Decoder::FreeD => freed::samples(datagram, arrival),
            Decoder::OpenTrackIo(reassembler) => reassembler.push(datagram, arrival),
        }
    }
}

/// A sample as an OpenTrackIO document, as the tracker wrote it; `None` if it is FreeD or does not parse.
pub(crate) fn document(sample: &TrackerSample) -> Option<Value> {
    match sample.protocol {
        TrackerProtocol::OpenTrackJson => serde_json::from_slice(&sample.bytes).ok(),
        TrackerProtocol::OpenTrackCbor => ciborium::from_reader(&sample.bytes[..]).ok(),
        _ => None,
    }
}

/// What a sample says, by column name. Both protocols get OpenTrackIO's axes, but for the sign of FreeD's `pan_deg`.
pub(crate) fn values(sample: &TrackerSample) -> Vec<(&'static str, Value)> {
    match sample.protocol {
        TrackerProtocol::FreeD => freed::values(&sample.bytes),
        _ => document(sample)
            .map(|document| pose::values(&document))
            .unwrap_or_default(),
    }
}
