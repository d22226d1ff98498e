//! The record switch and notes, as both the API's routes and OSC work them.

use std::sync::Arc;

use axum::http::StatusCode;
use mxf_recorder::Note;
use mxf_transcoder::{Cue, Topic};
use tracing::info;

use super::problem::{Outcome, problem};
use crate::support::{GroupControl, RunningParts};

const LONGEST_NOTE: usize = 500;

fn group(parts: &RunningParts, name: &str) -> Outcome<Arc<dyn GroupControl>> {
    let group = parts.groups.get(name).cloned();
    group.ok_or_else(|| problem(StatusCode::NOT_FOUND, "there is no such group"))
}

pub(in crate::http) fn set_switch(parts: &RunningParts, name: &str, is_on: bool) -> Outcome<()> {
    let group = group(parts, name)?;
    group
        .set_switch(is_on)
        .map_err(|why| problem(StatusCode::CONFLICT, why))?;
    info!(
        "group {name}: the operator says {}",
        if is_on { "record" } else { "stop" }
    );
    Ok(())
}

/// Sends a note out with the group's live pictures. The caller has yet to keep it.
pub(in crate::http) fn announce_note(
    parts: &RunningParts,
    name: &str,
    text: String,
) -> Outcome<Note> {
    if !(1..=LONGEST_NOTE).contains(&text.chars().count()) {
        return Err(problem(
            StatusCode::BAD_REQUEST,
            format!("a note has from 1 to {LONGEST_NOTE} characters"),
        ));
    }
    let group = group(parts, name)?;
    let timecode = timecode_of(parts, name);
    group.cue(&Cue {
        at: None,
        topic: Topic::Note,
        source: String::new(),
        text: text.clone(),
    });
    Ok(Note {
        written: format!("{:.3}", jiff::Timestamp::now()),
        group: name.into(),
        take: group.take(),
        timecode,
        text,
    })
}

/// That of the group's primary, or else of its first input that has one.
fn timecode_of(parts: &RunningParts, group: &str) -> Option<String> {
    let members = parts.inputs.iter().filter(|input| input.group == group);
    let heard = members.filter(|input| input.monitor.last_unit().is_some());
    let leader = heard.min_by_key(|input| !input.monitor.is_primary())?;
    Some(leader.monitor.last_unit()?.timecode.to_string())
}
