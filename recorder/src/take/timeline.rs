//! Lines a group's streams up with the one that leads the merged stream: which of their units go with each of its frames.

use std::ops::Range;
use std::time::Duration;

use mxf_klv::{Ending, Media};

use super::context::GroupContext;
use super::history::Serial;
use super::stream::MemberStream;

/// Streams that stop this close together were stopped together.
const TOGETHER: Duration = Duration::from_secs(1);

/// The group's inputs, and the one that leads.
#[derive(Clone, Copy)]
pub(super) struct LeaderTimeline<'a> {
    pub streams: &'a [MemberStream],
    pub leader: &'a MemberStream,
    pub context: &'a GroupContext,
}

impl LeaderTimeline<'_> {
    /// Whether `stream` can be on the leader's timeline. Only data can be repeated to make up a slower rate (MXF Live 8).
    pub(super) fn fits(self, stream: &MemberStream, lead: Serial) -> bool {
        let Some(unit) = stream.history.newest().filter(|_| !stream.is_unjammed) else {
            return false;
        };
        let (own, rate) = (unit.header.format(), self.leader.history.time_of(lead).rate);
        own.rate == rate
            || (own.rate.rounded() < rate.rounded() && own.tracks.iter().all(|track| track.media == Media::Data))
    }

    /// The frames that a unit of `stream` stands for, counted from the leader's unit `lead`.
    pub(super) fn locate(self, stream: &MemberStream, serial: Serial, lead: Serial) -> Range<i64> {
        stream
            .history
            .time_of(serial)
            .relative_to(&self.leader.history.time_of(lead), self.context.rules.max_skew)
            .frames
    }

    /// The unit of `stream` after `last`, whether it has come or not, if that is the one for `lead`.
    fn counted(self, stream: &MemberStream, last: Option<Serial>, lead: Serial) -> Option<Serial> {
        let (last, history) = (last?, &stream.history);
        let is_alike = history.get(last)?.raw_time().rate == self.leader.history.time_of(lead).rate;
        let goes_on = history.get(last + 1).is_none_or(|next| next.continues);
        (is_alike && goes_on && self.leader.history.entry(lead).continues).then_some(last + 1)
    }

    pub(super) fn unit_for(self, stream: &MemberStream, last: Option<Serial>, lead: Serial) -> Option<Serial> {
        match self.counted(stream, last, lead) {
            Some(serial) => stream.history.get(serial).map(|_| serial),
            None => stream.history.serials().rev().find(|&serial| self.locate(stream, serial, lead).contains(&0)),
        }
    }

    /// Whether `stream` has brought all that it has for the leader's units `frames`.
    pub(super) fn has_brought(self, stream: &MemberStream, last: Option<Serial>, frames: &Range<Serial>) -> bool {
        let Some(newest) = stream.history.serials().last() else {
            return false;
        };
        match self.counted(stream, last, frames.start).filter(|&first| stream.history.last_break <= first) {
            Some(first) => newest + 1 >= first + (frames.end - frames.start),
            None => self.locate(stream, newest, frames.end - 1).end > 0,
        }
    }

    /// Whether there is still hope for what `stream` has not brought.
    pub(super) fn is_in_time(self, stream: &MemberStream, lead: Serial) -> bool {
        if self.context.is_closing || self.leader.history.bytes() >= self.context.rules.buffer_bytes / 2 {
            return false;
        }
        if !stream.real_time && (stream.is_finished || !self.leader.real_time) {
            return !stream.is_finished;
        }
        let since = stream.last_heard.max(self.leader.first_heard).min(Some(self.leader.history.unit(lead).arrival));
        since.is_some_and(|since| self.context.now < since + self.context.rules.max_skew)
    }

    /// Whether `stream` lacks the leader's last frames only because the two were stopped at once.
    pub(super) fn was_stopped_too(self, stream: &MemberStream, lead: Serial) -> bool {
        let frames_left = (self.leader.history.serials().end - lead) as i64;
        let has_footer = [stream, self.leader]
            .into_iter()
            .any(|own| own.history.last().is_some_and(|last| matches!(last.ending, Some(Ending::Footer(_)))));
        self.context.is_closing
            && stream.real_time
            && stream.last_heard.map(|heard| heard + TOGETHER) >= self.leader.last_heard
            && (!has_footer || frames_left <= self.leader.history.time_of(lead).rate.count_in(TOGETHER))
    }

    /// The leader's units from `first` up to and including the first that `is_last`; `None` while more may come.
    pub(super) fn look_ahead(self, first: Serial, is_last: impl Fn(Serial) -> bool) -> Option<Range<Serial>> {
        let history = &self.leader.history;
        for serial in history.since(first) {
            if serial > first && !history.entry(serial).continues {
                return Some(first..serial);
            }
            if is_last(serial) || history.entry(serial).ending.is_some() {
                return Some(first..serial + 1);
            }
        }
        let has_waited =
            (history.serials().end - first) as i64 >= history.time_of(first).rate.count_in(self.context.rules.max_skew);
        let is_over = self.leader.is_gone(self.context.now, self.context.rules.max_gap);
        (has_waited || is_over || history.bytes() >= self.context.rules.buffer_bytes / 2).then(|| history.since(first))
    }
}
