//! Who leads a group, and whose takes the others are cut by.

use super::context::GroupContext;
use super::span::{Span, SpanScope, SpanState};
use super::stream::MemberStream;

/// Inputs go by their places in the group.
#[derive(Default)]
pub(super) struct Election {
    /// The first primary that is there, or else the first that may come back.
    pub leader: Option<usize>,
    /// The stream whose timeline trackers and the merged stream take.
    pub reference: Option<usize>,
    /// The streams whose flags may yet call for a secondary's units: the leader, and any former one that is in a take.
    pub active_leaders: Vec<usize>,
    /// The streams that have not been heard yet, and those that are [lost](MemberStream::is_lost).
    pub expected: Vec<usize>,
    pub lost: Vec<usize>,
    /// That of the input which is furthest behind.
    pub greatest_skew: i64,
}

/// The inputs that are not trackers, with their places.
pub(super) fn mxf_streams(streams: &[MemberStream]) -> impl Iterator<Item = (usize, &MemberStream)> + Clone {
    streams.iter().enumerate().filter(|(_, stream)| stream.sampler.is_none())
}

impl Election {
    /// The election after this one. It opens the winners' takes to those who are to follow them.
    pub(super) fn next(&self, streams: &[MemberStream], context: &mut GroupContext) -> Election {
        let primaries = mxf_streams(streams).filter(|(_, stream)| stream.is_primary && !stream.is_lost(context));
        let leader = primaries.min_by_key(|(_, stream)| stream.is_away(context) && !stream.is_intermittent());
        let leader = leader.map(|(place, _)| place);
        let reference = self.next_reference(leader, streams, context);
        let followers = if context.secondaries_follow() { SpanScope::Secondaries } else { SpanScope::Trackers };
        widen_scope(leader, self.leader.map(|former| &streams[former]), followers, context);
        widen_scope(reference, self.reference.map(|former| &streams[former]), SpanScope::Trackers, context);

        let leading =
            context.spans.iter().filter(|span| span.scope == SpanScope::Secondaries && span.state == SpanState::Open);
        let mut active_leaders: Vec<usize> = leading.map(|span| span.source).collect();
        active_leaders.extend(leader.filter(|leader| context.secondaries_follow() && !active_leaders.contains(leader)));
        let places_of = |is_meant: &dyn Fn(&MemberStream) -> bool| {
            mxf_streams(streams).filter(|(_, stream)| is_meant(stream)).map(|(place, _)| place).collect()
        };
        Election {
            leader,
            reference,
            active_leaders,
            expected: places_of(&MemberStream::is_expected),
            lost: places_of(&|stream| stream.is_lost(context)),
            greatest_skew: streams.iter().map(|stream| stream.history.skew).max().unwrap_or(0),
        }
    }

    /// Whether a unit from `member` can matter to the other streams.
    pub(super) fn may_turn_on(&self, member: usize, streams: &[MemberStream], context: &GroupContext) -> bool {
        let outranks = |leader: usize| member < leader || streams[leader].is_away(context);
        [self.leader, self.reference].contains(&Some(member))
            || [&self.active_leaders, &self.expected, &self.lost].into_iter().any(|places| places.contains(&member))
            || self.reference.is_none_or(|reference| streams[reference].is_away(context))
            || (streams[member].is_primary && self.leader.is_none_or(outranks))
    }

    /// The leader, or else the first camera that is there. A camera keeps this role to the end of its take.
    fn next_reference(&self, leader: Option<usize>, streams: &[MemberStream], context: &GroupContext) -> Option<usize> {
        let is_rolling = |stream: &MemberStream| stream.trigger.open.is_some() && stream.has_picture();
        if self.reference.is_some_and(|former| is_rolling(&streams[former])) {
            return self.reference;
        }
        if leader.is_some_and(|leader| !streams[leader].is_away(context)) {
            return leader;
        }
        let heard = mxf_streams(streams).filter(|(_, stream)| stream.first_heard.is_some() && !stream.is_lost(context));
        let rolling = heard.clone().find(|(_, stream)| is_rolling(stream));
        let first = heard.min_by_key(|(_, stream)| (stream.is_away(context), !stream.has_picture()));
        rolling.map(|(place, _)| place).or(leader).or(first.map(|(place, _)| place))
    }
}

/// A stream that takes a role over from a silent one answers for the time since that fell silent.
fn widen_scope(source: Option<usize>, former: Option<&MemberStream>, scope: SpanScope, context: &mut GroupContext) {
    let vacant_since = former.filter(|former| former.is_away(context)).and_then(|former| former.last_heard);
    let is_recent = |span: &Span| span.ended.is_none() || (vacant_since.is_some() && span.ended > vacant_since);
    for span in context.spans.iter_mut().filter(|span| Some(span.source) == source && is_recent(span)) {
        span.scope = span.scope.max(scope);
    }
}
