//! How much of each stream's history a group has to keep.

use std::time::Duration;

use super::frame_time::nanoseconds;
use super::history::{History, Serial, is_flagged_primary};
use super::leadership::GroupView;
use super::merger::Merger;

/// Any stream may be made the primary in the middle of its take. The news of that takes this much
/// longer to arrive than the stream's skew, if its link stalls for a second.
const ROLE_CHANGE_DELAY: Duration = Duration::from_millis(1500);

/// The first unit that was shot no more than `nanoseconds` before the last.
fn shot_within(history: &History, nanoseconds: i64) -> Serial {
    let since = history
        .last_time()
        .map_or(0, |last| last.moment - nanoseconds);
    history
        .serials()
        .find(|&serial| history.time_of(serial).moment >= since)
        .unwrap_or(0)
}

/// The first unit of `leader`'s that a take, or the merged stream, may yet start at.
fn earliest_start(view: GroupView<'_>, merger: Option<&Merger>, leader: usize) -> Option<Serial> {
    let stream = &view.streams[leader];
    let preroll = view.context.rules.preroll;
    let reach_from = |next| stream.trigger.reach(&stream.history, next, preroll);
    let for_take = reach_from(stream.trigger.next);
    let for_merger = merger
        .filter(|merger| merger.leader == leader)
        .and_then(|merger| reach_from(merger.next));
    for_take.into_iter().chain(for_merger).min()
}

/// The first unit in `history` that `leader` may yet call for.
pub(super) fn needed_by(
    view: GroupView<'_>,
    merger: Option<&Merger>,
    leader: usize,
    history: &History,
) -> Serial {
    let leader_history = &view.streams[leader].history;
    let mut held = history.serials();
    let Some(start) = earliest_start(view, merger, leader) else {
        return held.start;
    };
    let key = leader_history.key_at_or_before(start).unwrap_or(start);
    let key_time = leader_history.time_of(key);
    let max_skew = view.context.rules.max_skew;
    let is_needed = |&serial: &Serial| {
        let placement = history.time_of(serial).relative_to(&key_time, max_skew);
        placement.frames.end > 0
    };
    held.find(is_needed).unwrap_or(held.end)
}

/// The first unit of an input that its own flags, a leader or the merger may yet call for.
pub(super) fn needed(view: GroupView<'_>, merger: Option<&Merger>, member: usize) -> Serial {
    // A primary that sends only its takes may first be heard at the start of one.
    if view.may_get_a_leader(member) {
        return 0;
    }
    let stream = &view.streams[member];
    let history = &stream.history;
    let is_in_span = stream.follower.current.is_some();
    let mut earliest = earliest_start(view, merger, member);
    let mut keep_from = |serial: Serial| {
        earliest = Some(earliest.map_or(serial, |earliest| earliest.min(serial)));
    };

    // A stream that has only just become a primary still holds units from when it followed.
    let oldest = history.get(history.serials().start);
    let has_followed = oldest.is_some_and(|oldest| !is_flagged_primary(&oldest.unit));
    let may_follow = !stream.is_primary || has_followed;
    if may_follow || is_in_span {
        for leader in view.leaders_of(member) {
            keep_from(needed_by(view, merger, leader, history));
        }
    }
    if stream.is_tracker()
        && let Some(reference) = view.election.reference
    {
        keep_from(needed_by(view, merger, reference, history));
    }
    if let Some(Merger { leader, .. }) = merger
        && *leader != member
    {
        keep_from(needed_by(view, merger, *leader, history));
    }
    let may_follow_new_primary = view.streams.len() > 1 && may_follow && !is_in_span;
    if may_follow_new_primary {
        let lead = view.election.greatest_skew - history.skew;
        keep_from(shot_within(history, lead + nanoseconds(ROLE_CHANGE_DELAY)));
    }
    earliest.unwrap_or(0)
}
