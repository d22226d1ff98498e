//! `/api/v1`: the operator's record switch.

use std::sync::Arc;

use axum::Router;
use axum::extract::{Path, State};
use axum::http::header::{HOST, ORIGIN};
use axum::http::{HeaderMap, StatusCode};
use axum::routing::post;
use tracing::info;

use super::Origin;

type Outcome = Result<StatusCode, (StatusCode, &'static str)>;

pub(super) fn routes() -> Router<Arc<Origin>> {
    Router::new()
        .route("/groups/{name}/record", post(async |origin, name, headers| switch(origin, name, &headers, true)))
        .route("/groups/{name}/stop", post(async |origin, name, headers| switch(origin, name, &headers, false)))
}

fn switch(
    State(origin): State<Arc<Origin>>,
    Path(name): Path<String>,
    headers: &HeaderMap,
    is_rolling: bool,
) -> Outcome {
    // Any web page can make a browser POST here, but the browser then says which page it was.
    let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
    if headers.contains_key(ORIGIN)
        && text(ORIGIN).and_then(|page| Some(page.split_once("://")?.1)).is_none_or(|page| Some(page) != text(HOST))
    {
        return Err((StatusCode::FORBIDDEN, "Requests from other sites are refused.\n"));
    }
    let set = origin.sets.get(&name).ok_or((StatusCode::NOT_FOUND, "There is no such group.\n"))?;
    set.set_rolling(is_rolling).map_err(|why| (StatusCode::CONFLICT, why))?;
    info!("group {name}: the operator says {}", if is_rolling { "record" } else { "stop" });
    Ok(StatusCode::NO_CONTENT)
}
