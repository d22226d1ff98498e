//! Turns a stream's own flags, and the operator's switch, into spans (MXF Live 5.1.2, 5.2.2).

use std::time::Duration;

use mxf_klv::Ending;

use super::context::GroupContext;
use super::frame_time::FrameSequence;
use super::history::{History, HistoryEntry, Serial};
use super::rules::{Rules, When};
use super::span::{Span, SpanId, SpanState, TakeId};

/// Whether a stream may start a take of its own at some unit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Permission {
    /// It may. If it is to carry on an orphaned take, that take is given.
    Granted(Option<TakeId>),
    /// A primary decides for it.
    Refused,
    /// That is not known yet.
    Pending,
}

/// A unit at which a stream's flag, or the switch, asks for a take while it has none of its own.
#[derive(Clone, Copy)]
pub(super) struct TakeRequest {
    pub serial: Serial,
    /// Whether the request starts at this unit. If not, it has been refused before.
    pub is_new: bool,
}

#[derive(Default)]
pub(super) struct Trigger {
    /// The stream's place in its group.
    source: usize,
    /// The first unit not yet decided on.
    pub next: Serial,
    pub open: Option<SpanId>,
    /// The first unit after the last take.
    after_last_take: Option<Serial>,
    /// Whether the flag has been up ever since it was refused a take.
    pub is_refused: bool,
    /// The take that the stream stopped in the middle of, until it is heard again.
    pub broken_off: Option<TakeId>,
    has_orphans: bool,
}

fn is_wanted(entry: &HistoryEntry, when: When) -> bool {
    if entry.unit.is_early {
        return false;
    }
    let header_interest = || entry.unit.header.flags().and_then(|flags| flags.interest);
    let is_flagged = || entry.unit.frame_interest.or_else(header_interest) != Some(false);
    match when {
        When::Flagged => entry.is_switched_on || is_flagged(),
        When::Always => true,
        When::Manual => entry.is_switched_on,
        When::Never => false,
    }
}

impl Trigger {
    pub(super) fn new(source: usize) -> Trigger {
        Trigger {
            source,
            ..Trigger::default()
        }
    }

    /// Decides on units until one asks for a new take, which the caller has to
    /// [answer](Trigger::answer).
    pub(super) fn advance(
        &mut self,
        history: &History,
        context: &mut GroupContext,
    ) -> Option<TakeRequest> {
        for serial in history.since(self.next) {
            self.close_at_ending(history, context);
            let entry = history.entry(serial);
            let is_wanted = is_wanted(entry, context.rules.when)
                || self.may_be_a_take(serial, history, &context.rules);
            let may_end = history
                .before(serial)
                .is_none_or(|last| last.unit.picture.completes_order);
            if !entry.continues || serial > self.next {
                self.break_off(history, context);
            } else if (may_end || entry.unit.frame_interest.is_some()) && !is_wanted {
                self.cut(history, context);
            }
            if let Some(span) = self.open.and_then(|id| context.spans.get_mut(id)) {
                if may_end {
                    roll_over_if_due(span, entry, context.rules.max_duration);
                }
                span.frames.extend(history.time_of(serial));
            } else if is_wanted {
                let is_switch_new = history
                    .before(serial)
                    .is_some_and(|last| !last.is_switched_on && entry.is_switched_on);
                let starts_anew = !entry.continues || entry.unit.opens_segment || is_switch_new;
                return Some(TakeRequest {
                    serial,
                    is_new: !self.is_refused || starts_anew,
                });
            } else if !entry.unit.is_early {
                self.is_refused = false;
                self.broken_off = None;
                self.release_orphans(history, serial, context);
            }
            self.next = serial + 1;
        }
        // The others go on if no new segment follows, so until that is known the take stays open.
        if !self.is_held_by_switch(history, context) {
            self.close_at_ending(history, context);
        }
        None
    }

    pub(super) fn answer(
        &mut self,
        serial: Serial,
        permission: Permission,
        history: &History,
        context: &mut GroupContext,
    ) {
        match permission {
            Permission::Pending => return,
            Permission::Refused => {
                self.is_refused = true;
                self.broken_off = None;
                self.release_orphans(history, serial, context);
            }
            Permission::Granted(carried_on) => self.start(serial, carried_on, history, context),
        }
        self.next = serial + 1;
    }

    /// The earliest unit that a take which starts at `serial`, or with the next unit to come, would
    /// need.
    pub(super) fn reach(
        &self,
        history: &History,
        serial: Serial,
        preroll: Duration,
    ) -> Option<Serial> {
        let serial = serial.clamp(history.serials().start, history.serials().last()?);
        let floor = if self.open.is_some() {
            serial
        } else {
            self.after_last_take.unwrap_or(0)
        };
        Some(history.reach(serial, floor, preroll))
    }

    /// Whether the stream has ended its segment, and sent nothing since, while the operator still
    /// wants the take.
    pub(super) fn is_held_by_switch(&self, history: &History, context: &GroupContext) -> bool {
        context.is_rolling
            && history.has_ended_while_switched_on()
            && self.next == history.serials().end
    }

    /// No more units follow on. Only a footer says that the take is over too.
    pub(super) fn break_off(&mut self, history: &History, context: &mut GroupContext) {
        let has_footer = matches!(self.last_ending(history), Some(Ending::Footer(_)));
        if has_footer && !self.is_held_by_switch(history, context) {
            self.cut(history, context);
            return;
        }
        if let Some(span) = self.close(SpanState::Orphaned(None), context) {
            self.broken_off = Some(span.take_at(span.frames.length));
            self.has_orphans = true;
        }
    }

    /// Ends the take.
    pub(super) fn cut(&mut self, history: &History, context: &mut GroupContext) {
        let was_open = self.close(SpanState::Cut, context).is_some();
        if was_open && history.before(self.next).is_some() {
            self.release_orphans(history, self.next - 1, context);
        }
    }

    fn start(
        &mut self,
        serial: Serial,
        carried_on: Option<TakeId>,
        history: &History,
        context: &mut GroupContext,
    ) {
        // A camera that is back without a new segment never stopped rolling.
        let broken_off = self.broken_off.take();
        let resumed = if history.unit(serial).opens_segment {
            None
        } else {
            broken_off
        };
        // A take that starts where the last one ended has nothing before it to add.
        let preroll = if self.after_last_take == Some(serial) {
            Duration::ZERO
        } else {
            context.rules.preroll
        };
        let wanted = history.reach(serial, self.after_last_take.unwrap_or(0), preroll);
        let is_decodable = history.key_at_or_before(wanted).is_some();
        let first = if is_decodable && history.unit(serial).frame_interest.is_some() {
            // The units from the key frame on become precharge.
            history.unbroken_from(wanted, serial)
        } else {
            history.start_for(wanted, serial)
        };
        let frames = FrameSequence {
            first: history.time_of(first),
            last: history.time_of(serial),
            length: (serial + 1 - first) as i64,
        };
        let take = match carried_on.or(resumed) {
            Some(take) => take,
            None => context.new_take(),
        };
        self.open = Some(context.spans.open(self.source, first, frames, take));
        self.is_refused = false;
    }

    fn release_orphans(&mut self, history: &History, serial: Serial, context: &mut GroupContext) {
        if self.has_orphans {
            self.has_orphans = false;
            let moment = history.time_of(serial).moment;
            context.spans.release_orphans(Some(self.source), moment);
        }
    }

    fn last_ending<'a>(&self, history: &'a History) -> Option<&'a Ending> {
        history.before(self.next)?.ending.as_ref()
    }

    fn close_at_ending(&mut self, history: &History, context: &mut GroupContext) {
        if !context.rules.ignore_segments && self.last_ending(history).is_some() {
            self.break_off(history, context);
        }
    }

    /// Whether to record a unit just in case: the header with its flag is lost, and the units since
    /// then cannot be held until the next header.
    fn may_be_a_take(&self, serial: Serial, history: &History, rules: &Rules) -> bool {
        let unit = history.unit(serial);
        if rules.when != When::Flagged || !unit.has_stale_header {
            return false;
        }
        if self.open.is_some() {
            return true;
        }
        let first_stale = history.reach(serial, self.after_last_take.unwrap_or(0), Duration::ZERO);
        let stale_units = serial - first_stale;
        stale_units as i64 >= unit.header.format().rate.count_in(rules.max_gap)
            || stale_units as usize * unit.size() >= rules.buffer_bytes / 2
    }

    fn close<'a>(&mut self, state: SpanState, context: &'a mut GroupContext) -> Option<&'a Span> {
        let id = self.open.take()?;
        let span = context.spans.get_mut(id)?;
        span.state = state;
        span.ended = Some(context.now);
        self.after_last_take = Some(self.next);
        Some(span)
    }
}

/// Starts a new part of the take with `next`, if the current part has reached `max_duration`.
fn roll_over_if_due(span: &mut Span, next: &HistoryEntry, max_duration: Duration) {
    let part_start = span.rollovers.last().unwrap_or(&0);
    let part_length = span.frames.length - part_start;
    let max_length = span.frames.last.rate.count_in(max_duration);
    // Without key frames a take rolls over all the same, at twice the length.
    let limit = if next.unit.picture.is_key() {
        max_length
    } else {
        2 * max_length
    };
    if part_length >= limit {
        span.rollovers.push(span.frames.length);
    }
}
