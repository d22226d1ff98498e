//! Lines a group's streams up with the one that leads the merged stream: which of their units go
//! with each of its frames.

use std::ops::Range;
use std::time::Duration;

use mxf_klv::{Ending, Media};

use super::context::GroupContext;
use super::history::Serial;
use super::stream::MemberStream;

/// Streams that stop this close together were stopped together.
const STOP_WINDOW: Duration = Duration::from_secs(1);

/// The group's inputs, and the one that leads.
#[derive(Clone, Copy)]
pub(super) struct LeaderTimeline<'a> {
    pub streams: &'a [MemberStream],
    pub leader: &'a MemberStream,
    pub context: &'a GroupContext,
}

impl LeaderTimeline<'_> {
    /// Whether `stream` can be on the leader's timeline. Only data can be repeated to make up a
    /// slower rate (MXF Live 8).
    pub(super) fn fits(self, stream: &MemberStream, lead: Serial) -> bool {
        if stream.is_unjammed {
            return false;
        }
        let Some(unit) = stream.history.newest() else {
            return false;
        };
        let format = unit.header.format();
        let leader_rate = self.leader.history.time_of(lead).rate;
        if format.rate == leader_rate {
            return true;
        }
        let is_slower = format.rate.rounded() < leader_rate.rounded();
        is_slower && format.tracks.iter().all(|track| track.media == Media::Data)
    }

    /// The frames that a unit of `stream` stands for, counted from the leader's unit `lead`.
    pub(super) fn locate(self, stream: &MemberStream, serial: Serial, lead: Serial) -> Range<i64> {
        let time = stream.history.time_of(serial);
        let lead_time = self.leader.history.time_of(lead);
        time.relative_to(&lead_time, self.context.rules.max_skew)
            .frames
    }

    /// The unit of `stream` after `last`, whether it has come or not, if that is the one for
    /// `lead`.
    fn next_by_count(
        self,
        stream: &MemberStream,
        last: Option<Serial>,
        lead: Serial,
    ) -> Option<Serial> {
        let last = last?;
        let history = &stream.history;
        let has_same_rate =
            history.get(last)?.raw_time().rate == self.leader.history.time_of(lead).rate;
        let continues = history.get(last + 1).is_none_or(|next| next.continues);
        if has_same_rate && continues && self.leader.history.entry(lead).continues {
            Some(last + 1)
        } else {
            None
        }
    }

    /// The unit of `stream` that goes with `lead`, if it has come. `last` went with the frame
    /// before.
    pub(super) fn unit_for(
        self,
        stream: &MemberStream,
        last: Option<Serial>,
        lead: Serial,
    ) -> Option<Serial> {
        let mut held = stream.history.serials();
        match self.next_by_count(stream, last, lead) {
            Some(serial) if held.contains(&serial) => Some(serial),
            Some(_) => None,
            None => held.rfind(|&serial| self.locate(stream, serial, lead).contains(&0)),
        }
    }

    /// Whether `stream` has brought all that it has for the leader's units `frames`.
    pub(super) fn has_delivered(
        self,
        stream: &MemberStream,
        last: Option<Serial>,
        frames: &Range<Serial>,
    ) -> bool {
        let Some(newest) = stream.history.serials().last() else {
            return false;
        };
        match self.next_by_count(stream, last, frames.start) {
            Some(first) if stream.history.last_break <= first => {
                newest + 1 >= first + (frames.end - frames.start)
            }
            _ => self.locate(stream, newest, frames.end - 1).end > 0,
        }
    }

    /// Whether it is still worth waiting for the unit of `stream` that goes with `lead`.
    pub(super) fn is_worth_waiting_for(self, stream: &MemberStream, lead: Serial) -> bool {
        if self.context.is_closing || self.is_buffer_half_full() {
            return false;
        }
        if !stream.real_time && (stream.is_finished || !self.leader.real_time) {
            return !stream.is_finished;
        }
        let Some(heard) = stream.last_heard.max(self.leader.first_heard) else {
            return false;
        };
        let waiting_since = heard.min(self.leader.history.unit(lead).arrival);
        self.context.now < waiting_since + self.context.rules.max_skew
    }

    /// Whether `stream` is live and has not been silent for long, or holds a unit for one of the
    /// frames just after `lead`.
    pub(super) fn is_present(self, stream: &MemberStream, lead: Serial) -> bool {
        if stream.real_time && !stream.is_away(self.context) {
            return true;
        }
        let rate = self.leader.history.time_of(lead).rate;
        let near = 0..=rate.count_in(self.context.rules.max_skew);
        let mut held = stream.history.serials();
        held.any(|serial| near.contains(&self.locate(stream, serial, lead).start))
    }

    fn is_buffer_half_full(self) -> bool {
        self.leader.history.bytes() >= self.context.rules.buffer_bytes / 2
    }

    /// Whether `stream` lacks the leader's last frames only because the two were stopped at once.
    pub(super) fn was_stopped_too(self, stream: &MemberStream, lead: Serial) -> bool {
        if !self.context.is_closing || !stream.real_time {
            return false;
        }
        let stopped_together =
            stream.last_heard.map(|heard| heard + STOP_WINDOW) >= self.leader.last_heard;
        if !stopped_together {
            return false;
        }
        let ends_with_footer = |stream: &MemberStream| {
            let last = stream.history.last();
            last.is_some_and(|last| matches!(last.ending, Some(Ending::Footer(_))))
        };
        if !ends_with_footer(stream) && !ends_with_footer(self.leader) {
            return true;
        }
        let history = &self.leader.history;
        let frames_left = (history.serials().end - lead) as i64;
        frames_left <= history.time_of(lead).rate.count_in(STOP_WINDOW)
    }

    /// The leader's units from `first` up to and including the first that `is_last`; `None` while
    /// more may come.
    pub(super) fn look_ahead(
        self,
        first: Serial,
        is_last: impl Fn(Serial) -> bool,
    ) -> Option<Range<Serial>> {
        let history = &self.leader.history;
        for serial in history.since(first) {
            if serial > first && !history.entry(serial).continues {
                return Some(first..serial);
            }
            if is_last(serial) || history.entry(serial).ending.is_some() {
                return Some(first..serial + 1);
            }
        }
        let rules = &self.context.rules;
        let frames_held = (history.serials().end - first) as i64;
        let has_waited = frames_held >= history.time_of(first).rate.count_in(rules.max_skew);
        let is_over = self.leader.is_gone(self.context.now, rules.max_gap);
        if has_waited || is_over || self.is_buffer_half_full() {
            Some(history.since(first))
        } else {
            None
        }
    }
}
