//! Writes the headers and segments of the metadata and text tracks.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use mxf_klv::Rate;

use super::text;
use crate::boxes::{self, Bitrate, Carriage, Event, Label, Sample};
use crate::cutter::{Cut, Cutter};
use crate::error::CmafError;
use crate::output::Output;
use crate::segment::Segment;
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
        carriage: Carriage::WebVtt,
        role: "subtitle",
    },
    TimedTrack {
        setting: Metadata::Captions,
        name: "captions",
        carriage: Carriage::Ttml,
        role: "caption",
    },
    TimedTrack {
        setting: Metadata::Events,
        name: "events",
        carriage: Carriage::Events,
        role: "metadata",
    },
    TimedTrack {
        setting: Metadata::Urim,
        name: "urim",
        carriage: Carriage::Messages,
        role: "metadata",
    },
];

/// What a track shows for a while.
pub(super) enum Content {
    Event(Event),
    Note(String),
    Caption(String),
}

impl Content {
    pub(super) fn is_same_text(&self, other: &Content) -> bool {
        match (self, other) {
            (Content::Note(one), Content::Note(other))
            | (Content::Caption(one), Content::Caption(other)) => one == other,
            _ => false,
        }
    }

    fn fits(&self, carriage: Carriage) -> bool {
        match self {
            Content::Event(_) => matches!(carriage, Carriage::Events | Carriage::Messages),
            Content::Note(_) => carriage == Carriage::WebVtt,
            Content::Caption(_) => carriage == Carriage::Ttml,
        }
    }
}

pub(super) struct Item {
    /// The span of the samples that hold it. For an event that is announced, or that came late,
    /// this is not the event's own time.
    pub held: Range<Duration>,
    pub source: String,
    pub content: Content,
}

/// A track that the settings can ask for.
pub(super) struct TimedTrack {
    pub setting: Metadata,
    pub name: &'static str,
    carriage: Carriage,
    role: &'static str,
}

impl TimedTrack {
    /// `schemes` are those of the events that it may hold.
    pub(super) fn header(&self, timescale: Rate, schemes: &[&str]) -> Result<Track, CmafError> {
        let label = Label {
            name: self.name,
            switching_set: self.name,
            role: self.role,
            language: None,
            timescale: timescale.numerator(),
            sample_duration: 0,
            bitrate: NOMINAL_BITRATE,
        };
        boxes::timed_track(&label, self.carriage, schemes)
    }

    /// Writes the segment of `track` that spans `video`. A sample ends wherever what is held
    /// changes (ISO/IEC 23001-18, and 14496-30 for text).
    pub(super) fn write_segment(
        &self,
        items: &[Item],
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
        for item in items.iter().filter(|item| item.content.fits(self.carriage)) {
            let held = timescale.count_in(item.held.start)..timescale.count_in(item.held.end);
            if held.start < end && held.end > start {
                edges.extend([held.start.max(start), held.end.min(end)]);
                contents.push((held, &item.content));
            }
        }
        edges.sort_unstable();
        edges.dedup();

        let mut cutter = Cutter::new(&video.period, track, outline.run, false);
        let cut = Cut {
            number: outline.number,
            time: start,
            video_time: start,
            trail: outline.trail,
        };
        cutter.cut(cut, out);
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
            cutter.push(sample, SystemTime::UNIX_EPOCH, out);
        }
        cutter.close(outline.is_last, out);
    }

    fn sample_data<'a>(
        &self,
        contents: impl Iterator<Item = &'a Content>,
        timescale: Rate,
        span: Range<i64>,
    ) -> Bytes {
        let mut events = Vec::new();
        let mut texts = Vec::new();
        for content in contents {
            match content {
                Content::Event(event) => events.push(event),
                Content::Note(text) | Content::Caption(text) => texts.push(text.as_str()),
            }
        }
        match self.carriage {
            Carriage::Events => boxes::event_sample(&events, timescale, Some(span.start)),
            Carriage::Messages => boxes::event_sample(&events, timescale, None),
            Carriage::WebVtt => boxes::cue_sample(texts.into_iter().map(text::cue_text)),
            Carriage::Ttml => {
                let span = timescale.duration_of(span.start)..timescale.duration_of(span.end);
                text::timed_document(texts.pop(), span).into()
            }
        }
    }
}
