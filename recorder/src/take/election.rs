//! Who leads a group, and whose takes the others are cut by.

use super::context::GroupContext;
use super::span::{Span, SpanScope, SpanState};
use super::stream::MemberStream;

/// The roles of a group's inputs, which are given by their places in it.
#[derive(Default)]
pub(super) struct Election {
    /// The first primary that is there, or else the first that may come back.
    pub leader: Option<usize>,
    /// The stream whose timeline trackers and the merged stream take.
    pub reference: Option<usize>,
    /// The streams whose flags may yet call for a secondary's units: the leader, and any former one
    /// that is in a take.
    pub active_leaders: Vec<usize>,
    /// The streams that have not been heard yet.
    pub expected: Vec<usize>,
    /// The streams that are [lost](MemberStream::is_lost).
    pub lost: Vec<usize>,
    /// The skew of the input which is furthest behind.
    pub greatest_skew: i64,
}

/// The inputs that are not trackers, with their places.
pub(super) fn mxf_streams(
    streams: &[MemberStream],
) -> impl Iterator<Item = (usize, &MemberStream)> + Clone {
    streams
        .iter()
        .enumerate()
        .filter(|(_, stream)| !stream.is_tracker())
}

impl Election {
    /// The election after this one. It opens the winners' takes to those who are to follow them.
    pub(super) fn next(&self, streams: &[MemberStream], context: &mut GroupContext) -> Election {
        let leader = choose_leader(streams, context);
        let reference = self.next_reference(leader, streams, context);

        let leader_scope = if context.secondaries_follow() {
            SpanScope::Secondaries
        } else {
            SpanScope::Trackers
        };
        let former_leader = self.leader.map(|place| &streams[place]);
        widen_scope(leader, former_leader, leader_scope, context);
        let former_reference = self.reference.map(|place| &streams[place]);
        widen_scope(reference, former_reference, SpanScope::Trackers, context);

        let skews = streams.iter().map(|stream| stream.history.skew);
        Election {
            leader,
            reference,
            active_leaders: active_leaders(leader, context),
            expected: places_where(streams, MemberStream::is_expected),
            lost: places_where(streams, |stream| stream.is_lost(context)),
            greatest_skew: skews.max().unwrap_or(0),
        }
    }

    /// Whether a unit from `member` can matter to the other streams.
    pub(super) fn may_depend_on(
        &self,
        member: usize,
        streams: &[MemberStream],
        context: &GroupContext,
    ) -> bool {
        let has_role = self.leader == Some(member)
            || self.reference == Some(member)
            || self.active_leaders.contains(&member);
        if has_role || self.expected.contains(&member) || self.lost.contains(&member) {
            return true;
        }
        let is_away = |place: usize| streams[place].is_away(context);
        if self.reference.is_none_or(is_away) {
            return true;
        }
        let outranks = |leader: usize| member < leader || is_away(leader);
        streams[member].is_primary && self.leader.is_none_or(outranks)
    }

    /// The leader, or else the first camera that is there. A camera keeps this role to the end of
    /// its take.
    fn next_reference(
        &self,
        leader: Option<usize>,
        streams: &[MemberStream],
        context: &GroupContext,
    ) -> Option<usize> {
        let is_rolling =
            |stream: &MemberStream| stream.trigger.open.is_some() && stream.has_picture();
        if self
            .reference
            .is_some_and(|former| is_rolling(&streams[former]))
        {
            return self.reference;
        }
        if leader.is_some_and(|leader| !streams[leader].is_away(context)) {
            return leader;
        }
        let heard = mxf_streams(streams)
            .filter(|(_, stream)| stream.first_heard.is_some() && !stream.is_lost(context));
        if let Some((place, _)) = heard.clone().find(|(_, stream)| is_rolling(stream)) {
            return Some(place);
        }
        if leader.is_some() {
            return leader;
        }
        let rank = |stream: &MemberStream| (stream.is_away(context), !stream.has_picture());
        let (place, _) = heard.min_by_key(|(_, stream)| rank(stream))?;
        Some(place)
    }
}

/// Opens the spans of `source` to `scope`. If it takes its role over from a silent stream, that
/// includes the spans that have ended since that stream fell silent.
fn widen_scope(
    source: Option<usize>,
    former: Option<&MemberStream>,
    scope: SpanScope,
    context: &mut GroupContext,
) {
    let vacant_since = match former {
        Some(former) if former.is_away(context) => former.last_heard,
        _ => None,
    };
    for span in context.spans.iter_mut() {
        let is_recent =
            span.ended.is_none() || (vacant_since.is_some() && span.ended > vacant_since);
        if Some(span.source) == source && is_recent {
            span.scope = span.scope.max(scope);
        }
    }
}

fn choose_leader(streams: &[MemberStream], context: &GroupContext) -> Option<usize> {
    let primaries =
        mxf_streams(streams).filter(|(_, stream)| stream.is_primary && !stream.is_lost(context));
    let is_absent = |stream: &MemberStream| stream.is_away(context) && !stream.is_intermittent();
    let (place, _) = primaries.min_by_key(|(_, stream)| is_absent(stream))?;
    Some(place)
}

fn active_leaders(leader: Option<usize>, context: &GroupContext) -> Vec<usize> {
    let is_leading =
        |span: &&Span| span.scope == SpanScope::Secondaries && span.state == SpanState::Open;
    let leading_spans = context.spans.iter().filter(is_leading);
    let mut leaders: Vec<usize> = leading_spans.map(|span| span.source).collect();
    if let Some(leader) = leader
        && context.secondaries_follow()
        && !leaders.contains(&leader)
    {
        leaders.push(leader);
    }
    leaders
}

fn places_where(streams: &[MemberStream], test: impl Fn(&MemberStream) -> bool) -> Vec<usize> {
    mxf_streams(streams)
        .filter(|(_, stream)| test(stream))
        .map(|(place, _)| place)
        .collect()
}
