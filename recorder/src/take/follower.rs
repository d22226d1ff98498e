//! Finds the take that each of a stream's units belongs to, whichever stream called for it and whichever of the two is
//! ahead (MXF Live 5.1.3). A stream stays with a take until that ends, whoever comes, goes or changes role meanwhile.

use std::collections::HashMap;
use std::ops::Range;

use super::cutter::{Claim, Cutter};
use super::desk::Desk;
use super::history::{History, Serial, is_flagged_primary};
use super::mark::Cover;
use super::span::{Audience, Span, SpanId, State, TakeId};

/// What kind of stream is being cut, which decides the spans that it is cut by.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    /// An MXF stream, or a tracker, with its place in the group.
    Input(usize),
    Tracker(usize),
    /// The merged stream, with the place of the input whose frames it has.
    Merged(usize),
}

impl Kind {
    /// Whether the span is the stream's own, and so counts in its serials.
    fn owns(self, span: &Span) -> bool {
        matches!(self, Kind::Input(member) | Kind::Tracker(member) if member == span.source)
    }

    pub(super) fn is_cut_by(self, span: &Span) -> bool {
        match self {
            Kind::Input(_) => self.owns(span) || span.audience >= Audience::Secondaries,
            Kind::Tracker(_) => self.owns(span) || span.audience >= Audience::Trackers,
            Kind::Merged(leader) => span.source == leader,
        }
    }
}

/// The stream being cut, and its group.
#[derive(Clone, Copy)]
pub(super) struct Subject<'a> {
    pub kind: Kind,
    pub history: &'a History,
    pub desk: &'a Desk,
}

impl Subject<'_> {
    fn cover(&self, span: &Span, serial: Serial) -> Cover {
        if self.kind.owns(span) {
            let frame = serial as i64 - span.first_serial as i64;
            return Cover { frames: frame..frame + 1, is_by_timecode: true };
        }
        span.frames.cover(&self.history.mark(serial), self.desk.rules.max_skew)
    }

    /// A unit that is flagged primary joins no other stream's take.
    fn may_join(&self, span: &Span, serial: Serial) -> bool {
        let is_primary = is_flagged_primary(self.history.unit(serial));
        self.kind.owns(span) || !is_primary || !matches!(self.kind, Kind::Input(_))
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
    pub(super) fn advance(&mut self, subject: Subject<'_>, is_awaited: &dyn Fn(usize, Serial) -> bool) {
        loop {
            if let Some(span) = self.current.and_then(|id| subject.desk.spans.get(id))
                && !self.write(subject, span)
            {
                return;
            }
            let found = self.find(subject);
            let was_in_span = self.current.take().is_some();
            // The next take may go on in the same file.
            if was_in_span && found.is_none_or(|(_, serial)| serial != self.next) {
                self.cutter.close(subject.history);
            }
            let Some((span, serial)) = found else { return };
            if serial > self.next && subject.history.before(serial).is_some() && is_awaited(span.source, serial - 1) {
                return;
            }
            self.join(subject, span, serial);
        }
    }

    /// The take that the stream is in, if its source has stopped in the middle of it.
    pub(super) fn orphaned_take(&self, desk: &Desk) -> Option<TakeId> {
        let span = desk.spans.get(self.current?).filter(|span| span.state == State::Orphaned(None))?;
        Some(span.take_at(span.frames.length))
    }

    pub(super) fn has_been_in_a_take(&self) -> bool {
        self.last.is_some()
    }

    /// The first unit that a span which the stream is not in yet may want.
    pub(super) fn needed(&self, desk: &Desk) -> Option<Serial> {
        let is_open = |id: SpanId| desk.spans.get(id).is_some_and(|span| span.state == State::Open);
        let searched = self.searched.iter().filter(|&(&id, _)| is_open(id)).map(|(_, &serial)| serial.max(self.next));
        searched.chain(self.current.map(|_| self.next)).min()
    }

    /// The span with the earliest unit that is not written yet, and that unit.
    fn find<'a>(&mut self, subject: Subject<'a>) -> Option<(&'a Span, Serial)> {
        self.searched.retain(|&id, _| subject.desk.spans.get(id).is_some());
        let current = self.current;
        let spans = subject.desk.spans.iter().filter(|span| Some(span.id) != current && subject.kind.is_cut_by(span));
        spans.filter_map(|span| Some((span, self.search(subject, span)?))).min_by_key(|&(_, serial)| serial)
    }

    fn search(&mut self, subject: Subject<'_>, span: &Span) -> Option<Serial> {
        let history = subject.history;
        let searched = self.searched.entry(span.id).or_default();
        for serial in history.since((*searched).max(self.next)).take_while(|&serial| serial < history.runs_end) {
            *searched = serial;
            let frames = subject.cover(span, serial).frames;
            if frames.start >= span.frames.length {
                // Past its end, only a stream whose timecode goes back can still have part in it.
                if span.state == State::Open || serial >= history.last_break {
                    return None;
                }
            } else if frames.end > 0 && subject.may_join(span, serial) {
                return Some(serial);
            }
            *searched = serial + 1;
        }
        None
    }

    fn join(&mut self, subject: Subject<'_>, span: &Span, serial: Serial) {
        // Pre-roll, and the key frame before a cut, may reach back into the source's last take.
        let is_next_take =
            self.last.is_some_and(|(source, number)| source == span.source && number != span.take.number);
        let inside = subject.history.back_from(serial).take_while(|&at| subject.cover(span, at).frames.end > 0);
        self.next = if is_next_take { inside.last().unwrap_or(serial) } else { serial };
        self.searched.remove(&span.id);
        self.current = Some(span.id);
        self.counted = None;
        self.last = Some((span.source, span.take.number));
    }

    /// Writes what there is of `span`, and says whether the stream is done with it.
    fn write(&mut self, subject: Subject<'_>, span: &Span) -> bool {
        let Subject { history, desk, kind } = subject;
        let fits_gops = kind.owns(span) || kind == Kind::Merged(span.source);
        let outlives_source = matches!(span.state, State::Orphaned(_)) && !fits_gops;
        for serial in history.since(self.next).take_while(|&serial| serial < history.runs_end) {
            let (frames, counted) = self.place(subject, span, serial);
            if frames.start >= span.frames.length && span.state == State::Open {
                // Units that cannot wait for a silent source any longer are recorded, in case the take goes on.
                if history.bytes_from(serial) < desk.rules.buffer_bytes / 2 {
                    return false;
                }
            } else if frames.start >= span.frames.length {
                let is_released =
                    matches!(span.state, State::Orphaned(Some(end)) if history.mark(serial).moment >= end);
                if !outlives_source || is_released || self.find(subject).is_some_and(|(_, found)| found <= serial) {
                    return self.leave(span);
                }
            }
            self.cutter.write(history, serial, Claim { take: span.take_at(frames.start), fits_gops }, desk);
            self.next = serial + 1;
            self.counted = counted;
        }
        let has_reached_end = || match self.counted {
            Some(next) => next >= span.frames.length,
            None => {
                history.before(self.next).is_some()
                    && subject.cover(span, self.next - 1).frames.end >= span.frames.length
            }
        };
        span.state != State::Open && !outlives_source && has_reached_end() && self.leave(span)
    }

    fn leave(&mut self, span: &Span) -> bool {
        self.searched.insert(span.id, Serial::MAX);
        true
    }

    /// The frames of `span` that a unit stands for, and where the next unit starts if that can be counted on.
    fn place(&self, subject: Subject<'_>, span: &Span, serial: Serial) -> (Range<i64>, Option<i64>) {
        let length = subject.history.mark(serial).length_in(&span.frames.last);
        let follows_on = serial == self.next && subject.history.entry(serial).continues && !subject.kind.owns(span);
        if let Some(start) = self.counted.filter(|_| follows_on) {
            return (start..start + length.max(1), Some(start + length));
        }
        let cover = subject.cover(span, serial);
        let counted = cover.is_by_timecode.then_some(cover.frames.start + length);
        (cover.frames, counted)
    }
}
