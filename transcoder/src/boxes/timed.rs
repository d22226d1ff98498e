//! Writes the samples of event and WebVTT tracks (ISO/IEC 23001-18, 14496-30).

use std::time::Duration;

use bytes::Bytes;
use mp4_atom::{Emib, Emsg, EmsgTimestamp, Encode};
use mxf_klv::Rate;

use super::common::plain_box;

/// How a track holds what is not sound or picture.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum TimedFormat {
    /// `emib` boxes under `evte`.
    Events,
    /// `emsg` boxes under `urim`.
    Messages,
    WebVtt,
    Ttml,
}

#[derive(Clone)]
pub(crate) struct TimedEvent {
    pub scheme: &'static str,
    pub value: String,
    pub id: u32,
    pub start: Duration,
    pub duration: Duration,
    pub data: Vec<u8>,
}

impl TimedEvent {
    /// As an `emib` in the sample at `sample_time`, or without one as an `emsg`.
    pub(crate) fn write(&self, timescale: Rate, sample_time: Option<i64>, bytes: &mut Vec<u8>) {
        let TimedEvent {
            scheme,
            value,
            id,
            start,
            duration,
            data: message_data,
        } = self.clone();
        let scheme_id_uri = scheme.into();
        let start = timescale.count_in(start);
        let event_duration = timescale.count_in(duration).try_into().unwrap_or(u32::MAX);
        // It fails only at four gigabytes.
        let _ = match sample_time {
            Some(time) => Emib {
                presentation_time_delta: start - time,
                event_duration,
                id,
                scheme_id_uri,
                value,
                message_data,
            }
            .encode(bytes),
            None => Emsg {
                timescale: timescale.numerator(),
                presentation_time: EmsgTimestamp::Absolute(start as u64),
                event_duration,
                id,
                scheme_id_uri,
                value,
                message_data,
            }
            .encode(bytes),
        };
    }
}

pub(crate) fn event_sample(
    events: &[&TimedEvent],
    timescale: Rate,
    sample_time: Option<i64>,
) -> Bytes {
    if events.is_empty() {
        return plain_box(b"emeb", &[]).into();
    }
    let mut bytes = Vec::new();
    for event in events {
        event.write(timescale, sample_time, &mut bytes);
    }
    bytes.into()
}

pub(crate) fn cue_sample(cues: impl Iterator<Item = String>) -> Bytes {
    let mut bytes = Vec::new();
    for cue in cues.filter(|cue| !cue.is_empty()) {
        let payload = plain_box(b"payl", cue.as_bytes());
        bytes.extend(plain_box(b"vttc", &payload));
    }
    if bytes.is_empty() {
        bytes = plain_box(b"vtte", &[]);
    }
    bytes.into()
}
