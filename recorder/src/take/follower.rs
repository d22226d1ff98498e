//! Finds the take that each of a stream's units belongs to, whichever stream called for it and
//! whichever of the two is ahead (MXF Live 5.1.3). A stream stays with a take until that ends,
//! whoever comes, goes or changes role meanwhile.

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
    /// An MXF stream, with its place in the group.
    Input(usize),
    /// A tracker, with its place in the group.
    Tracker(usize),
    /// The merged stream, with the place of the input whose frames it has.
    Merged(usize),
}

impl StreamKind {
    /// Whether the span is the stream's own, and so counts in its serials.
    fn owns(self, span: &Span) -> bool {
        match self {
            StreamKind::Input(member) | StreamKind::Tracker(member) => member == span.source,
            StreamKind::Merged(_) => false,
        }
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
            return Placement {
                frames: frame..frame + 1,
                is_by_timecode: true,
            };
        }
        span.frames
            .locate(&self.history.time_of(serial), self.context.rules.max_skew)
    }

    /// A unit that is flagged primary joins no other stream's take. A tracker has its camera's
    /// frames, so one at which the timecode stood is no part of a take that began with it running.
    fn may_join(&self, span: &Span, serial: Serial) -> bool {
        let first = &span.frames.first;
        let is_between_takes =
            first.is_record_run && !first.stands && self.history.time_of(serial).stands;
        if is_between_takes && matches!(self.kind, StreamKind::Tracker(_)) {
            return false;
        }
        let is_primary = is_flagged_primary(self.history.unit(serial));
        self.kind.owns(span) || !is_primary || !matches!(self.kind, StreamKind::Input(_))
    }
}

/// The source and the take of a span that a stream has been in.
#[derive(Clone, Copy)]
struct JoinedTake {
    source: usize,
    number: u32,
}

#[derive(Default)]
pub(super) struct Follower {
    /// The first unit not yet written or passed over.
    pub next: Serial,
    /// The span that the stream is in.
    pub current: Option<SpanId>,
    /// Where in it the next unit starts if none is missing, once timecode has placed one. A jam
    /// does not change that.
    next_frame: Option<i64>,
    last_joined: Option<JoinedTake>,
    /// For each span that it has not joined, the first unit that may yet be inside.
    search_from: HashMap<SpanId, Serial>,
    pub cutter: Cutter,
}

impl Follower {
    /// Writes all that is decided. `is_awaited` says whether a take from another source than this
    /// may yet want a unit.
    pub(super) fn advance(
        &mut self,
        view: StreamView<'_>,
        is_awaited: &dyn Fn(usize, Serial) -> bool,
    ) {
        loop {
            if let Some(span) = self.current.and_then(|id| view.context.spans.get(id)) {
                let is_done = self.write(view, span);
                if !is_done {
                    return;
                }
                self.leave(span);
            }
            let found = self.find_span(view);
            let was_in_span = self.current.take().is_some();
            // The next take may go on in the same file.
            if was_in_span && found.is_none_or(|(_, serial)| serial != self.next) {
                self.cutter.close(view.history);
            }
            let Some((span, serial)) = found else { return };
            if serial > self.next
                && view.history.before(serial).is_some()
                && is_awaited(span.source, serial - 1)
            {
                return;
            }
            self.join(view, span, serial);
        }
    }

    /// The take that the stream is in, if its source has stopped in the middle of it.
    pub(super) fn orphaned_take(&self, context: &GroupContext) -> Option<TakeId> {
        let span = context.spans.get(self.current?)?;
        if span.state != SpanState::Orphaned(None) {
            return None;
        }
        Some(span.take_at(span.frames.length))
    }

    pub(super) fn has_been_in_a_take(&self) -> bool {
        self.last_joined.is_some()
    }

    /// The first unit that the current span, or an open one that the stream is not in yet, may
    /// want.
    pub(super) fn needed(&self, context: &GroupContext) -> Option<Serial> {
        if self.current.is_some() {
            return Some(self.next);
        }
        let is_open = |id: SpanId| {
            let span = context.spans.get(id);
            span.is_some_and(|span| span.state == SpanState::Open)
        };
        let open_searches = self.search_from.iter().filter(|&(&id, _)| is_open(id));
        open_searches
            .map(|(_, &serial)| serial.max(self.next))
            .min()
    }

    /// The span with the earliest unit that is not written yet, and that unit.
    fn find_span<'a>(&mut self, view: StreamView<'a>) -> Option<(&'a Span, Serial)> {
        let spans = &view.context.spans;
        self.search_from.retain(|&id, _| spans.get(id).is_some());
        let mut earliest: Option<(&Span, Serial)> = None;
        for span in spans.iter() {
            if Some(span.id) == self.current || !view.kind.is_cut_by(span) {
                continue;
            }
            let Some(serial) = self.search(view, span) else {
                continue;
            };
            if earliest.is_none_or(|(_, found)| serial < found) {
                earliest = Some((span, serial));
            }
        }
        earliest
    }

    fn search(&mut self, view: StreamView<'_>, span: &Span) -> Option<Serial> {
        let history = view.history;
        let search_from = self.search_from.entry(span.id).or_default();
        let start = self.next.max(*search_from);
        for serial in history.whole_runs_since(start) {
            *search_from = serial;
            let frames = view.locate(span, serial).frames;
            if frames.start >= span.frames.length {
                // Past its end, only a stream whose timecode goes back can still have part in it.
                if span.state == SpanState::Open || serial >= history.last_break {
                    return None;
                }
            } else if frames.end > 0 && view.may_join(span, serial) {
                return Some(serial);
            }
            *search_from = serial + 1;
        }
        None
    }

    fn join(&mut self, view: StreamView<'_>, span: &Span, serial: Serial) {
        // Pre-roll, and the key frame before a cut, may reach back into the source's last take.
        let is_next_take = self
            .last_joined
            .is_some_and(|last| last.source == span.source && last.number != span.take.number);
        let inside = view
            .history
            .back_from(serial)
            .take_while(|&earlier| view.locate(span, earlier).frames.end > 0);
        self.next = if is_next_take {
            inside.last().unwrap_or(serial)
        } else {
            serial
        };
        self.search_from.remove(&span.id);
        self.current = Some(span.id);
        self.next_frame = None;
        self.last_joined = Some(JoinedTake {
            source: span.source,
            number: span.take.number,
        });
    }

    /// Writes what there is of `span`, and says whether the stream is done with it.
    fn write(&mut self, view: StreamView<'_>, span: &Span) -> bool {
        let history = view.history;
        let fits_gops = view.kind.owns(span) || view.kind == StreamKind::Merged(span.source);
        let outlives_source = matches!(span.state, SpanState::Orphaned(_)) && !fits_gops;
        for serial in history.whole_runs_since(self.next) {
            let (frames, next_frame) = self.place(view, span, serial);
            let is_past_end = frames.start >= span.frames.length;
            if is_past_end && span.state == SpanState::Open {
                // Units that cannot wait for a silent source any longer are recorded, in case the
                // take goes on.
                if history.bytes_from(serial) < view.context.rules.buffer_bytes / 2 {
                    return false;
                }
            } else if is_past_end && (!outlives_source || self.orphan_ends_at(view, span, serial)) {
                return true;
            }
            let assignment = TakeAssignment {
                take: span.take_at(frames.start),
                fits_gops,
            };
            self.cutter.write(history, serial, assignment, view.context);
            self.next = serial + 1;
            self.next_frame = next_frame;
        }
        span.state != SpanState::Open && !outlives_source && self.has_reached_end(view, span)
    }

    /// Whether an orphaned span has been released by the time of `serial`, or another span takes
    /// over there.
    fn orphan_ends_at(&mut self, view: StreamView<'_>, span: &Span, serial: Serial) -> bool {
        if let SpanState::Orphaned(Some(end)) = span.state
            && view.history.time_of(serial).moment >= end
        {
            return true;
        }
        let next_span = self.find_span(view);
        next_span.is_some_and(|(_, start)| start <= serial)
    }

    fn has_reached_end(&self, view: StreamView<'_>, span: &Span) -> bool {
        if let Some(next_frame) = self.next_frame {
            return next_frame >= span.frames.length;
        }
        view.history.before(self.next).is_some()
            && view.locate(span, self.next - 1).frames.end >= span.frames.length
    }

    /// Keeps the stream from joining `span` again.
    fn leave(&mut self, span: &Span) {
        self.search_from.insert(span.id, Serial::MAX);
    }

    /// The frames of `span` that a unit stands for, and where the next unit starts if that can be
    /// counted on.
    fn place(
        &self,
        view: StreamView<'_>,
        span: &Span,
        serial: Serial,
    ) -> (Range<i64>, Option<i64>) {
        let length = view.history.time_of(serial).length_in(&span.frames.last);
        let follows_on =
            serial == self.next && view.history.entry(serial).continues && !view.kind.owns(span);
        if follows_on && let Some(start) = self.next_frame {
            return (start..start + length.max(1), Some(start + length));
        }
        let placement = view.locate(span, serial);
        let next_frame = if placement.is_by_timecode {
            Some(placement.frames.start + length)
        } else {
            None
        };
        (placement.frames, next_frame)
    }
}
