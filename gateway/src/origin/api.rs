//! `/api/v1`: the operator's record switch, notes and splices.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::post;
use axum::{Json, Router};
use mxf_transcoder::{Cue, Topic};
use serde::Deserialize;
use serde_json::{Value, json};
use tracing::info;

use super::Origin;
use crate::live::Message;
use crate::record::Set;

type Outcome<T> = Result<T, (StatusCode, &'static str)>;

pub(super) fn is_for_operators(_path: &str) -> bool {
    false
}

pub(super) fn routes() -> Router<Arc<Origin>> {
    Router::new()
        .route("/groups/{name}/record", post(async |origin, name| switch(origin, name, true)))
        .route("/groups/{name}/stop", post(async |origin, name| switch(origin, name, false)))
        .route("/groups/{name}/notes", post(note))
        .route("/inputs/{name}/splices", post(splice))
}

fn group<'a>(origin: &'a Origin, name: &str) -> Outcome<&'a Arc<Set>> {
    origin.sets.get(name).ok_or((StatusCode::NOT_FOUND, "There is no such group.\n"))
}

fn switch(State(origin): State<Arc<Origin>>, Path(name): Path<String>, is_rolling: bool) -> Outcome<StatusCode> {
    group(&origin, &name)?.set_rolling(is_rolling).map_err(|why| (StatusCode::CONFLICT, why))?;
    info!("group {name}: the operator says {}", if is_rolling { "record" } else { "stop" });
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize)]
struct Note {
    text: String,
}

async fn note(
    State(origin): State<Arc<Origin>>,
    Path(name): Path<String>,
    Json(Note { text }): Json<Note>,
) -> Outcome<StatusCode> {
    group(&origin, &name)?.tell_all(&Message::Cue(Cue { at: None, topic: Topic::Note, source: String::new(), text }));
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize)]
struct Break {
    duration: f64,
    #[serde(default)]
    notice: f64,
}

async fn splice(
    State(origin): State<Arc<Origin>>,
    Path(name): Path<String>,
    Json(wanted): Json<Break>,
) -> Outcome<Json<Value>> {
    let seconds = |seconds: f64| (0.0..=3600.0).contains(&seconds).then(|| Duration::from_secs_f64(seconds));
    let times = seconds(wanted.notice)
        .zip(seconds(wanted.duration))
        .ok_or((StatusCode::BAD_REQUEST, "Times are from 0 to 3600 s.\n"))?;
    let (reply, mut replies) = tokio::sync::mpsc::channel(1);
    origin.sets.values().for_each(|set| set.tell(&name, Message::Splice(times, reply.clone())));
    drop(reply);
    let splice = replies
        .recv()
        .await
        .ok_or((StatusCode::NOT_FOUND, "No input of that name has a live output.\n"))?
        .map_err(|why| (StatusCode::CONFLICT, why))?;
    Ok(Json(json!({ "id": splice.id, "start": splice.start.as_secs_f64(), "duration": splice.duration.as_secs_f64() })))
}
