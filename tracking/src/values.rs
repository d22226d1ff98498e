//! What a sample says.

use mxf_klv::{TrackerProtocol, TrackerSample};
use serde_json::Value;

use crate::{freed, opentrackio, pose};

/// A sample's values, by column name. Both protocols get OpenTrackIO's axes, except for the sign
/// of FreeD's `pan_deg`.
pub fn values(sample: &TrackerSample) -> Vec<(&'static str, Value)> {
    if sample.protocol == TrackerProtocol::FreeD {
        return freed::values(&sample.bytes);
    }
    match opentrackio::document(sample) {
        Some(document) => pose::values(&document),
        None => Vec::new(),
    }
}
