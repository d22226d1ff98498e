//! Checks a stream against its group's reference stream: one primary, one edit rate, one timecode
//! (MXF Live 5.1.3).

use std::time::Duration;

use mxf_klv::Unit;

use super::context::GroupContext;
use super::frame_time::nanoseconds;
use super::stream::MemberStream;
use super::warning::{InputWarning, WarningKind};

/// Two streams' timecodes are compared only when their latest units arrived this close together.
const MAX_ARRIVAL_GAP: Duration = Duration::from_secs(3);

/// A warning of each kind that holds, and has not been given.
pub(super) fn warnings(
    stream: &MemberStream,
    reference: &MemberStream,
    context: &GroupContext,
) -> Vec<InputWarning> {
    let Some((unit, lead)) = stream.history.newest().zip(reference.history.newest()) else {
        return Vec::new();
    };
    let name = &reference.name;
    let rate = unit.header.format().rate;
    let lead_rate = lead.header.format().rate;
    let timecode = unit.timecode;
    let lead_timecode = lead.timecode;
    let is_new = |kind| !stream.has_warning(kind);
    let mut warnings = Vec::new();
    if stream.is_primary && reference.is_primary && is_new(WarningKind::SecondPrimary) {
        let text = format!("is flagged primary, and so is {name}, which leads the group");
        warnings.push(InputWarning::new(WarningKind::SecondPrimary, text));
    }
    if rate != lead_rate && is_new(WarningKind::RateMismatch) {
        let text = format!("runs at {rate} fps, but {name} at {lead_rate} fps");
        warnings.push(InputWarning::new(WarningKind::RateMismatch, text));
    }
    let counts_differently = timecode.is_drop_frame() != lead_timecode.is_drop_frame();
    if rate == lead_rate && counts_differently && is_new(WarningKind::DropFrameMismatch) {
        let text = format!(
            "counts timecode as {timecode}, but {name} as {lead_timecode}: only one is drop-frame"
        );
        warnings.push(InputWarning::new(WarningKind::DropFrameMismatch, text));
    }

    let effect = if stream.real_time && reference.real_time {
        live_mismatch_effect(stream, reference, context)
    } else if missed_every_take(stream, reference, context) && are_far_apart(unit, lead, context) {
        Some("it had no frame in any take")
    } else {
        None
    };
    if let Some(effect) = effect
        && is_new(WarningKind::TimecodeMismatch)
    {
        let text =
            format!("is at timecode {timecode} while {name} is at {lead_timecode}: {effect}");
        warnings.push(InputWarning::new(WarningKind::TimecodeMismatch, text));
    }
    warnings
}

/// What it means for a live stream that its timecode disagrees with the reference's, if it does.
fn live_mismatch_effect(
    stream: &MemberStream,
    reference: &MemberStream,
    context: &GroupContext,
) -> Option<&'static str> {
    if !stream.is_unjammed {
        None
    } else if !stream.is_primary && context.secondaries_follow() && reference.is_primary {
        Some("it is cut by arrival time, and not merged")
    } else {
        Some("it is not merged")
    }
}

fn missed_every_take(
    stream: &MemberStream,
    reference: &MemberStream,
    context: &GroupContext,
) -> bool {
    context.is_closing
        && !stream.follower.has_been_in_a_take()
        && reference.follower.has_been_in_a_take()
}

fn are_far_apart(unit: &Unit, lead: &Unit, context: &GroupContext) -> bool {
    let offset = unit.timecode.counted_as(lead.timecode).since(lead.timecode);
    offset.abs() > lead.header.format().rate.count_in(context.rules.max_skew)
}

/// Measures by how much a live stream is behind the reference, or finds that their timecodes
/// disagree.
pub(super) fn measure_skew(
    stream: &mut MemberStream,
    reference: &MemberStream,
    context: &GroupContext,
) {
    let Some((last, lead)) = stream.history.last().zip(reference.history.last()) else {
        return;
    };
    let apart = match last.unit.arrival.duration_since(lead.unit.arrival) {
        Ok(later_by) => later_by,
        Err(earlier) => earlier.duration(),
    };
    if !stream.real_time || !reference.real_time || apart > MAX_ARRIVAL_GAP {
        return;
    }
    let time = last.raw_time();
    let lead_time = lead.raw_time().without_skew(reference.history.skew);
    let max_skew = context.rules.max_skew;
    let is_first = !stream.was_compared;
    stream.was_compared = true;
    let skew = time.lateness(&lead_time);
    if (skew - reference.history.skew).abs() <= nanoseconds(max_skew) {
        let are_counters = time.is_record_run && lead_time.is_record_run;
        if !are_counters && !time.straddles_jam(&lead_time, max_skew) {
            stream.history.skew = skew;
        }
        stream.disagrees_since = None;
        stream.is_unjammed = false;
        stream
            .warned
            .retain(|&kind| kind != WarningKind::TimecodeMismatch);
        return;
    }
    // A jam that both streams get reaches us at two moments, and is no disagreement until the skew
    // has passed.
    let disagrees_since = *stream.disagrees_since.get_or_insert(context.now);
    let has_lasted = disagrees_since + max_skew <= context.now;
    stream.is_unjammed |= is_first || has_lasted;
}
