//! Finds the take that each of a stream's units belongs to, whichever stream called for it and whichever of the two is
//! ahead (MXF Live 5.1.3). A stream stays with a take until that ends, whoever comes, goes or changes role meanwhile.

use std::collections::HashMap;
use std::ops::Range;

use super::context::GroupContext;
use super::cutter::{Cutter, TakeAssignment};
use super::frame_time::Placement;
use super::history::{History, Serial, is_flagged_primary};
use super::span::{Span, SpanId, SpanScope, SpanState, TakeId};

/// What kind of stream is being cut, which decides the spans that it is cut by.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum StreamKind {
    /// An MXF stream, or a tracker, with its place in the group.
    Input(usize),
    Tracker(usize),
    /// The merged stream, with the place of the input whose frames it has.
    Merged(usize),
}

impl StreamKind {
    /// Whether the span is the stream's own, and so counts in its serials.
    fn owns(self, span: &Span) -> bool {
        matches!(self, StreamKind::Input(member) | StreamKind::Tracker(member) if member == span.source)
    }

    pub(super) fn is_cut_by(self, span: &Span) -> bool {
        match self {
            StreamKind::Input(_) => self.owns(span) || span.scope >= SpanScope::Secondaries,
            StreamKind::Tracker(_) => self.owns(span) || span.scope >= SpanScope::Trackers,
            StreamKind::Merged(leader) => span.source == leader,
        }
    }
}

/// The stream being cut, and its group.
#[derive(Clone, Copy)]
pub(super) struct StreamView<'a> {
    pub kind: StreamKind,
    pub history: &'a History,
    pub context: &'a GroupContext,
}

impl StreamView<'_> {
    fn locate(&self, span: &Span, serial: Serial) -> Placement {
        if self.kind.owns(span) {
            let frame = serial as i64 - span.first_serial as i64;
            return Placement { frames: frame..frame + 1, is_by_timecode: true };
        }
        span.frames.locate(&self.history.time_of(serial), self.context.rules.max_skew)
    }

    /// A unit that is flagged primary joins no other stream's take.
    fn may_join(&self, span: &Span, serial: Serial) -> bool {
        let is_primary = is_flagged_primary(self.history.unit(serial));
        self.kind.owns(span) || !is_primary || !matches!(self.kind, StreamKind::Input(_))
    }
}

#[derive(Default)]
pub(super) struct Follower {
    /// The first unit not yet written or passed over.
    pub next: Serial,
    /// The span that the stream is in.
    pub current: Option<SpanId>,
    /// Where in it the next unit starts if none is missing, once timecode has placed one. A jam does not change that.
    counted: Option<i64>,
    /// The source and the take of the last span that it was in.
    last: Option<(usize, u32)>,
    /// For each span that it has not joined, the first unit that may yet be inside.
    searched: HashMap<SpanId, Serial>,
    pub cutter: Cutter,
}

impl Follower {
    /// Writes all that is decided. `is_awaited` says whether a take from another source than this may yet want a unit.
    pub(super) fn advance(&mut self, view: StreamView<'_>, is_awaited: &dyn Fn(usize, Serial) -> bool) {
        loop {
            if let Some(span) = self.current.and_then(|id| view.context.spans.get(id))
                && !self.write(view, span)
            {
                return;
            }
            let found = self.find(view);
            let was_in_span = self.current.take().is_some();
            // The next take may go on in the same file.
            if was_in_span && found.is_none_or(|(_, serial)| serial != self.next) {
                self.cutter.close(view.history);
            }
            let Some((span, serial)) = found else { return };
            if serial > self.next && view.history.before(serial).is_some() && is_awaited(span.source, serial - 1) {
                return;
            }
            self.join(view, span, serial);
        }
    }

    /// The take that the stream is in, if its source has stopped in the middle of it.
    pub(super) fn orphaned_take(&self, context: &GroupContext) -> Option<TakeId> {
        let span = context.spans.get(self.current?).filter(|span| span.state == SpanState::Orphaned(None))?;
        Some(span.take_at(span.frames.length))
    }

    pub(super) fn has_been_in_a_take(&self) -> bool {
        self.last.is_some()
    }

    /// The first unit that a span which the stream is not in yet may want.
    pub(super) fn needed(&self, context: &GroupContext) -> Option<Serial> {
        let is_open = |id: SpanId| context.spans.get(id).is_some_and(|span| span.state == SpanState::Open);
        let searched = self.searched.iter().filter(|&(&id, _)| is_open(id)).map(|(_, &serial)| serial.max(self.next));
        searched.chain(self.current.map(|_| self.next)).min()
    }

    /// The span with the earliest unit that is not written yet, and that unit.
    fn find<'a>(&mut self, view: StreamView<'a>) -> Option<(&'a Span, Serial)> {
        self.searched.retain(|&id, _| view.context.spans.get(id).is_some());
        let current = self.current;
        let spans = view.context.spans.iter().filter(|span| Some(span.id) != current && view.kind.is_cut_by(span));
        spans.filter_map(|span| Some((span, self.search(view, span)?))).min_by_key(|&(_, serial)| serial)
    }

    fn search(&mut self, view: StreamView<'_>, span: &Span) -> Option<Serial> {
        let history = view.history;
        let searched = self.searched.entry(span.id).or_default();
        for serial in history.since((*searched).max(self.next)).take_while(|&serial| serial < history.runs_end) {
            *searched = serial;
            let frames = view.locate(span, serial).frames;
            if frames.start >= span.frames.length {
                // Past its end, only a stream whose timecode goes back can still have part in it.
                if span.state == SpanState::Open || serial >= history.last_break {
                    return None;
                }
            } else if frames.end > 0 && view.may_join(span, serial) {
                return Some(serial);
            }
            *searched = serial + 1;
        }
        None
    }

    fn join(&mut self, view: StreamView<'_>, span: &Span, serial: Serial) {
        // Pre-roll, and the key frame before a cut, may reach back into the source's last take.
        let is_next_take =
            self.last.is_some_and(|(source, number)| source == span.source && number != span.take.number);
        let inside = view.history.back_from(serial).take_while(|&at| view.locate(span, at).frames.end > 0);
        self.next = if is_next_take { inside.last().unwrap_or(serial) } else { serial };
        self.searched.remove(&span.id);
        self.current = Some(span.id);
        self.counted = None;
        self.last = Some((span.source, span.take.number));
    }

    /// Writes what there is of `span`, and says whether the stream is done with it.
    fn write(&mut self, view: StreamView<'_>, span: &Span) -> bool {
        let StreamView { history, context, kind } = view;
        let fits_gops = kind.owns(span) || kind == StreamKind::Merged(span.source);
        let outlives_source = matches!(span.state, SpanState::Orphaned(_)) && !fits_gops;
        for serial in history.since(self.next).take_while(|&serial| serial < history.runs_end) {
            let (frames, counted) = self.place(view, span, serial);
            if frames.start >= span.frames.length && span.state == SpanState::Open {
                // Units that cannot wait for a silent source any longer are recorded, in case the take goes on.
                if history.bytes_from(serial) < context.rules.buffer_bytes / 2 {
                    return false;
                }
            } else if frames.start >= span.frames.length {
                let is_released =
                    matches!(span.state, SpanState::Orphaned(Some(end)) if history.time_of(serial).moment >= end);
                if !outlives_source || is_released || self.find(view).is_some_and(|(_, found)| found <= serial) {
                    return self.leave(span);
                }
            }
            self.cutter.write(history, serial, TakeAssignment { take: span.take_at(frames.start), fits_gops }, context);
            self.next = serial + 1;
            self.counted = counted;
        }
        let has_reached_end = || match self.counted {
            Some(next) => next >= span.frames.length,
            None => {
                history.before(self.next).is_some() && view.locate(span, self.next - 1).frames.end >= span.frames.length
            }
        };
        span.state != SpanState::Open && !outlives_source && has_reached_end() && self.leave(span)
    }

    fn leave(&mut self, span: &Span) -> bool {
        self.searched.insert(span.id, Serial::MAX);
        true
    }

    /// The frames of `span` that a unit stands for, and where the next unit starts if that can be counted on.
    fn place(&self, view: StreamView<'_>, span: &Span, serial: Serial) -> (Range<i64>, Option<i64>) {
        let length = view.history.time_of(serial).length_in(&span.frames.last);
        let follows_on = serial == self.next && view.history.entry(serial).continues && !view.kind.owns(span);
        if let Some(start) = self.counted.filter(|_| follows_on) {
            return (start..start + length.max(1), Some(start + length));
        }
        let placement = view.locate(span, serial);
        let counted = placement.is_by_timecode.then_some(placement.frames.start + length);
        (placement.frames, counted)
    }
}
