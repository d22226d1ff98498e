//! Entry points for the fuzz targets. They are not part of the crate's API.

use std::time::SystemTime;

use mxf_klv::{TrackerProtocol, TrackerSample};

use crate::pose::to_opentrackio;
use crate::rows::Row;
use crate::values::values;

/// Reads `bytes` as a sample of each protocol, skipping the checksums that random input would fail.
pub fn sample(bytes: &[u8]) {
    for protocol in [
        TrackerProtocol::FreeD,
        TrackerProtocol::OpenTrackJson,
        TrackerProtocol::OpenTrackCbor,
    ] {
        let sample = TrackerSample {
            protocol,
            arrival: SystemTime::UNIX_EPOCH,
            bytes: bytes.to_vec().into(),
        };
        let row: Row = values(&sample)
            .into_iter()
            .map(|(name, value)| (name.to_owned(), value))
            .collect();
        to_opentrackio(|name| row.get(name), true);
    }
}
