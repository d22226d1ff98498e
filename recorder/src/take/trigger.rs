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
    /// With the take that it is to carry on, if there is one.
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
    /// Whether the asking starts here. If not, it has been refused before.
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
    free_from: Option<Serial>,
    /// Whether the flag has been up ever since it was refused a take.
    pub is_refused: bool,
    /// The take that the stream stopped in the middle of, until it is heard again.
    pub broken_off: Option<TakeId>,
    has_orphans: bool,
}

fn is_wanted(entry: &HistoryEntry, when: When) -> bool {
    let is_flagged = || entry.unit.header.flags().and_then(|flags| flags.interest) != Some(false);
    !entry.unit.is_early
        && match when {
            When::Flagged => entry.is_switched_on || is_flagged(),
            When::Always => true,
            When::Manual => entry.is_switched_on,
            When::Never => false,
        }
}

impl Trigger {
    pub(super) fn new(source: usize) -> Trigger {
        Trigger { source, ..Trigger::default() }
    }

    /// Decides on units until one asks for a new take, which the caller has to [answer](Trigger::answer).
    pub(super) fn advance(&mut self, history: &History, context: &mut GroupContext) -> Option<TakeRequest> {
        for serial in history.since(self.next) {
            self.close_at_ending(history, context);
            let entry = history.entry(serial);
            let is_wanted = is_wanted(entry, context.rules.when) || self.may_be_a_take(serial, history, &context.rules);
            let may_end = history.before(serial).is_none_or(|last| last.unit.picture.completes_order);
            if !entry.continues || serial > self.next {
                self.break_off(history, context);
            } else if may_end && !is_wanted {
                self.cut(history, context);
            }
            if let Some(span) = self.open.and_then(|id| context.spans.get_mut(id)) {
                extend(span, history, serial, may_end.then_some(context.rules.max_duration));
            } else if is_wanted {
                let is_switch_new =
                    history.before(serial).is_some_and(|last| !last.is_switched_on && entry.is_switched_on);
                let starts_anew = !entry.continues || entry.unit.opens_segment || is_switch_new;
                return Some(TakeRequest { serial, is_new: !self.is_refused || starts_anew });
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

    /// The earliest unit that a take which starts at `serial`, or with the next unit to come, would need.
    pub(super) fn reach(&self, history: &History, serial: Serial, preroll: Duration) -> Option<Serial> {
        let serial = serial.clamp(history.serials().start, history.serials().last()?);
        let floor = if self.open.is_some() { serial } else { self.free_from.unwrap_or(0) };
        Some(history.reach(serial, floor, preroll))
    }

    /// Whether the stream has ended its segment, and sent nothing since, while the operator still wants the take.
    pub(super) fn is_held_by_switch(&self, history: &History, context: &GroupContext) -> bool {
        let has_ended = history.last().is_some_and(|last| last.is_switched_on && last.ending.is_some());
        context.is_rolling && has_ended && self.next == history.serials().end
    }

    /// No more units follow on. Only a footer says that the take is over too.
    pub(super) fn break_off(&mut self, history: &History, context: &mut GroupContext) {
        if matches!(self.last_ending(history), Some(Ending::Footer(_))) && !self.is_held_by_switch(history, context) {
            return self.cut(history, context);
        }
        if let Some(span) = self.close(SpanState::Orphaned(None), context) {
            self.broken_off = Some(span.take_at(span.frames.length));
            self.has_orphans = true;
        }
    }

    /// Ends the take.
    pub(super) fn cut(&mut self, history: &History, context: &mut GroupContext) {
        if self.close(SpanState::Cut, context).is_some() && history.before(self.next).is_some() {
            self.release_orphans(history, self.next - 1, context);
        }
    }

    fn start(&mut self, serial: Serial, carried_on: Option<TakeId>, history: &History, context: &mut GroupContext) {
        // A camera that is back without a new segment never stopped rolling.
        let resumed = self.broken_off.take().filter(|_| !history.unit(serial).opens_segment);
        // A take that starts where the last one ended has nothing before it to add.
        let preroll = if self.free_from == Some(serial) { Duration::ZERO } else { context.rules.preroll };
        let first = history.start_for(history.reach(serial, self.free_from.unwrap_or(0), preroll), serial);
        let frames = FrameSequence {
            first: history.time_of(first),
            last: history.time_of(serial),
            length: (serial + 1 - first) as i64,
        };
        let take = carried_on.or(resumed).unwrap_or_else(|| context.new_take());
        self.open = Some(context.spans.open(self.source, first, frames, take));
        self.is_refused = false;
    }

    fn release_orphans(&mut self, history: &History, serial: Serial, context: &mut GroupContext) {
        if std::mem::take(&mut self.has_orphans) {
            context.spans.release_orphans(Some(self.source), history.time_of(serial).moment);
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

    /// Whether the header that would say is lost, and the units since cannot be held until the next.
    fn may_be_a_take(&self, serial: Serial, history: &History, rules: &Rules) -> bool {
        let unit = history.unit(serial);
        let is_overdue = || {
            let stale = serial - history.reach(serial, self.free_from.unwrap_or(0), Duration::ZERO);
            stale as i64 >= unit.header.format().rate.count_in(rules.max_gap)
                || stale as usize * unit.size() >= rules.buffer_bytes / 2
        };
        rules.when == When::Flagged && unit.has_stale_header && (self.open.is_some() || is_overdue())
    }

    fn close<'a>(&mut self, state: SpanState, context: &'a mut GroupContext) -> Option<&'a Span> {
        let span = context.spans.get_mut(self.open.take()?)?;
        span.state = state;
        span.ended = Some(context.now);
        self.free_from = Some(self.next);
        Some(span)
    }
}

/// Adds a unit to `span`. If it is given `max_duration`, the take may roll over before that unit.
fn extend(span: &mut Span, history: &History, serial: Serial, max_duration: Option<Duration>) {
    let part_length = span.frames.length - span.rollovers.last().unwrap_or(&0);
    // Without key frames a take rolls over all the same, at twice the length.
    let times = if history.unit(serial).picture.is_key() { 1 } else { 2 };
    if max_duration.is_some_and(|longest| part_length >= span.frames.last.rate.count_in(longest) * times) {
        span.rollovers.push(span.frames.length);
    }
    span.frames.extend(history.time_of(serial));
}
