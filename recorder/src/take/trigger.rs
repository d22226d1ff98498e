//! The takes of a stream that follows its own flags (MXF Live 5.1.2, 5.2.2).

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mxf_klv::{Ending, Header, Unit};

use super::history::{History, Place, Serial};
use super::rules::{Rules, Take, When};

/// How many takes are remembered for streams that are behind.
const REMEMBERED_TAKES: usize = 1024;

/// A [`Command`](super::Command) that is still to get its member and its generic streams.
pub(super) enum Step {
    Write(Arc<Take>, Arc<Unit>),
    Close(Option<Arc<Header>>),
}

/// One file's worth of a take, for other streams to be cut by.
pub(super) struct Span {
    /// Counts the spans of one slate.
    pub id: u64,
    pub take: Arc<Take>,
    pub first: Place,
    /// So far.
    pub length: i64,
    pub ended: Option<SystemTime>,
}

/// What the group shares between its slates.
pub(super) struct Desk {
    pub group: String,
    pub rules: Rules,
    pub next_take: u32,
    /// The operator's switch.
    pub is_rolling: bool,
    /// Whether every input has ended.
    pub is_closing: bool,
    pub now: SystemTime,
}

impl Desk {
    fn wants(&self, unit: &Unit) -> bool {
        let flagged = || unit.header.flags().and_then(|flags| flags.interest) != Some(false);
        !unit.is_early
            && match self.rules.when {
                When::Flagged => self.is_rolling || flagged(),
                When::Always => true,
                When::Manual => self.is_rolling,
                When::Never => false,
            }
    }

    fn new_take(&mut self) -> Take {
        self.next_take = self.next_take.saturating_add(1);
        Take { group: self.group.clone(), number: self.next_take - 1, part: 1 }
    }
}

#[derive(Default)]
pub(super) struct Slate {
    /// The first unit not yet decided on.
    pub next: Serial,
    /// The first unit after the last take.
    free_from: Option<Serial>,
    pub spans: VecDeque<Span>,
    /// Whether the last take ended with the stream, and without a footer.
    pub broke_off: bool,
}

impl Slate {
    pub(super) fn is_recording(&self) -> bool {
        self.spans.back().is_some_and(|span| span.ended.is_none())
    }

    pub(super) fn advance(&mut self, history: &mut History, desk: &mut Desk, out: &mut Vec<Step>) {
        for serial in history.since(self.next) {
            self.close_at_ending(history, desk, out);
            self.decide(serial, history, desk, out);
            self.next = serial + 1;
        }
        self.close_at_ending(history, desk, out);
    }

    /// The earliest unit that a take which starts at `serial`, or with the next unit to come, would need.
    pub(super) fn reach(&self, history: &History, serial: Serial, preroll: Duration) -> Option<Serial> {
        let serial = serial.clamp(history.serials().start, history.serials().last()?);
        Some(history.reach(serial, if self.is_recording() { serial } else { self.free_from.unwrap_or(0) }, preroll))
    }

    /// Ends the take, since the stream has.
    pub(super) fn break_off(&mut self, history: &History, desk: &Desk, out: &mut Vec<Step>) {
        if self.is_recording() {
            let footer = match self.last_ending(history) {
                Some(Ending::Footer(footer)) => Some(footer.clone()),
                _ => None,
            };
            self.broke_off = footer.is_none();
            self.close(footer.flatten(), desk, out);
        }
    }

    /// Forgets the takes that no stream can still be in.
    pub(super) fn forget(&mut self, ended_before: Option<SystemTime>) {
        while self.spans.len() > 1 && (self.spans.len() > REMEMBERED_TAKES || self.spans[0].ended < ended_before) {
            self.spans.pop_front();
        }
    }

    fn last_ending<'a>(&self, history: &'a History) -> Option<&'a Ending> {
        history.get(self.next.checked_sub(1)?)?.ending.as_ref()
    }

    fn close_at_ending(&mut self, history: &History, desk: &Desk, out: &mut Vec<Step>) {
        if !desk.rules.ignore_segments && self.last_ending(history).is_some() {
            self.break_off(history, desk, out);
        }
    }

    /// Whether the header that would say is lost, and the units since cannot be held until the next.
    fn may_be_a_take(&self, serial: Serial, history: &History, rules: &Rules) -> bool {
        let unit = history.unit(serial);
        let is_overdue = || {
            let stale = serial - history.reach(serial, self.free_from.unwrap_or(0), Duration::ZERO);
            stale as i64 >= unit.header.format().rate.count_in(rules.max_gap)
                || stale as usize * unit.size() >= rules.buffer_bytes / 2
        };
        rules.when == When::Flagged && unit.has_stale_header && (self.is_recording() || is_overdue())
    }

    fn decide(&mut self, serial: Serial, history: &mut History, desk: &mut Desk, out: &mut Vec<Step>) {
        let unit = history.unit(serial).clone();
        let (rate, is_wanted) =
            (unit.header.format().rate, desk.wants(&unit) || self.may_be_a_take(serial, history, &desk.rules));
        self.broke_off &= unit.is_early;
        let mut next_part = None;
        if let Some(span) = self.spans.back().filter(|span| span.ended.is_none()) {
            let may_end = history.get(serial - 1).is_none_or(|last| last.unit.picture.completes_order);
            // Without key frames a take rolls over all the same, at twice the length.
            let longest = rate.count_in(desk.rules.max_duration) * if unit.picture.is_key() { 1 } else { 2 };
            let is_full = is_wanted && may_end && span.length >= longest;
            if !history.follows(serial) || (may_end && !is_wanted) {
                self.close(None, desk, out);
            } else if is_full {
                next_part =
                    Some(Take { group: desk.group.clone(), number: span.take.number, part: span.take.part + 1 });
                self.close(None, desk, out);
            }
        }

        let mut start = serial;
        if self.is_recording() {
            history.mark_mid_take(serial);
        } else if !is_wanted {
            return;
        } else {
            if next_part.is_none() {
                // A take that starts where the last one ended has nothing before it to add.
                let preroll = if self.free_from == Some(serial) { Duration::ZERO } else { desk.rules.preroll };
                start = history.start_for(history.reach(serial, self.free_from.unwrap_or(0), preroll), serial);
            }
            let take = Arc::new(next_part.unwrap_or_else(|| desk.new_take()));
            let id = self.spans.back().map_or(1, |span| span.id + 1);
            self.spans.push_back(Span { id, take, first: history.entry(start).place(), length: 0, ended: None });
        }
        if let Some(span) = self.spans.back_mut() {
            span.length += (serial + 1 - start) as i64;
            out.extend((start..=serial).map(|at| Step::Write(span.take.clone(), history.unit(at).clone())));
        }
    }

    fn close(&mut self, footer: Option<Arc<Header>>, desk: &Desk, out: &mut Vec<Step>) {
        if let Some(span) = self.spans.back_mut() {
            span.ended = Some(desk.now);
        }
        self.free_from = Some(self.next);
        out.push(Step::Close(footer));
    }
}
