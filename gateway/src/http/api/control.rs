//! The operator's record switch, notes and splices.

use std::time::Duration;

use axum::Json;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::library::TakeLibrary;
use super::operator::{announce_note, set_switch};
use super::problem::{Body, Outcome, Problem, problem};
use super::takes::NoteView;
use crate::support::{Published, RunningParts};

const LONGEST_BREAK_SECONDS: f64 = 3600.0;

/// Asks for the operator's password until it gets that
#[utoipa::path(get, path = "/sign-in", responses((status = 204)))]
pub(super) async fn sign_in() -> StatusCode {
    StatusCode::NO_CONTENT
}

/// Record a group, whatever its flags say
#[utoipa::path(post, path = "/groups/{name}/record", params(("name" = String, Path)),
    responses((status = 204), (status = 404, body = Problem), (status = 409, body = Problem)))]
pub(super) async fn record(
    State(parts): State<Published<RunningParts>>,
    Path(name): Path<String>,
) -> Outcome<StatusCode> {
    set_switch(&parts.current(), &name, true)?;
    Ok(StatusCode::NO_CONTENT)
}

/// Leave a group to its flags again
#[utoipa::path(post, path = "/groups/{name}/stop", params(("name" = String, Path)),
    responses((status = 204), (status = 404, body = Problem), (status = 409, body = Problem)))]
pub(super) async fn stop(
    State(parts): State<Published<RunningParts>>,
    Path(name): Path<String>,
) -> Outcome<StatusCode> {
    set_switch(&parts.current(), &name, false)?;
    Ok(StatusCode::NO_CONTENT)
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
#[utoipa::path(
    post,
    path = "/groups/{name}/notes",
    params(("name" = String, Path)),
    request_body = NewNote,
    responses(
        (status = 201, body = NoteView),
        (status = 400, body = Problem),
        (status = 404, body = Problem),
        (status = 500, body = Problem),
    )
)]
pub(super) async fn note(
    State(library): State<TakeLibrary>,
    Path(name): Path<String>,
    Body(NewNote { text }): Body<NewNote>,
) -> Outcome<(StatusCode, Json<NoteView>)> {
    let note = announce_note(&library.parts.current(), &name, text)?;
    library.keep_note(note.clone()).await?;
    Ok((StatusCode::CREATED, Json(note.into())))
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
#[utoipa::path(
    post,
    path = "/inputs/{name}/splices",
    params(("name" = String, Path)),
    request_body = NewSplice,
    responses(
        (status = 201, body = SpliceView),
        (status = 400, body = Problem),
        (status = 404, body = Problem),
        (status = 409, body = Problem),
    )
)]
pub(super) async fn splice(
    State(parts): State<Published<RunningParts>>,
    Path(name): Path<String>,
    Body(wanted): Body<NewSplice>,
) -> Outcome<(StatusCode, Json<SpliceView>)> {
    let notice = break_time(wanted.notice)?;
    let duration = break_time(wanted.duration)?;
    let Some(live) = parts
        .current()
        .input(&name)
        .and_then(|input| input.live.clone())
    else {
        return Err(problem(
            StatusCode::NOT_FOUND,
            "no input of that name has a live output",
        ));
    };
    let answer = live
        .splice(notice, duration)
        .await
        .unwrap_or(Err("the live output has ended"));
    let splice = answer.map_err(|why| problem(StatusCode::CONFLICT, why))?;
    let view = SpliceView {
        id: splice.id,
        start: splice.start.as_secs_f64(),
        duration: splice.duration.as_secs_f64(),
    };
    Ok((StatusCode::CREATED, Json(view)))
}

fn break_time(seconds: f64) -> Outcome<Duration> {
    if !(0.0..=LONGEST_BREAK_SECONDS).contains(&seconds) {
        return Err(problem(
            StatusCode::BAD_REQUEST,
            format!("times are from 0 to {LONGEST_BREAK_SECONDS} seconds"),
        ));
    }
    Ok(Duration::from_secs_f64(seconds))
}
