//! The operator's record switch, notes and splices.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use mxf_recorder::Note;
use mxf_transcoder::{Cue, Topic};
use serde::{Deserialize, Serialize};
use tracing::info;
use utoipa::ToSchema;

use super::takes::{NoteView, mark};
use super::{Body, Outcome, Problem, problem};
use crate::live::Message;
use crate::origin::Origin;
use crate::record::Set;

const LONGEST_NOTE: usize = 500;
const LONGEST_BREAK_SECONDS: f64 = 3600.0;

fn group(origin: &Origin, name: &str) -> Outcome<Arc<Set>> {
    origin
        .gateway
        .roster
        .now()
        .sets
        .get(name)
        .cloned()
        .ok_or_else(|| problem(StatusCode::NOT_FOUND, "there is no such group"))
}

fn switch(origin: &Origin, name: &str, is_rolling: bool) -> Outcome<StatusCode> {
    group(origin, name)?
        .set_rolling(is_rolling)
        .map_err(|why| problem(StatusCode::CONFLICT, why))?;
    info!(
        "group {name}: the operator says {}",
        if is_rolling { "record" } else { "stop" }
    );
    Ok(StatusCode::NO_CONTENT)
}

/// Asks for the operator's password until it gets that
#[utoipa::path(get, path = "/sign-in", responses((status = 204)))]
pub(super) async fn sign_in() -> StatusCode {
    StatusCode::NO_CONTENT
}

/// Record a group, whatever its flags say
#[utoipa::path(post, path = "/groups/{name}/record", params(("name" = String, Path)),
    responses((status = 204), (status = 404, body = Problem), (status = 409, body = Problem)))]
pub(super) async fn record(
    State(origin): State<Arc<Origin>>,
    Path(name): Path<String>,
) -> Outcome<StatusCode> {
    switch(&origin, &name, true)
}

/// Leave a group to its flags again
#[utoipa::path(post, path = "/groups/{name}/stop", params(("name" = String, Path)),
    responses((status = 204), (status = 404, body = Problem), (status = 409, body = Problem)))]
pub(super) async fn stop(
    State(origin): State<Arc<Origin>>,
    Path(name): Path<String>,
) -> Outcome<StatusCode> {
    switch(&origin, &name, false)
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewNote {
    #[schema(min_length = 1, max_length = 500)]
    text: String,
}

/// Pin a note to a group's timecode
///
/// It is kept in each record folder, and goes out in the `notes` track.
#[utoipa::path(post, path = "/groups/{name}/notes", params(("name" = String, Path)), request_body = NewNote,
    responses((status = 201, body = NoteView), (status = 400, body = Problem), (status = 404, body = Problem), (status = 500, body = Problem)))]
pub(super) async fn note(
    State(origin): State<Arc<Origin>>,
    Path(name): Path<String>,
    Body(NewNote { text }): Body<NewNote>,
) -> Outcome<(StatusCode, Json<NoteView>)> {
    if !(1..=LONGEST_NOTE).contains(&text.chars().count()) {
        return Err(problem(
            StatusCode::BAD_REQUEST,
            format!("a note has from 1 to {LONGEST_NOTE} characters"),
        ));
    }
    let (set, listing) = (group(&origin, &name)?, origin.gateway.roster.now());
    let members = listing
        .members
        .iter()
        .filter(|member| member.settings.group == name);
    let units = members
        .filter_map(|member| Some((!member.monitor.is_primary(), member.monitor.last_unit()?)));
    let timecode = units
        .min_by_key(|(is_secondary, _)| *is_secondary)
        .map(|(_, unit)| unit.timecode.to_string());
    set.tell_all(&Message::Cue(Cue {
        at: None,
        topic: Topic::Note,
        source: String::new(),
        text: text.clone(),
    }));
    let note = Note {
        written: format!("{:.3}", jiff::Timestamp::now()),
        group: name,
        take: set.take(),
        timecode,
        text,
    };
    let view = NoteView::from(note.clone());
    mark(&origin, move |marks| marks.notes.push(note.clone())).await?;
    Ok((StatusCode::CREATED, Json(view)))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct NewSplice {
    /// In seconds. It is rounded to whole segments.
    duration: f64,
    /// The least warning that receivers get, in seconds; never under 4.
    #[serde(default)]
    notice: f64,
}

#[derive(Serialize, ToSchema)]
pub(super) struct SpliceView {
    id: u32,
    /// Media time, in seconds.
    start: f64,
    duration: f64,
}

/// Announce an SCTE-35 break in an input's live output
#[utoipa::path(post, path = "/inputs/{name}/splices", params(("name" = String, Path)), request_body = NewSplice,
    responses((status = 201, body = SpliceView), (status = 400, body = Problem), (status = 404, body = Problem), (status = 409, body = Problem)))]
pub(super) async fn splice(
    State(origin): State<Arc<Origin>>,
    Path(name): Path<String>,
    Body(wanted): Body<NewSplice>,
) -> Outcome<(StatusCode, Json<SpliceView>)> {
    let seconds = |seconds: f64| {
        (0.0..=LONGEST_BREAK_SECONDS)
            .contains(&seconds)
            .then(|| Duration::from_secs_f64(seconds))
    };
    let times = seconds(wanted.notice).zip(seconds(wanted.duration));
    let times = times.ok_or_else(|| {
        problem(
            StatusCode::BAD_REQUEST,
            format!("times are from 0 to {LONGEST_BREAK_SECONDS} seconds"),
        )
    })?;
    let ((reply, mut replies), listing) =
        (tokio::sync::mpsc::channel(1), origin.gateway.roster.now());
    match listing
        .member(&name)
        .and_then(|member| member.live.as_ref())
    {
        Some(live) => live.push_now(Message::Splice(times, reply), 0),
        None => {
            return Err(problem(
                StatusCode::NOT_FOUND,
                "no input of that name has a live output",
            ));
        }
    }
    let splice = replies
        .recv()
        .await
        .unwrap_or(Err("the live output has ended"))
        .map_err(|why| problem(StatusCode::CONFLICT, why))?;
    Ok((
        StatusCode::CREATED,
        Json(SpliceView {
            id: splice.id,
            start: splice.start.as_secs_f64(),
            duration: splice.duration.as_secs_f64(),
        }),
    ))
}
