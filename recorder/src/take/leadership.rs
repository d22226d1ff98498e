//! When a stream that is not flagged primary may start a take of its own.

use std::time::Duration;

use super::context::GroupContext;
use super::election::{Election, mxf_streams};
use super::frame_time::{FrameSequence, FrameTime};
use super::history::{Serial, is_flagged_primary};
use super::span::SpanState;
use super::stream::MemberStream;
use super::trigger::{Permission, TakeRequest};
use super::warning::{InputWarning, WarningKind};

/// How long a stream that has just come waits for inputs that are still silent, in case one is the
/// primary.
const WAIT_FOR_SILENT: Duration = Duration::from_secs(3);
/// Streams whose first bytes come this close together have started together.
const START_WINDOW: Duration = Duration::from_secs(1);

/// The kinds of warning that [`GroupView::unusual_take`] gives.
pub(super) const UNUSUAL_TAKES: [WarningKind; 2] =
    [WarningKind::OrphanedTake, WarningKind::OwnTake];

/// A group's inputs, as they stand.
#[derive(Clone, Copy)]
pub(super) struct GroupView<'a> {
    pub streams: &'a [MemberStream],
    pub context: &'a GroupContext,
    pub election: &'a Election,
}

impl GroupView<'_> {
    /// Whether `member` has only just come, and an input that has not been heard yet may prove to
    /// be the primary.
    pub(super) fn awaits_others(self, member: usize) -> bool {
        let stream = &self.streams[member];
        let rules = &self.context.rules;
        let can_wait = |wait| {
            let is_new = stream
                .first_heard
                .is_some_and(|heard| self.context.now < heard + wait);
            is_new && stream.history.bytes() < rules.buffer_bytes / 2
        };
        let may_come = |other: &MemberStream| {
            if !other.real_time && !stream.real_time {
                true
            } else if other.first_signal.is_none() && !stream.is_tracker() {
                can_wait(WAIT_FOR_SILENT.min(rules.max_skew))
            } else {
                can_wait(rules.max_skew)
            }
        };
        mxf_streams(self.streams).any(|(_, other)| other.is_expected() && may_come(other))
    }

    /// Whether a primary that is not leading now may yet call for units of `member` that have come
    /// already.
    pub(super) fn may_get_a_leader(self, member: usize) -> bool {
        let would_follow = !self.streams[member].is_primary && self.context.secondaries_follow();
        let may_come = !self.election.expected.is_empty() || !self.election.lost.is_empty();
        would_follow && self.election.leader.is_none() && may_come
    }

    /// The streams whose flags may yet call for units of `member`.
    pub(super) fn leaders_of(self, member: usize) -> impl Iterator<Item = usize> {
        self.election
            .active_leaders
            .iter()
            .copied()
            .filter(move |&leader| leader != member)
    }

    /// Whether a stream other than `source` has yet to say if it wants a unit of `member`.
    pub(super) fn is_awaited(self, member: usize, source: usize, serial: Serial) -> bool {
        let history = &self.streams[member].history;
        let is_primary = is_flagged_primary(history.unit(serial));
        let is_behind = |leader: &MemberStream| {
            !leader.is_gone(self.context.now, self.context.rules.max_gap)
                && !self.has_reached(leader, &history.time_of(serial))
        };
        !is_primary
            && self
                .leaders_of(member)
                .any(|leader| leader != source && is_behind(&self.streams[leader]))
    }

    /// A warning for a secondary that is recording although the leader is not telling it to.
    pub(super) fn unusual_take(self, member: usize) -> Option<InputWarning> {
        let stream = self.streams.get(member)?;
        if stream.is_primary || !stream.follower.cutter.is_open() {
            return None;
        }
        let span = self.context.spans.get(stream.follower.current?)?;
        if let Some(source) = self.lost_source_of(span.take.number) {
            let is_sending = stream
                .last_heard
                .is_some_and(|heard| self.context.now < heard + START_WINDOW);
            if !is_sending && !stream.has_warning(WarningKind::OrphanedTake) {
                return None;
            }
            let name = &source.name;
            let text =
                format!("goes on recording, since {name} has vanished in the middle of the take");
            return Some(InputWarning::new(WarningKind::OrphanedTake, text));
        }
        let leader = &self.streams[self.election.leader?];
        let is_own_take = span.source == member
            && span.state == SpanState::Open
            && self.context.secondaries_follow();
        if !is_own_take || leader.is_away(self.context) || self.context.is_rolling {
            return None;
        }
        let name = &leader.name;
        let text = format!(
            "is in a take of its own, and follows {name} once its flag falls or the group is \
             stopped"
        );
        Some(InputWarning::new(WarningKind::OwnTake, text))
    }

    /// The first lost stream that has left the take with this number orphaned.
    fn lost_source_of(&self, take_number: u32) -> Option<&MemberStream> {
        let has_orphaned_it = |source: usize| {
            let mut orphaned = self.context.spans.orphaned();
            orphaned.any(|span| span.source == source && span.take.number == take_number)
        };
        let mut lost = self.election.lost.iter().copied();
        let source = lost.find(|&source| has_orphaned_it(source))?;
        Some(&self.streams[source])
    }

    fn has_reached(self, stream: &MemberStream, time: &FrameTime) -> bool {
        let Some(last) = stream.history.last_time() else {
            return false;
        };
        let placement = time.relative_to(&last, self.context.rules.max_skew);
        placement.frames.start <= 0
    }

    /// A secondary's flag counts if no primary is there when it rises. It also carries on a take
    /// that has lost its primary.
    pub(super) fn permission(self, member: usize, request: TakeRequest) -> Permission {
        let stream = &self.streams[member];
        let orphaned = stream.follower.orphaned_take(self.context);
        let entry = stream.history.entry(request.serial);
        if let Some(sampler) = &stream.sampler {
            return if sampler.is_free_running_at(&entry.unit) {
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
            // The first camera to roll leads the merged stream, and that is to be the primary if
            // there is one.
            let may_be_outranked = self.election.leader.is_none() && self.awaits_others(member);
            return if may_be_outranked {
                Permission::Pending
            } else {
                Permission::Granted(orphaned)
            };
        }
        if !request.is_new {
            return if orphaned.is_some() && self.election.leader.is_none() {
                Permission::Granted(orphaned)
            } else {
                Permission::Refused
            };
        }
        let others = mxf_streams(self.streams).filter(|&(place, _)| place != member);
        let verdicts: Vec<_> = others
            .map(|(_, other)| self.was_primary_for(other, stream, request.serial))
            .collect();
        if verdicts.contains(&Some(true)) {
            Permission::Refused
        } else if verdicts.contains(&None) || (self.awaits_others(member) && !stream.is_primary) {
            Permission::Pending
        } else {
            Permission::Granted(orphaned)
        }
    }

    /// Whether `other` was there as a primary when a unit of `stream` was shot; `None` if that is
    /// not known yet.
    fn was_primary_for(
        self,
        other: &MemberStream,
        stream: &MemberStream,
        serial: Serial,
    ) -> Option<bool> {
        let time = stream.history.time_of(serial);
        let max_skew = self.context.rules.max_skew;
        let periods = &other.primary_periods;
        let (Some(first), Some(last)) = (periods.front(), periods.back()) else {
            return Some(false);
        };
        let place_in = |period: &FrameSequence| period.locate(&time, max_skew).frames;
        let is_during = |period: &FrameSequence| {
            let frames = place_in(period);
            frames.end > 0 && frames.start < period.length
        };
        if periods.iter().any(is_during) {
            return Some(true);
        }
        let silence_means_idle = other.is_primary
            && other.is_intermittent()
            && other.trigger.broken_off.is_none()
            && !stream.history.entry(serial).is_switched_on;
        let is_outlived = other.is_finished && stream.real_time;
        if silence_means_idle || !(other.real_time || is_outlived) {
            return Some(other.is_primary);
        }
        if place_in(first).end <= 0 {
            let started_together =
                other.first_signal <= stream.first_heard.map(|heard| heard + START_WINDOW);
            return Some(other.came_as_primary && started_together);
        }
        if place_in(last).end <= 0 || !other.is_primary {
            return Some(false);
        }
        if other.is_finished {
            // The gateway stops its inputs at nearly, but not exactly, the same frame.
            let grace_end = other.last_heard.map(|heard| heard + WAIT_FOR_SILENT);
            return Some(stream.last_heard <= grace_end);
        }
        if other.is_away(self.context) {
            Some(false)
        } else {
            None
        }
    }
}
