//! When a stream that is not flagged primary may start a take of its own.

use std::time::Duration;

use super::context::GroupContext;
use super::election::{Election, mxf_streams};
use super::frame_time::{FrameSequence, FrameTime};
use super::history::{Serial, is_flagged_primary};
use super::span::SpanState;
use super::stream::MemberStream;
use super::trigger::{Permission, TakeRequest};

/// How long a stream that has just come waits for inputs that are still silent, in case one is the primary.
const WAIT_FOR_SILENT: Duration = Duration::from_secs(3);
/// Streams whose first bytes come this close together have started together.
const TOGETHER: Duration = Duration::from_secs(1);

/// The kinds of warning that [`GroupView::unusual_take`] gives.
pub(super) const UNUSUAL_TAKES: [&str; 2] = ["orphaned", "own take"];

/// A group's inputs, as they stand.
#[derive(Clone, Copy)]
pub(super) struct GroupView<'a> {
    pub streams: &'a [MemberStream],
    pub context: &'a GroupContext,
    pub election: &'a Election,
}

impl GroupView<'_> {
    /// Whether `member` has only just come, and an input that has not been heard yet may prove to be the primary.
    pub(super) fn awaits_others(self, member: usize) -> bool {
        let (stream, rules) = (&self.streams[member], &self.context.rules);
        let is_within = |wait| {
            stream.first_heard.is_some_and(|heard| self.context.now < heard + wait)
                && stream.history.bytes() < rules.buffer_bytes / 2
        };
        let may_come = |other: &MemberStream| match other.first_signal {
            _ if !other.real_time && !stream.real_time => true,
            None if stream.sampler.is_none() => is_within(WAIT_FOR_SILENT.min(rules.max_skew)),
            _ => is_within(rules.max_skew),
        };
        mxf_streams(self.streams).any(|(_, other)| other.is_expected() && may_come(other))
    }

    /// Whether a primary that is not leading now may yet call for units of `member` that have come already.
    pub(super) fn may_get_a_leader(self, member: usize) -> bool {
        let would_follow = !self.streams[member].is_primary && self.context.secondaries_follow();
        let may_come = !self.election.expected.is_empty() || !self.election.lost.is_empty();
        would_follow && self.election.leader.is_none() && may_come
    }

    /// The streams whose flags may yet call for units of `member`.
    pub(super) fn leaders_of(self, member: usize) -> impl Iterator<Item = usize> {
        self.election.active_leaders.iter().copied().filter(move |&leader| leader != member)
    }

    /// Whether a stream other than `source` has yet to say if it wants a unit of `member`.
    pub(super) fn is_awaited(self, member: usize, source: usize, serial: Serial) -> bool {
        let history = &self.streams[member].history;
        let is_primary = is_flagged_primary(history.unit(serial));
        let is_behind = |leader: &MemberStream| {
            !leader.is_gone(self.context.now, self.context.rules.max_gap)
                && !self.has_reached(leader, &history.time_of(serial))
        };
        !is_primary && self.leaders_of(member).any(|leader| leader != source && is_behind(&self.streams[leader]))
    }

    /// A warning, with its kind, for a secondary that is recording although the leader is not telling it to.
    pub(super) fn unusual_take(self, member: usize) -> Option<(&'static str, String)> {
        let stream =
            self.streams.get(member).filter(|stream| !stream.is_primary && stream.follower.cutter.is_open())?;
        let is_sending = stream.last_heard.is_some_and(|heard| self.context.now < heard + TOGETHER);
        let span = self.context.spans.get(stream.follower.current?)?;
        let has_left_it = |source: &&usize| {
            self.context.spans.orphaned().any(|own| own.source == **source && own.take.number == span.take.number)
        };
        if let Some(source) = self.election.lost.iter().find(has_left_it).map(|&source| &self.streams[source]) {
            let warning = format!("goes on recording, since {} has vanished in the middle of the take", source.name);
            return (is_sending || stream.warned.contains(&UNUSUAL_TAKES[0])).then_some((UNUSUAL_TAKES[0], warning));
        }
        let leader = &self.streams[self.election.leader?];
        let is_own = span.source == member && span.state == SpanState::Open && self.context.secondaries_follow();
        (is_own && !leader.is_away(self.context) && !self.context.is_rolling).then(|| {
            let name = &leader.name;
            (
                UNUSUAL_TAKES[1],
                format!("is in a take of its own, and follows {name} once its flag falls or the group is stopped"),
            )
        })
    }

    fn has_reached(self, stream: &MemberStream, time: &FrameTime) -> bool {
        stream
            .history
            .last_time()
            .is_some_and(|last| time.relative_to(&last, self.context.rules.max_skew).frames.start <= 0)
    }

    /// A secondary's flag counts if no primary is there when it rises. It also carries on a take that has lost its primary.
    pub(super) fn permission(self, member: usize, request: TakeRequest) -> Permission {
        let stream = &self.streams[member];
        let orphaned = stream.follower.orphaned_take(self.context);
        let entry = stream.history.entry(request.serial);
        if let Some(sampler) = &stream.sampler {
            return if sampler.has_own_frame(&entry.unit) {
                Permission::Granted(orphaned)
            } else {
                Permission::Refused
            };
        }
        let is_primary = is_flagged_primary(&entry.unit);
        let resumes = stream.trigger.broken_off.is_some() && !entry.unit.opens_segment;
        if is_primary || resumes {
            return Permission::Granted(orphaned);
        }
        if !self.context.secondaries_follow() {
            // The first camera to roll leads the merged stream, and that is to be the primary if there is one.
            let may_be_outranked = self.election.leader.is_none() && self.awaits_others(member);
            return if may_be_outranked { Permission::Pending } else { Permission::Granted(orphaned) };
        }
        let is_leaderless = || self.election.leader.is_none();
        if !request.is_new {
            return if orphaned.is_some() && is_leaderless() {
                Permission::Granted(orphaned)
            } else {
                Permission::Refused
            };
        }
        let others = mxf_streams(self.streams).filter(|&(place, _)| place != member);
        let verdicts: Vec<_> = others.map(|(_, other)| self.rules_over(other, stream, request.serial)).collect();
        if verdicts.contains(&Some(true)) {
            Permission::Refused
        } else if verdicts.contains(&None) || (self.awaits_others(member) && !stream.is_primary) {
            Permission::Pending
        } else {
            Permission::Granted(orphaned)
        }
    }

    /// Whether `other` was there as a primary when a unit of `stream` was shot; `None` if that is not known yet.
    fn rules_over(self, other: &MemberStream, stream: &MemberStream, serial: Serial) -> Option<bool> {
        let (time, max_skew) = (stream.history.time_of(serial), self.context.rules.max_skew);
        let (Some(first), Some(last)) = (other.primary_periods.front(), other.primary_periods.back()) else {
            return Some(false);
        };
        let place_in = |period: &FrameSequence| period.locate(&time, max_skew).frames;
        if other.primary_periods.iter().any(|period| place_in(period).end > 0 && place_in(period).start < period.length)
        {
            return Some(true);
        }
        let speaks_by_silence = other.is_primary
            && other.is_intermittent()
            && other.trigger.broken_off.is_none()
            && !stream.history.entry(serial).is_switched_on;
        let is_outlived = other.is_finished && stream.real_time;
        if speaks_by_silence || !(other.real_time || is_outlived) {
            return Some(other.is_primary);
        }
        if place_in(first).end <= 0 {
            let started_together = other.first_signal <= stream.first_heard.map(|heard| heard + TOGETHER);
            return Some(other.came_as_primary && started_together);
        }
        if place_in(last).end <= 0 || !other.is_primary {
            return Some(false);
        }
        if other.is_finished {
            // The gateway stops its inputs at nearly, but not exactly, the same frame.
            return Some(stream.last_heard <= other.last_heard.map(|heard| heard + WAIT_FOR_SILENT));
        }
        other.is_away(self.context).then_some(false)
    }
}
