//! Holds a stream against its group's reference stream: one primary, one edit rate, one timecode (MXF Live 5.1.3).

use std::time::Duration;

use super::context::GroupContext;
use super::frame_time::nanoseconds;
use super::stream::MemberStream;

/// Two streams' timecodes are compared only when their latest units arrived this close together.
const COMPARABLE: Duration = Duration::from_secs(3);

/// A warning of each kind that holds, and has not been given.
pub(super) fn warnings(
    stream: &MemberStream,
    reference: &MemberStream,
    context: &GroupContext,
) -> Vec<(&'static str, String)> {
    let Some((own, lead)) = stream.history.newest().zip(reference.history.newest()) else {
        return Vec::new();
    };
    let name = &reference.name;
    let (own_rate, rate) = (own.header.format().rate, lead.header.format().rate);
    let is_new = |kind| !stream.warned.contains(&kind);
    let mut warnings = Vec::new();
    if stream.is_primary && reference.is_primary && is_new("primary") {
        warnings.push(("primary", format!("is flagged primary, and so is {name}, which leads the group")));
    }
    if own_rate != rate && is_new("rate") {
        warnings.push(("rate", format!("runs at {own_rate} fps, but {name} at {rate} fps")));
    }
    if own_rate == rate && own.timecode.is_drop_frame() != lead.timecode.is_drop_frame() && is_new("drop") {
        let (own, lead) = (own.timecode, lead.timecode);
        warnings.push(("drop", format!("counts timecode as {own}, but {name} as {lead}: only one is drop-frame")));
    }

    let outcome = if stream.real_time && reference.real_time {
        let is_cut_by_it = !stream.is_primary && context.secondaries_follow() && reference.is_primary;
        let outcome = if is_cut_by_it { "it is cut by arrival time, and not merged" } else { "it is not merged" };
        stream.is_unjammed.then_some(outcome)
    } else {
        let frames_apart = own.timecode.counted_as(lead.timecode).since(lead.timecode).abs();
        let missed_all =
            context.is_closing && !stream.follower.has_been_in_a_take() && reference.follower.has_been_in_a_take();
        (missed_all && frames_apart > rate.count_in(context.rules.max_skew)).then_some("it had no frame in any take")
    };
    if let Some(outcome) = outcome.filter(|_| is_new("timecode")) {
        let (own, lead) = (own.timecode, lead.timecode);
        warnings.push(("timecode", format!("is at timecode {own} while {name} is at {lead}: {outcome}")));
    }
    warnings
}

/// Measures by how much a live stream is behind the reference, or finds that their timecodes disagree.
pub(super) fn measure_skew(stream: &mut MemberStream, reference: &MemberStream, context: &GroupContext) {
    let Some((own, lead)) = stream.history.last().zip(reference.history.last()) else {
        return;
    };
    let apart = own.unit.arrival.duration_since(lead.unit.arrival).unwrap_or_else(|early| early.duration());
    if !stream.real_time || !reference.real_time || apart > COMPARABLE {
        return;
    }
    let (own, lead) = (own.raw_time(), lead.raw_time().less(reference.history.skew));
    let max_skew = context.rules.max_skew;
    let is_first = !std::mem::replace(&mut stream.was_compared, true);
    let skew = own.lateness(&lead);
    if (skew - reference.history.skew).abs() <= nanoseconds(max_skew) {
        if !own.straddles_jam(&lead, max_skew) {
            stream.history.skew = skew;
        }
        stream.disagrees_since = None;
        stream.is_unjammed = false;
        stream.warned.retain(|&kind| kind != "timecode");
        return;
    }
    // A jam that both streams get reaches us at two moments, and is no disagreement until the skew has passed.
    let has_lasted = *stream.disagrees_since.get_or_insert(context.now) + max_skew <= context.now;
    stream.is_unjammed |= is_first || has_lasted;
}
