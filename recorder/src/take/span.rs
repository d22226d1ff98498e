//! The takes that streams have called for, for any stream to be cut by.

use std::time::SystemTime;

use super::frame_time::{FrameSequence, Moment};
use super::history::Serial;

/// How many are remembered for streams that are behind.
const MAX_SPANS: usize = 1024;

/// Counts a group's spans.
pub(super) type SpanId = u64;

/// Which take a unit belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct TakeId {
    pub number: u32,
    /// How often the take has reached `max_duration`.
    pub rollovers: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum SpanState {
    Open,
    /// The flag fell, or a footer came.
    Cut,
    /// The source stopped in the middle of it. The take goes on for the others, until this moment
    /// once it is known.
    Orphaned(Option<Moment>),
}

/// Which streams are cut by a span, besides its source. It only ever widens.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum SpanScope {
    SourceOnly,
    Trackers,
    Secondaries,
}

/// An unbroken stretch of one take, on the timeline of the stream that called for it.
pub(super) struct Span {
    pub id: SpanId,
    pub source: usize,
    /// The source's first unit in it.
    pub first_serial: Serial,
    pub frames: FrameSequence,
    /// The take at its first frame.
    pub take: TakeId,
    /// The frames at which it rolls over.
    pub rollovers: Vec<i64>,
    pub state: SpanState,
    pub scope: SpanScope,
    pub ended: Option<SystemTime>,
}

impl Span {
    pub(super) fn take_at(&self, frame: i64) -> TakeId {
        let rollovers = self
            .rollovers
            .partition_point(|&rollover| rollover <= frame) as u32;
        TakeId {
            rollovers: self.take.rollovers + rollovers,
            ..self.take
        }
    }

    /// The source's first unit after it, so far.
    pub(super) fn end_serial(&self) -> Serial {
        self.first_serial + self.frames.length as u64
    }
}

/// A group's spans, in the order in which they began.
#[derive(Default)]
pub(super) struct Spans {
    spans: Vec<Span>,
    last_id: SpanId,
}

impl Spans {
    pub(super) fn open(
        &mut self,
        source: usize,
        first_serial: Serial,
        frames: FrameSequence,
        take: TakeId,
    ) -> SpanId {
        self.last_id += 1;
        self.spans.push(Span {
            id: self.last_id,
            source,
            first_serial,
            frames,
            take,
            rollovers: Vec::new(),
            state: SpanState::Open,
            scope: SpanScope::SourceOnly,
            ended: None,
        });
        self.last_id
    }

    pub(super) fn get(&self, id: SpanId) -> Option<&Span> {
        self.spans.get(self.index_of(id)?)
    }

    pub(super) fn get_mut(&mut self, id: SpanId) -> Option<&mut Span> {
        let index = self.index_of(id)?;
        self.spans.get_mut(index)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Span> + Clone {
        self.spans.iter()
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Span> {
        self.spans.iter_mut()
    }

    /// Those whose source has stopped in the middle of them, and has not been heard since to be out
    /// of the take.
    pub(super) fn orphaned(&self) -> impl Iterator<Item = &Span> {
        self.spans
            .iter()
            .filter(|span| span.state == SpanState::Orphaned(None))
    }

    /// The orphaned takes of `source`, or of every stream, are over at `moment`.
    pub(super) fn release_orphans(&mut self, source: Option<usize>, moment: Moment) {
        for span in &mut self.spans {
            let is_from_source = source.is_none_or(|source| span.source == source);
            if is_from_source && span.state == SpanState::Orphaned(None) {
                span.state = SpanState::Orphaned(Some(moment));
            }
        }
    }

    /// Forgets those that ended before `time`, or are too many, unless a stream is still in them.
    pub(super) fn forget(&mut self, time: Option<SystemTime>, in_use: &[SpanId]) {
        let oldest = self.last_id.saturating_sub(MAX_SPANS as u64);
        let is_stale =
            |span: &Span| span.ended.is_some() && (span.ended < time || span.id < oldest);
        self.spans
            .retain(|span| !is_stale(span) || in_use.contains(&span.id));
    }

    fn index_of(&self, id: SpanId) -> Option<usize> {
        self.spans.binary_search_by_key(&id, |span| span.id).ok()
    }
}
