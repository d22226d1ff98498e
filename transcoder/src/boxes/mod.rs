//! CMAF headers and segments as boxes (ISO/IEC 23000-19, 14496-12). No other module knows the box
//! library.

mod appearance;
mod common;
mod demux;
mod fragment;
mod header;
mod outline;
mod read;
mod splices;
mod timed;
mod tree;

pub(crate) use common::ROLE_SCHEME;
pub use demux::Demuxer;
pub(crate) use fragment::{ChunkCapacity, Fragment, ProducerTime, Sample, segment_type};
pub(crate) use header::{Bitrate, TrackDescription, audio_track, timed_track, video_track};
pub(crate) use timed::{TimedEvent, TimedFormat, cue_sample, event_sample};
pub use tree::box_head;
