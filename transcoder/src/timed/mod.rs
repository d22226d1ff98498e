//! Timed metadata and text: cues are placed in media time, and written over the span of each video
//! segment.

mod cue;
mod splice;
mod text;
mod timecode_map;
mod tracks;

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use mxf_klv::Unit;

use crate::boxes::TimedEvent;
use crate::error::CmafError;
use crate::output::Output;
use crate::segment::Segment;
use crate::settings::Metadata;
use crate::track::Track;
pub use cue::{Cue, Topic};
pub(crate) use splice::SPLICE_SCHEME;
pub use splice::Splice;
use timecode_map::{FramePosition, TimecodeMap};
use tracks::{TIMED_TRACKS, TimedContent, TimedItem};

const TAKE_SCHEME: &str = "urn:mxfgw:take";
const TIMECODE_SCHEME: &str = "urn:mxfgw:timecode";
const VALUES_SCHEME: &str = "urn:mxfgw:values";
pub(crate) const SCHEMES: [&str; 4] = [TAKE_SCHEME, TIMECODE_SCHEME, VALUES_SCHEME, SPLICE_SCHEME];
/// How long text is shown after it last came.
const TEXT_DURATION: Duration = Duration::from_secs(4);
/// The limit on cues that wait for their frame, and on those that wait for their segment. Values
/// get only half of it.
const MAX_CUES: usize = 8192;
const MAX_CUE_BYTES: usize = 64 << 10;

pub(crate) struct TimedMetadata {
    pub wanted: Vec<Metadata>,
    timecode_map: TimecodeMap,
    /// Cues whose frame has not gone out yet.
    pending: VecDeque<Cue>,
    items: Vec<TimedItem>,
    /// Events that no video chunk has carried yet.
    unsent: Vec<TimedEvent>,
    takes: Vec<Range<Duration>>,
    splices: Vec<Splice>,
    /// The end of the last segment.
    written_to: Duration,
}

impl TimedMetadata {
    pub(crate) fn new(wanted: &[Metadata]) -> TimedMetadata {
        TimedMetadata {
            wanted: wanted.into(),
            timecode_map: TimecodeMap::default(),
            pending: VecDeque::new(),
            items: Vec::new(),
            unsent: Vec::new(),
            takes: Vec::new(),
            splices: Vec::new(),
            written_to: Duration::ZERO,
        }
    }

    /// The headers of the wanted tracks, which count time as `video` does.
    pub(crate) fn tracks(&self, video: &Track) -> Result<Vec<Track>, CmafError> {
        TIMED_TRACKS
            .iter()
            .filter(|track| self.wanted.contains(&track.setting))
            .map(|track| track.header(video.timescale, &SCHEMES))
            .collect()
    }

    pub(crate) fn is_inband(&self) -> bool {
        self.wanted.contains(&Metadata::Inband)
    }

    pub(crate) fn cue(&mut self, cue: Cue) {
        let limit = if cue.topic == Topic::Values {
            MAX_CUES / 2
        } else {
            MAX_CUES
        };
        if cue.text.len() <= MAX_CUE_BYTES && self.pending.len().max(self.items.len()) < limit {
            self.pending.push_back(cue);
            self.place_pending();
        }
    }

    /// Notes that `unit` has gone out at `frame`, where a segment starts if `is_cut`.
    pub(crate) fn note_frame(&mut self, unit: &Unit, frame: i64, is_cut: bool) {
        let rate = unit.header.format().rate;
        let has_jumped = self.timecode_map.add(unit, frame);
        if has_jumped || is_cut {
            let position = FramePosition { rate, frame };
            self.add_event(TIMECODE_SCHEME, "", position, unit.timecode.to_string());
        }
        self.place_pending();
    }

    /// The events that the next video chunk is to carry.
    pub(crate) fn take_unsent(&mut self) -> Vec<TimedEvent> {
        std::mem::take(&mut self.unsent)
    }

    pub(crate) fn announce(&mut self, splice: Splice) -> Result<(), &'static str> {
        if self.splices.iter().any(|other| other.end() > splice.start) {
            return Err("the last splice has not ended by then");
        }
        self.hold_event(self.written_to..splice.end(), splice.to_event());
        self.splices.push(splice);
        Ok(())
    }

    /// Places the pending cues whose frames are now known, in order.
    fn place_pending(&mut self) {
        while let Some(cue) = self.pending.front()
            && let Some(position) = self.timecode_map.find(cue.at)
            && let Some(cue) = self.pending.pop_front()
        {
            self.place(cue, position);
        }
    }

    fn place(&mut self, cue: Cue, position: FramePosition) {
        let Cue { source, text, .. } = cue;
        let time = position.rate.duration_of(position.frame);
        match cue.topic {
            Topic::TakeStart => {
                self.takes.push(time..Duration::MAX);
                self.add_event(TAKE_SCHEME, "start", position, text);
            }
            Topic::TakeStop => {
                for take in &mut self.takes {
                    take.end = take.end.min(time);
                }
                self.add_event(TAKE_SCHEME, "stop", position, text);
            }
            Topic::Values => self.add_event(VALUES_SCHEME, &source, position, text),
            Topic::Note => self.show_text(time, source, TimedContent::Note(text)),
            Topic::Document if text::is_ttml(&text) => {
                self.show_text(time, source, TimedContent::Caption(text));
            }
            Topic::Document => {
                self.show_text(time, source, TimedContent::Note(text::words_in(&text)))
            }
        }
    }

    fn add_event(
        &mut self,
        scheme: &'static str,
        value: &str,
        position: FramePosition,
        data: String,
    ) {
        let FramePosition { rate, frame } = position;
        let start = rate.duration_of(frame);
        let end = rate.duration_of(frame + 1);
        let event = TimedEvent {
            scheme,
            value: value.into(),
            id: frame as u32,
            start,
            duration: end - start,
            data: data.into(),
        };
        let held = start.max(self.written_to);
        self.hold_event(held..held + event.duration, event);
    }

    fn hold_event(&mut self, held: Range<Duration>, event: TimedEvent) {
        if self.is_inband() {
            self.unsent.push(event.clone());
        }
        self.items.push(TimedItem {
            held,
            source: String::new(),
            content: TimedContent::Event(event),
        });
    }

    /// New text from a feed ends that feed's previous text, and repeated text prolongs it. An
    /// operator's notes have no source, and may overlap.
    fn show_text(&mut self, time: Duration, source: String, content: TimedContent) {
        let time = time.max(self.written_to);
        let is_showing = |item: &&mut TimedItem| item.source == source && item.held.end >= time;
        if !source.is_empty()
            && let Some(last) = self.items.iter_mut().rfind(is_showing)
        {
            if last.content.is_same_text(&content) {
                last.held.end = time + TEXT_DURATION;
                return;
            }
            last.held.end = time;
        }
        self.items.push(TimedItem {
            held: time..time + TEXT_DURATION,
            source,
            content,
        });
    }

    /// Marks a finished segment of the first video track, and writes the metadata and text segments
    /// for the same span.
    pub(crate) fn write_alongside(&mut self, video: &mut Segment, out: &mut Vec<Output>) {
        let span = video.track.span(&video.outline);
        video.outline.is_of_interest = self
            .takes
            .iter()
            .any(|take| take.start < span.end && take.end > span.start);
        video.outline.splices.clone_from(&self.splices);
        for track in &video.period.tracks {
            if let Some(timed) = TIMED_TRACKS.iter().find(|timed| timed.name == track.name) {
                timed.write_segment(&self.items, video, track, out);
            }
        }
        self.written_to = span.end;
        self.items.retain(|item| item.held.end > span.end);
        self.takes.retain(|take| take.end > span.end);
        self.splices.retain(|splice| splice.end() > span.end);
    }
}
