//! Cuts a stream at another's takes, by timecode, whichever of the two is ahead (MXF Live 5.1.3).

use std::collections::VecDeque;

use super::history::{Alignment, History, Serial};
use super::slate::{Span, Step};

/// The most pictures that the reader holds for their display order.
const LONGEST_RUN: usize = 64;

#[derive(Default)]
pub(super) struct Follower {
    /// The first unit not yet written or passed over.
    pub next: Serial,
    /// The stream's, as of the last call.
    alignment: Alignment,
    /// The last span that it had a part in, and that span's take.
    pub joined: u64,
    joined_take: Option<u32>,
    is_open: bool,
    /// The last span that is over for this stream.
    done: u64,
    /// Whether the stream has the leader's own GOPs, and so starts exactly where the leader does.
    is_twin: bool,
}

/// A span's take, as far as it is known: from the span's start through any later parts.
struct Rest {
    length: i64,
    has_ended: bool,
}

impl Follower {
    pub(super) fn new(is_twin: bool) -> Follower {
        Follower { is_twin, ..Follower::default() }
    }

    pub(super) fn is_recording(&self) -> bool {
        self.is_open
    }

    pub(super) fn advance(
        &mut self,
        history: &History,
        alignment: Alignment,
        spans: &VecDeque<Span>,
        out: &mut Vec<Step>,
    ) {
        self.alignment = alignment;
        loop {
            let at = match self.is_open {
                true => spans.iter().position(|span| span.id == self.joined),
                false => self.open_next(history, spans),
            };
            let Some(at) = at else { return self.close(out) };
            let parts = || spans.iter().skip(at).take_while(|part| part.take.number == spans[at].take.number);
            let rest = Rest {
                length: parts().map(|part| part.length).sum(),
                has_ended: parts().all(|part| part.ended.is_some()),
            };
            if !self.write(history, &spans[at], rest, out) {
                return;
            }
            self.done = self.joined;
            self.close(out);
        }
    }

    /// Ends the file. If the stream comes back within the take, it gets another.
    pub(super) fn close(&mut self, out: &mut Vec<Step>) {
        out.extend(std::mem::take(&mut self.is_open).then_some(Step::Close(None)));
    }

    /// Finds the first span that the stream has a unit for, and where its file starts.
    fn open_next(&mut self, history: &History, spans: &VecDeque<Span>) -> Option<usize> {
        let is_same_take = |span: &Span| self.joined_take == Some(span.take.number);
        let (at, found) = spans.iter().enumerate().filter(|(_, span)| span.id > self.done).find_map(|(at, span)| {
            let overlaps = |&serial: &Serial| {
                let frames = history.entry(serial).cover(span.first, self.alignment);
                frames.end > 0 && frames.start < span.length
            };
            // The last file may have run past all of a short take, to the end of its last picture's run.
            let from =
                history.back_from(self.next.saturating_sub(1)).take(LONGEST_RUN).last().filter(|_| !is_same_take(span));
            Some((at, history.since(from.unwrap_or(self.next)).find(overlaps)?))
        })?;
        let span = &spans[at];
        let goes_on = is_same_take(span) && found == self.next && history.unit(found).picture.is_key();
        self.next = if goes_on { found } else { self.start(history, span, found) };
        (self.is_open, self.joined, self.joined_take) = (true, span.id, Some(span.take.number));
        Some(at)
    }

    fn start(&self, history: &History, span: &Span, found: Serial) -> Serial {
        // Pre-roll may reach back into the take before.
        let inside =
            history.back_from(found).take_while(|&at| history.entry(at).cover(span.first, self.alignment).end > 0);
        let wanted = inside.last().unwrap_or(found);
        let key = history.start_for(wanted, found);
        let is_unshown = history.unit(key).picture.precharge() > wanted.saturating_sub(key) as i64;
        let earlier = history.back_from(key).nth(1).and_then(|before| history.key_at_or_before(before));
        earlier.filter(|_| is_unshown && !self.is_twin).unwrap_or(key)
    }

    /// Writes what there is of `span`, and says whether that is all of it.
    fn write(&mut self, history: &History, span: &Span, rest: Rest, out: &mut Vec<Step>) -> bool {
        for serial in history.since(self.next) {
            let unit = history.unit(serial);
            let frames = history.entry(serial).cover(span.first, self.alignment);
            let previous = history.get(serial.wrapping_sub(1)).filter(|_| history.follows(serial));
            if frames.start >= rest.length && !rest.has_ended {
                return false;
            }
            // A file ends with a whole run of pictures; at a roll-over, with a whole GOP, so that none is doubled.
            let is_inside = previous.is_some_and(|last| {
                !last.unit.picture.completes_order || (frames.start < rest.length && !unit.picture.is_key())
            });
            if frames.start >= span.length && !is_inside {
                return true;
            }
            out.push(Step::Write(span.take.clone(), unit.clone()));
            self.next = serial + 1;
        }
        let last = history.get(self.next.wrapping_sub(1));
        rest.has_ended
            && last.is_some_and(|last| {
                last.unit.picture.completes_order && last.cover(span.first, self.alignment).end >= rest.length
            })
    }
}
