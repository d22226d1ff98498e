//! Writes the headers and segments of the metadata and text tracks.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use mxf_klv::Rate;

use super::text;
use crate::boxes::{self, Bitrate, Sample, TimedEvent, TimedFormat, TrackDescription};
use crate::error::CmafError;
use crate::output::Output;
use crate::segment::Segment;
use crate::segment_writer::{SegmentStart, SegmentWriter};
use crate::settings::Metadata;
use crate::track::Track;

const NOMINAL_BITRATE: Bitrate = Bitrate {
    average: 10_000,
    peak: 200_000,
};

pub(super) const TIMED_TRACKS: [TimedTrack; 4] = [
    TimedTrack {
        setting: Metadata::Notes,
        name: "notes",
        format: TimedFormat::WebVtt,
        role: "subtitle",
    },
    TimedTrack {
        setting: Metadata::Captions,
        name: "captions",
        format: TimedFormat::Ttml,
        role: "caption",
    },
    TimedTrack {
        setting: Metadata::Events,
        name: "events",
        format: TimedFormat::Events,
        role: "metadata",
    },
    TimedTrack {
        setting: Metadata::Urim,
        name: "urim",
        format: TimedFormat::Messages,
        role: "metadata",
    },
];

/// What a track shows for a while.
pub(super) enum TimedContent {
    Event(TimedEvent),
    Note(String),
    Caption(String),
}

impl TimedContent {
    pub(super) fn is_same_text(&self, other: &TimedContent) -> bool {
        match (self, other) {
            (TimedContent::Note(one), TimedContent::Note(other))
            | (TimedContent::Caption(one), TimedContent::Caption(other)) => one == other,
            _ => false,
        }
    }

    fn fits(&self, format: TimedFormat) -> bool {
        match self {
            TimedContent::Event(_) => matches!(format, TimedFormat::Events | TimedFormat::Messages),
            TimedContent::Note(_) => format == TimedFormat::WebVtt,
            TimedContent::Caption(_) => format == TimedFormat::Ttml,
        }
    }
}

pub(super) struct TimedItem {
    /// The span of the samples that hold it. For an event that is announced, or that came late,
    /// this is not the event's own time.
    pub held: Range<Duration>,
    pub source: String,
    pub content: TimedContent,
}

/// A track that the settings can ask for.
pub(super) struct TimedTrack {
    pub setting: Metadata,
    pub name: &'static str,
    format: TimedFormat,
    role: &'static str,
}

impl TimedTrack {
    /// `schemes` are those of the events that it may hold.
    pub(super) fn header(&self, timescale: Rate, schemes: &[&str]) -> Result<Track, CmafError> {
        let description = TrackDescription {
            name: self.name,
            switching_set: self.name,
            role: self.role,
            language: None,
            timescale: timescale.numerator(),
            sample_duration: 0,
            bitrate: NOMINAL_BITRATE,
        };
        boxes::timed_track(&description, self.format, schemes)
    }

    /// Writes the segment of `track` that spans `video`. A sample ends wherever what is held
    /// changes (ISO/IEC 23001-18, and 14496-30 for text).
    pub(super) fn write_segment(
        &self,
        items: &[TimedItem],
        video: &Segment,
        track: &Arc<Track>,
        out: &mut Vec<Output>,
    ) {
        let timescale = track.timescale;
        let outline = &video.outline;
        let start = outline.time;
        let end = outline.end();
        let mut contents = Vec::new();
        let mut edges = vec![start, end];
        for item in items.iter().filter(|item| item.content.fits(self.format)) {
            let held = timescale.count_in(item.held.start)..timescale.count_in(item.held.end);
            if held.start < end && held.end > start {
                edges.extend([held.start.max(start), held.end.min(end)]);
                contents.push((held, &item.content));
            }
        }
        edges.sort_unstable();
        edges.dedup();

        let mut writer = SegmentWriter::new(&video.period, track, outline.run, false);
        let cut = SegmentStart {
            number: outline.number,
            time: start,
            video_time: start,
            trail: outline.trail,
        };
        writer.start_segment(cut, out);
        for &[time, next] in edges.array_windows() {
            let active = contents
                .iter()
                .filter(|(held, _)| held.contains(&time))
                .map(|(_, content)| *content);
            let sample = Sample {
                parts: vec![self.sample_data(active, timescale, time..next)],
                duration: (next - time) as u32,
                is_sync: true,
                is_filler: outline.is_filler,
                ..Sample::default()
            };
            writer.push(sample, SystemTime::UNIX_EPOCH, out);
        }
        writer.close(outline.is_last, out);
    }

    fn sample_data<'a>(
        &self,
        contents: impl Iterator<Item = &'a TimedContent>,
        timescale: Rate,
        span: Range<i64>,
    ) -> Bytes {
        let mut events = Vec::new();
        let mut texts = Vec::new();
        for content in contents {
            match content {
                TimedContent::Event(event) => events.push(event),
                TimedContent::Note(text) | TimedContent::Caption(text) => texts.push(text.as_str()),
            }
        }
        match self.format {
            TimedFormat::Events => boxes::event_sample(&events, timescale, Some(span.start)),
            TimedFormat::Messages => boxes::event_sample(&events, timescale, None),
            TimedFormat::WebVtt => boxes::cue_sample(texts.into_iter().map(text::cue_text)),
            TimedFormat::Ttml => {
                let span = timescale.duration_of(span.start)..timescale.duration_of(span.end);
                text::timed_document(texts.pop(), span).into()
            }
        }
    }
}
