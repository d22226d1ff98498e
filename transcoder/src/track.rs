//! What the packager makes: periods, tracks and segments.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use mxf_klv::Rate;
use xxhash_rust::xxh3::xxh3_64;

pub(crate) const VIDEO_NAMES: [&str; 6] = ["video", "video2", "video3", "video4", "video5", "video6"];

/// What manifests say of a track, by its kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shape {
    Video { rung: usize, width: u16, height: u16, rate: Rate },
    Audio { channels: u16 },
}

/// One CMAF track.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Track {
    /// The CMAF header.
    pub header: Bytes,
    pub(crate) shape: Shape,
    /// Ticks a second.
    pub(crate) timescale: Rate,
    /// As RFC 6381 has it.
    pub(crate) codec: String,
    /// The peak, in bits a second.
    pub(crate) bandwidth: u32,
}

impl Track {
    /// `audio`, `video`, and for further renditions `video2` and so on.
    pub fn name(&self) -> &'static str {
        match self.shape {
            Shape::Video { rung, .. } => VIDEO_NAMES[rung],
            Shape::Audio { .. } => "audio",
        }
    }

    pub(crate) fn is_video(&self) -> bool {
        matches!(self.shape, Shape::Video { .. })
    }

    /// The extension that CMAF ingest gives the track: `cmfv` or `cmfa`.
    pub fn extension(&self) -> &'static str {
        match self.shape {
            Shape::Video { .. } => "cmfv",
            Shape::Audio { .. } => "cmfa",
        }
    }

    /// `video/mp4` or `audio/mp4`.
    pub fn media_type(&self) -> &'static str {
        match self.shape {
            Shape::Video { .. } => "video/mp4",
            Shape::Audio { .. } => "audio/mp4",
        }
    }

    /// The header's path under the manifests. It names the content, so no path ever gets other bytes.
    pub fn header_path(&self) -> String {
        format!("{}/init-{:016x}.mp4", self.name(), xxh3_64(&self.header))
    }

    pub(crate) fn part_path(&self, time: i64) -> String {
        self.segment_path(format_args!("part-{time}"))
    }

    /// FFmpeg opens no `.cmfv` file that a manifest names, hence `.m4s`.
    pub(crate) fn segment_path(&self, time: impl std::fmt::Display) -> String {
        format!("{}/{time}.m4s", self.name())
    }
}

/// A set of tracks, which lasts until the camera's format changes.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Period {
    /// The video renditions, and then any audio.
    pub tracks: Vec<Arc<Track>>,
    /// The spacing of the grid that segments start on.
    pub segment_duration: Duration,
    /// Its first frame, counted from the epoch at `rate`.
    pub(crate) first_frame: i64,
    pub(crate) rate: Rate,
    pub(crate) segment_frames: i64,
    /// The longest that a chunk is, if segments come in chunks.
    pub(crate) chunk_frames: Option<i64>,
    /// How far its first frame's media time was behind its arrival, at least zero.
    pub(crate) trail: Duration,
}

impl Period {
    pub(crate) fn chunk_duration(&self) -> Option<Duration> {
        self.chunk_frames.map(|frames| self.rate.duration_of(frames))
    }
}

/// A chunk's place, in its track's ticks.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Chunk {
    pub time: i64,
    pub end: i64,
    pub is_independent: bool,
    /// Where its segment and the next will end, if the input goes on as it has.
    pub planned_ends: [i64; 2],
}

/// One CMAF segment, or one chunk of it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Segment {
    /// The period that its track belongs to.
    pub period: Arc<Period>,
    /// Its track.
    pub track: Arc<Track>,
    /// Its place on the grid: its video's start over the segment duration.
    pub number: u64,
    /// `styp` at a segment's start; then `prft`, `moof` and `mdat` for each chunk.
    pub data: Bytes,
    /// Whether the input stopped here. Such a segment is branded `lmsg`.
    pub is_last: bool,
    /// In the track's ticks, from the epoch.
    pub(crate) time: i64,
    pub(crate) duration: i64,
    /// Counts the breaks in the input before it.
    pub(crate) run: u64,
    pub(crate) chunk: Option<Chunk>,
}

impl Segment {
    /// Its path under the manifests.
    pub fn path(&self) -> String {
        self.track.segment_path(self.time)
    }

    /// If this is a chunk, the path at which HLS fetches it as a part.
    pub fn chunk_path(&self) -> Option<String> {
        self.chunk.map(|chunk| self.track.part_path(chunk.time))
    }

    /// Its media time, as a time of day.
    pub fn start(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + self.track.timescale.duration_of(self.time)
    }
}
