//! Writes the samples of event and WebVTT tracks (ISO/IEC 23001-18, 14496-30).

use std::time::Duration;

use bytes::Bytes;
use mp4_atom::{Emib, Emsg, EmsgTimestamp, Encode};
use mxf_klv::Rate;

use super::common::plain_box;

/// How a track holds what is not sound or picture.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Carriage {
    /// `emib` boxes under `evte`.
    Events,
    /// `emsg` boxes under `urim`.
    Messages,
    WebVtt,
    Ttml,
}

#[derive(Clone)]
pub(crate) struct Event {
    pub scheme: &'static str,
    pub value: String,
    pub id: u32,
    pub start: Duration,
    pub duration: Duration,
    pub data: Vec<u8>,
}

impl Event {
    /// As an `emib` in the sample at `sample_time`, or without one as an `emsg`.
    pub(crate) fn write(&self, timescale: Rate, sample_time: Option<i64>, bytes: &mut Vec<u8>) {
        let Event {
            scheme,
            value,
            id,
            start,
            duration,
            data: message_data,
        } = self.clone();
        let (scheme_id_uri, start) = (scheme.into(), timescale.count_in(start));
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
            None => {
                let (timescale, presentation_time) =
                    (timescale.numerator(), EmsgTimestamp::Absolute(start as u64));
                Emsg {
                    timescale,
                    presentation_time,
                    event_duration,
                    id,
                    scheme_id_uri,
                    value,
                    message_data,
                }
                .encode(bytes)
            }
        };
    }
}

pub(crate) fn event_sample(events: &[&Event], timescale: Rate, sample_time: Option<i64>) -> Bytes {
    let mut bytes = if events.is_empty() {
        plain_box(b"emeb", &[])
    } else {
        Vec::new()
    };
    events
        .iter()
        .for_each(|event| event.write(timescale, sample_time, &mut bytes));
    bytes.into()
}

pub(crate) fn cue_sample(cues: impl Iterator<Item = String>) -> Bytes {
    let cues = cues
        .filter(|cue| !cue.is_empty())
        .flat_map(|cue| plain_box(b"vttc", &plain_box(b"payl", cue.as_bytes())));
    Some(Vec::from_iter(cues))
        .filter(|bytes| !bytes.is_empty())
        .unwrap_or_else(|| plain_box(b"vtte", &[]))
        .into()
}
