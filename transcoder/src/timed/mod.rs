//! Timed metadata and text: cues are placed in media time, and written over the span of each video segment.

mod places;
mod splice;
mod text;

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use mxf_klv::{Rate, Timecode, Unit};

use crate::boxes::{self, Bitrate, Carriage, Event, Label, Sample};
use crate::cutter::{Cut, Cutter};
use crate::error::CmafError;
use crate::output::Output;
use crate::segment::Segment;
use crate::settings::Metadata;
use crate::track::Track;
use places::Places;
pub(crate) use splice::SPLICE_SCHEME;
pub use splice::Splice;

const TAKE_SCHEME: &str = "urn:mxfgw:take";
const TIMECODE_SCHEME: &str = "urn:mxfgw:timecode";
const VALUES_SCHEME: &str = "urn:mxfgw:values";
pub(crate) const SCHEMES: [&str; 4] = [TAKE_SCHEME, TIMECODE_SCHEME, VALUES_SCHEME, SPLICE_SCHEME];
/// How long text is shown after it last came.
const TEXT_LASTS: Duration = Duration::from_secs(4);
/// Of cues that wait for their frame, and of those that wait for their segment. Values give way first.
const MOST_CUES: usize = 8192;
const LARGEST_CUE: usize = 64 << 10;
const NOMINAL_BITRATE: Bitrate = Bitrate {
    average: 10_000,
    peak: 200_000,
};

/// Something that happened at a frame.
#[derive(Clone, Debug)]
pub struct Cue {
    /// The frame, and when the unit that says so arrived; `None` for now.
    pub at: Option<(Timecode, SystemTime)>,
    /// What it was.
    pub topic: Topic,
    /// The input that it came from, or empty.
    pub source: String,
    /// JSON for a take or for values; else text or XML.
    pub text: String,
}

/// What a [`Cue`] tells.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Topic {
    /// A take's first frame.
    TakeStart,
    /// The frame after its last.
    TakeStop,
    /// Lens, camera or tracking values.
    Values,
    /// An operator's words.
    Note,
    /// An XML document: a caption if it is TTML, else a comment.
    Document,
}

/// What a track shows for a while.
enum Content {
    Event(Event),
    Note(String),
    Caption(String),
}

struct Item {
    /// The samples that hold it. An event that is announced, or that came late, is held apart from its own time.
    held: Range<Duration>,
    source: String,
    content: Content,
}

pub(crate) struct Timed {
    pub wanted: Vec<Metadata>,
    places: Places,
    pending: VecDeque<Cue>,
    items: Vec<Item>,
    /// Events that no video chunk has carried yet.
    unsent: Vec<Event>,
    takes: Vec<Range<Duration>>,
    splices: Vec<Splice>,
    /// The end of the last segment.
    written_to: Duration,
}

impl Timed {
    pub(crate) fn new(wanted: &[Metadata]) -> Timed {
        let (places, pending, items, unsent, takes, splices, written_to) = Default::default();
        Timed {
            wanted: wanted.into(),
            places,
            pending,
            items,
            unsent,
            takes,
            splices,
            written_to,
        }
    }

    /// They count time as `video` does.
    pub(crate) fn tracks(&self, video: &Track) -> Result<Vec<Track>, CmafError> {
        let tracks = CARRIAGES
            .iter()
            .filter(|(metadata, ..)| self.wanted.contains(metadata))
            .map(|&(_, name, carriage, role)| {
                let timescale = video.timescale.numerator();
                let label = Label {
                    name,
                    switching_set: name,
                    role,
                    language: None,
                    timescale,
                    sample_duration: 0,
                    bitrate: NOMINAL_BITRATE,
                };
                boxes::timed_track(&label, carriage, &SCHEMES)
            });
        tracks.collect()
    }

    pub(crate) fn is_inband(&self) -> bool {
        self.wanted.contains(&Metadata::Inband)
    }

    pub(crate) fn cue(&mut self, cue: Cue) {
        let room = if cue.topic == Topic::Values {
            MOST_CUES / 2
        } else {
            MOST_CUES
        };
        if cue.text.len() <= LARGEST_CUE && self.pending.len().max(self.items.len()) < room {
            self.pending.push_back(cue);
            self.settle();
        }
    }

    /// Notes that `unit` has gone out at `frame`, where a segment starts if `is_cut`.
    pub(crate) fn saw(&mut self, unit: &Unit, frame: i64, is_cut: bool) {
        let rate = unit.header.format().rate;
        if self.places.add(unit, frame) || is_cut {
            self.add_event(
                TIMECODE_SCHEME,
                "",
                (rate, frame),
                unit.timecode.to_string(),
            );
        }
        self.settle();
    }

    /// The events that the next video chunk is to carry.
    pub(crate) fn take_unsent(&mut self) -> Vec<Event> {
        std::mem::take(&mut self.unsent)
    }

    pub(crate) fn announce(&mut self, splice: Splice) -> Result<(), &'static str> {
        if self
            .splices
            .iter()
            .any(|other| other.start + other.duration > splice.start)
        {
            return Err("the last splice has not ended by then");
        }
        self.hold(
            self.written_to..splice.start + splice.duration,
            splice.to_event(),
        );
        self.splices.push(splice);
        Ok(())
    }

    fn settle(&mut self) {
        while let Some(place) = self
            .pending
            .front()
            .and_then(|cue| self.places.find(cue.at))
        {
            let Some(Cue {
                topic,
                source,
                text,
                ..
            }) = self.pending.pop_front()
            else {
                break;
            };
            let time = place.0.duration_of(place.1);
            match topic {
                Topic::TakeStart => {
                    self.takes.push(time..Duration::MAX);
                    self.add_event(TAKE_SCHEME, "start", place, text);
                }
                Topic::TakeStop => {
                    self.takes
                        .iter_mut()
                        .for_each(|take| take.end = take.end.min(time));
                    self.add_event(TAKE_SCHEME, "stop", place, text);
                }
                Topic::Values => self.add_event(VALUES_SCHEME, &source, place, text),
                Topic::Note => self.show(time, source, Content::Note(text)),
                Topic::Document if text::is_ttml(&text) => {
                    self.show(time, source, Content::Caption(text))
                }
                Topic::Document => self.show(time, source, Content::Note(text::words_in(&text))),
            }
        }
    }

    fn add_event(
        &mut self,
        scheme: &'static str,
        value: &str,
        (rate, frame): (Rate, i64),
        data: String,
    ) {
        let (start, end) = (rate.duration_of(frame), rate.duration_of(frame + 1));
        let event = Event {
            scheme,
            value: value.into(),
            id: frame as u32,
            start,
            duration: end - start,
            data: data.into(),
        };
        let held = start.max(self.written_to);
        self.hold(held..held + event.duration, event);
    }

    fn hold(&mut self, held: Range<Duration>, event: Event) {
        self.unsent.extend(self.is_inband().then(|| event.clone()));
        self.items.push(Item {
            held,
            source: String::new(),
            content: Content::Event(event),
        });
    }

    /// A feed's text takes the place of its last, unless it is the same. An operator's notes may overlap.
    fn show(&mut self, time: Duration, source: String, content: Content) {
        let time = time.max(self.written_to);
        if let Some(last) = self
            .items
            .iter_mut()
            .rfind(|item| !source.is_empty() && item.source == source && item.held.end >= time)
        {
            let is_same = matches!((&last.content, &content), (Content::Note(a), Content::Note(b)) | (Content::Caption(a), Content::Caption(b)) if a == b);
            last.held.end = if is_same { time + TEXT_LASTS } else { time };
            if is_same {
                return;
            }
        }
        self.items.push(Item {
            held: time..time + TEXT_LASTS,
            source,
            content,
        });
    }

    /// Marks a finished segment of the first video track, and makes the other tracks' for the same span.
    pub(crate) fn accompany(&mut self, video: &mut Segment, out: &mut Vec<Output>) {
        let span = video.track.span(&video.outline);
        video.outline.is_of_interest = self
            .takes
            .iter()
            .any(|take| take.start < span.end && take.end > span.start);
        video.outline.splices.clone_from(&self.splices);
        for track in &video.period.tracks {
            if let Some(&(_, _, carriage, _)) =
                CARRIAGES.iter().find(|(_, name, ..)| *name == track.name)
            {
                self.write(video, track, carriage, out);
            }
        }
        self.written_to = span.end;
        self.items.retain(|item| item.held.end > span.end);
        self.takes.retain(|take| take.end > span.end);
        self.splices
            .retain(|splice| splice.start + splice.duration > span.end);
    }

    /// A sample ends wherever what is held changes (ISO/IEC 23001-18, and 14496-30 for text).
    fn write(
        &self,
        video: &Segment,
        track: &Arc<Track>,
        carriage: Carriage,
        out: &mut Vec<Output>,
    ) {
        let (timescale, outline) = (track.timescale, &video.outline);
        let (first, end) = (outline.time, outline.time + outline.duration);
        let own = self.items.iter().filter(|item| match item.content {
            Content::Event(_) => matches!(carriage, Carriage::Events | Carriage::Messages),
            Content::Note(_) => carriage == Carriage::WebVtt,
            Content::Caption(_) => carriage == Carriage::Ttml,
        });
        let own = own.map(|item| {
            (
                timescale.count_in(item.held.start)..timescale.count_in(item.held.end),
                &item.content,
            )
        });
        let own: Vec<_> = own
            .filter(|(held, _)| held.start < end && held.end > first)
            .collect();
        let mut edges: Vec<_> = own
            .iter()
            .flat_map(|(held, _)| [held.start.max(first), held.end.min(end)])
            .chain([first, end])
            .collect();
        edges.sort_unstable();
        edges.dedup();

        let mut cutter = Cutter::new(&video.period, track, outline.run, false);
        cutter.cut(
            Cut {
                number: outline.number,
                time: first,
                video_time: first,
                trail: outline.trail,
            },
            out,
        );
        for &[time, next] in edges.array_windows() {
            let held = own
                .iter()
                .filter(|(held, _)| held.contains(&time))
                .map(|(_, content)| *content);
            let parts = vec![sample(carriage, held, timescale, time..next)];
            let sample = Sample {
                parts,
                duration: (next - time) as u32,
                is_sync: true,
                is_filler: outline.is_filler,
                ..Sample::default()
            };
            cutter.push(sample, SystemTime::UNIX_EPOCH, out);
        }
        cutter.close(outline.is_last, out);
    }
}

/// Each track's setting, name, form and role.
const CARRIAGES: [(Metadata, &str, Carriage, &str); 4] = [
    (Metadata::Notes, "notes", Carriage::WebVtt, "subtitle"),
    (Metadata::Captions, "captions", Carriage::Ttml, "caption"),
    (Metadata::Events, "events", Carriage::Events, "metadata"),
    (Metadata::Urim, "urim", Carriage::Messages, "metadata"),
];

fn sample<'a>(
    carriage: Carriage,
    held: impl Iterator<Item = &'a Content>,
    timescale: Rate,
    span: Range<i64>,
) -> Bytes {
    let (mut events, mut texts) = (Vec::new(), Vec::new());
    held.for_each(|content| match content {
        Content::Event(event) => events.push(event),
        Content::Note(text) | Content::Caption(text) => texts.push(text.as_str()),
    });
    match carriage {
        Carriage::Events => boxes::event_sample(&events, timescale, Some(span.start)),
        Carriage::Messages => boxes::event_sample(&events, timescale, None),
        Carriage::WebVtt => boxes::cue_sample(texts.into_iter().map(text::cue_text)),
        Carriage::Ttml => text::timed_document(
            texts.pop(),
            timescale.duration_of(span.start)..timescale.duration_of(span.end),
        )
        .into(),
    }
}
