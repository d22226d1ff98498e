//! What the packager makes: periods, segments and chunks.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::boxes;
use crate::timed::Splice;
use crate::track::Track;

/// A set of tracks, which lasts until one of their headers changes.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Period {
    /// The video renditions first.
    pub tracks: Vec<Arc<Track>>,
    /// When it starts, and how its segments are cut.
    pub timing: Timing,
}

/// The part of a period that is not its tracks. Spools and journals store it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Timing {
    /// In media time.
    pub start: Duration,
    /// The spacing of the grid that segments start on.
    pub segment: Duration,
    /// The target duration that HLS was told at first, which must never change.
    pub(crate) target: Duration,
    /// The target duration of a part, if there are parts. It must never change either.
    pub(crate) part: Option<Duration>,
    /// Whether the video holds `emsg` boxes.
    pub(crate) has_messages: bool,
}

impl Period {
    /// Tracks that start at `start`, in whole segments of about `segment`.
    pub fn new(tracks: Vec<Arc<Track>>, start: Duration, segment: Duration) -> Period {
        Period {
            tracks,
            timing: Timing {
                start,
                segment,
                target: whole_seconds(segment),
                part: None,
                has_messages: false,
            },
        }
    }
}

/// As HLS rounds a duration.
pub(crate) fn whole_seconds(duration: Duration) -> Duration {
    Duration::from_secs(duration.as_secs_f64().round().max(1.0) as u64)
}

/// The longest that rounds to no more than `target`.
pub(crate) fn max_duration_for(target: Duration) -> Duration {
    target + Duration::from_millis(499)
}

/// One `moof` and `mdat` with the boxes before them. Times are in the track's ticks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Chunk {
    pub time: i64,
    pub end: i64,
    /// Zero if all its pictures were lost.
    pub size: usize,
    pub is_independent: bool,
    pub is_filler: bool,
}

/// All that manifests need to know of a segment. Spools and journals store it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
#[serde(default)]
pub struct Outline {
    /// Its place on the grid: its video's start over the segment duration, plus the offset of its
    /// [`Numbering`](crate::Numbering).
    pub number: u64,
    /// Its start, in the track's ticks from the epoch.
    pub time: i64,
    /// Whether the input stopped here.
    pub is_last: bool,
    /// Whether any of it only stands in for what did not come.
    pub is_filler: bool,
    /// Milliseconds by which the live edge's media time is behind the clock.
    pub trail: i64,
    /// Whether a take overlaps it. Only the first video track's segments say.
    pub is_of_interest: bool,
    /// The splices that are announced or under way.
    pub(crate) splices: Vec<Splice>,
    pub(crate) duration: i64,
    /// The same in segments that follow one another without a break.
    pub(crate) run: u64,
    pub(crate) chunks: Vec<Chunk>,
    /// While it grows: where it and the next will end, if the input goes on as it has.
    #[serde(skip)]
    pub(crate) planned_ends: Option<[i64; 2]>,
}

impl Outline {
    /// Its end, in the track's ticks from the epoch.
    pub(crate) fn end(&self) -> i64 {
        self.time + self.duration
    }

    /// Whether decoding can start with it.
    pub fn is_independent(&self) -> bool {
        self.chunks
            .first()
            .is_some_and(|chunk| chunk.is_independent)
    }
}

/// One CMAF segment; or while it grows, its latest chunk.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Segment {
    /// The period that its track belongs to.
    pub period: Arc<Period>,
    /// Its track.
    pub track: Arc<Track>,
    /// Its place and its parts.
    pub outline: Outline,
    /// `styp` at a segment's start; then `prft`, `moof` and `mdat` for each chunk.
    pub data: Bytes,
}

impl Segment {
    /// One that was stored, or read with [`Track::outline`].
    pub fn new(period: Arc<Period>, track: Arc<Track>, outline: Outline, data: Bytes) -> Segment {
        Segment {
            period,
            track,
            outline,
            data,
        }
    }

    /// Its media time.
    pub fn start(&self) -> Duration {
        self.track.span(&self.outline).start
    }

    /// Whether it is of its period's first track.
    pub fn is_lead(&self) -> bool {
        self.period.tracks.first() == Some(&self.track)
    }

    /// Whether this is only a chunk.
    pub fn is_growing(&self) -> bool {
        self.outline.planned_ends.is_some()
    }

    /// Whether this is a whole segment, or its first chunk.
    fn is_from_start(&self) -> bool {
        self.outline
            .chunks
            .first()
            .is_none_or(|chunk| chunk.time == self.outline.time)
    }

    /// The time and the bytes of each chunk.
    pub fn chunks(&self) -> impl Iterator<Item = (i64, Bytes)> {
        let mut rest = self.data.clone();
        self.outline
            .chunks
            .iter()
            .map(move |chunk| (chunk.time, rest.split_to(chunk.size.min(rest.len()))))
    }

    /// Its bytes for ingest, with the brands `lmsg` and `slat` where they apply. Those were not
    /// yet known when its first chunk was written.
    pub fn branded(&self) -> Vec<Bytes> {
        let plain_length = boxes::segment_type(false, false).len();
        match self.data.get(plain_length..) {
            Some(rest) if self.is_from_start() => {
                let styp = boxes::segment_type(self.outline.is_last, self.outline.is_filler);
                vec![styp.into(), self.data.slice_ref(rest)]
            }
            _ => vec![self.data.clone()],
        }
    }

    /// The segment without the filler that it ends in, or `None` if it is all filler.
    pub fn real_part(&self) -> Option<Segment> {
        let mut real = self.clone();
        let chunks = &mut real.outline.chunks;
        let last = chunks.iter().rposition(|chunk| !chunk.is_filler)?;
        chunks.truncate(last + 1);
        real.outline.duration = chunks[last].end - real.outline.time;
        let size = chunks.iter().map(|chunk| chunk.size).sum();
        real.data.truncate(size);
        Some(real)
    }
}

impl Track {
    /// The media time that one of its segments covers.
    pub fn span(&self, outline: &Outline) -> std::ops::Range<Duration> {
        self.timescale.duration_of(outline.time)..self.timescale.duration_of(outline.end())
    }
}
