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

use crate::origin::{IsOperator, Origin};
use crate::status::Status;

const STATUS_EVERY: Duration = Duration::from_millis(250);

fn now(origin: &Origin, IsOperator(is_operator): IsOperator) -> Status {
    Status::of(
        &origin.gateway,
        origin
            .ingest
            .iter()
            .flat_map(|ingest| ingest.names())
            .collect(),
        is_operator,
    )
}

/// Inputs, groups, disks, destinations and alarms
#[utoipa::path(get, path = "/status", responses((status = 200, body = Status)))]
pub(super) async fn status(
    State(origin): State<Arc<Origin>>,
    Extension(role): Extension<IsOperator>,
) -> Json<Status> {
    Json(now(&origin, role))
}

/// Server-sent events
///
/// `status` comes four times a second, with what `/status` gives. `take` comes when a recording has been closed, with what
/// the webhook gets.
#[utoipa::path(get, path = "/events", responses((status = 200, body = String, content_type = "text/event-stream")))]
pub(super) async fn events(
    State(origin): State<Arc<Origin>>,
    Extension(role): Extension<IsOperator>,
) -> Sse<impl Stream<Item = Result<Event, Infallible>>> {
    let (news, mut ticks) = (
        origin.gateway.news.listeners.subscribe(),
        tokio::time::interval(STATUS_EVERY),
    );
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    Sse::new(stream::unfold(
        (origin, news, ticks),
        move |(origin, mut news, mut ticks)| async move {
            let event = tokio::select! {
                _ = ticks.tick() => Event::default().event("status").json_data(now(&origin, role)),
                Ok(take) = news.recv() => Event::default().event("take").json_data(take),
            };
            Some((Ok(event.ok()?), (origin, news, ticks)))
        },
    ))
}
