//! How things stand: once, or as server-sent events.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::response::Sse;
use axum::response::sse::Event;
use axum::{Extension, Json};
use futures_util::{Stream, stream};
use tokio::time::MissedTickBehavior;

use crate::http::access::IsOperator;
use crate::http::status::{Status, StatusReader};

const STATUS_EVERY: Duration = Duration::from_millis(250);

/// Inputs, groups, disks, destinations and alarms
#[utoipa::path(get, path = "/status", responses((status = 200, body = Status)))]
pub(super) async fn status(
    State(reader): State<Arc<StatusReader>>,
    Extension(IsOperator(is_operator)): Extension<IsOperator>,
) -> Json<Status> {
    Json(reader.read(is_operator))
}

/// Server-sent events
///
/// `status` comes four times a second, with what `/status` gives. `take` comes when a recording
/// has been closed, with what the webhook gets.
#[utoipa::path(
    get,
    path = "/events",
    responses((status = 200, body = String, content_type = "text/event-stream"))
)]
pub(super) async fn events(
    State(reader): State<Arc<StatusReader>>,
    Extension(IsOperator(is_operator)): Extension<IsOperator>,
) -> Sse<impl Stream<Item = Result<Event, Infallible>>> {
    let takes = reader.events.subscribe();
    let mut ticks = tokio::time::interval(STATUS_EVERY);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    Sse::new(stream::unfold(
        (reader, takes, ticks),
        move |(reader, mut takes, mut ticks)| async move {
            let event = tokio::select! {
                _ = ticks.tick() => {
                    let status = reader.read(is_operator);
                    Event::default().event("status").json_data(status)
                }
                Ok(take) = takes.recv() => Event::default().event("take").json_data(take),
            };
            Some((Ok(event.ok()?), (reader, takes, ticks)))
        },
    ))
}
