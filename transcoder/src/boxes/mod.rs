//! CMAF headers and segments as boxes (ISO/IEC 23000-19, 14496-12). No other module knows the box library.

mod demux;
mod fragment;
mod header;
mod look;
mod outline;
mod read;
mod timed;
mod tree;

pub use demux::Demuxer;
pub(crate) use fragment::{Fragment, Room, Sample, segment_type};
pub(crate) use header::{Bitrate, Label, audio_track, timed_track, video_track};
pub(crate) use look::Look;
pub(crate) use timed::{Carriage, Event, cue_sample, event_sample};
pub use tree::box_head;

use crate::track::CmafError;

const TRACK_ID: u32 = 1;
const BOX_HEADER: usize = 8;
/// Depends on no other sample.
const SYNC_SAMPLE: u32 = 0x0200_0000;
const NOT_SYNC: u32 = 0x0001_0000;
/// Depends on others.
const DEPENDENT_SAMPLE: u32 = 0x0100_0000 | NOT_SYNC;
/// The schemes of `kind` boxes (DASH-IF ingest, 6.3 and 6.4).
pub(crate) const ROLE_SCHEME: &str = "urn:mpeg:dash:role:2011";
const SWITCHING_SCHEME: &str = "urn:dashif:ingest:switchingset_id";

/// For boxes that the library lacks.
fn plain_box(kind: &[u8; 4], body: &[u8]) -> Vec<u8> {
    [
        &((BOX_HEADER + body.len()) as u32).to_be_bytes()[..],
        kind,
        body,
    ]
    .concat()
}

impl From<mp4_atom::Error> for CmafError {
    fn from(error: mp4_atom::Error) -> CmafError {
        CmafError::Malformed(error.to_string())
    }
}
