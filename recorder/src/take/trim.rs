//! How much of each stream's history a group has to keep.

use std::time::Duration;

use super::frame_time::nanoseconds;
use super::history::{History, Serial};
use super::leadership::GroupView;
use super::merger::Merger;

/// Any stream may be made the primary in the middle of its take. Beyond its skew, it takes this long to hear of that.
const NOTICE: Duration = Duration::from_millis(500);

/// The first unit that was shot no more than `nanoseconds` before the last.
fn shot_within(history: &History, nanoseconds: i64) -> Serial {
    let since = history.last_time().map_or(0, |last| last.moment - nanoseconds);
    history.serials().find(|&serial| history.time_of(serial).moment >= since).unwrap_or(0)
}

/// The first unit of `leader`'s that a take, or the merged stream, may yet start at.
fn reach(inputs: GroupView<'_>, merger: Option<&Merger>, leader: usize) -> Option<Serial> {
    let stream = &inputs.streams[leader];
    let merging = merger.filter(|merger| merger.leader == leader);
    let undecided = [Some(stream.trigger.next), merging.map(|merger| merger.next)].into_iter().flatten();
    undecided.filter_map(|next| stream.trigger.reach(&stream.history, next, inputs.context.rules.preroll)).min()
}

/// The first unit of `own`'s that `leader` may yet call for.
pub(super) fn needed_by(inputs: GroupView<'_>, merger: Option<&Merger>, leader: usize, own: &History) -> Serial {
    let history = &inputs.streams[leader].history;
    let mut held = own.serials();
    let Some(start) = reach(inputs, merger, leader) else {
        return held.start;
    };
    let horizon = history.time_of(history.key_at_or_before(start).unwrap_or(start));
    let is_needed =
        |&serial: &Serial| own.time_of(serial).relative_to(&horizon, inputs.context.rules.max_skew).frames.end > 0;
    held.find(is_needed).unwrap_or(held.end)
}

/// The first unit of an input that its own flags, a leader or the merger may yet call for.
pub(super) fn needed(inputs: GroupView<'_>, merger: Option<&Merger>, member: usize) -> Serial {
    // A primary that sends only its takes may first be heard at the start of one.
    if inputs.may_get_a_leader(member) {
        return 0;
    }
    let stream = &inputs.streams[member];
    let active_leaders = inputs.leaders_of(member).filter(|_| !stream.is_primary || stream.follower.current.is_some());
    let timeline = inputs.election.reference.filter(|_| stream.sampler.is_some());
    let merging = merger.map(|merger| merger.leader).filter(|&leader| leader != member);
    let callers = active_leaders.chain(timeline).chain(merging);
    let called_for = callers.map(|leader| needed_by(inputs, merger, leader, &stream.history));
    let is_free = inputs.streams.len() > 1 && !stream.is_primary && stream.follower.current.is_none();
    let for_new_primary = is_free.then(|| {
        shot_within(&stream.history, inputs.election.greatest_skew - stream.history.skew + nanoseconds(NOTICE))
    });
    called_for.chain(for_new_primary).chain(reach(inputs, merger, member)).min().unwrap_or(0)
}
