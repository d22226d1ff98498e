//! The routes of the ingest receiver: `/ingest/NAME/…`, and what it holds at `/live/NAME/…`.

use std::collections::HashMap;

use axum::extract::{Path, Request, State};
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use mxf_cloud::IngestReceiver;

use super::presentations::Presentations;
use super::response::{ALWAYS_FRESH, FIXED, TEXT, for_player, serve_file, time_url};

pub(super) async fn put(
    State(presentations): State<Presentations>,
    Path(parts): Path<HashMap<String, String>>,
    request: Request,
) -> (StatusCode, String) {
    let name = parts.get("name").map_or("", String::as_str);
    let path = parts.get("path").map_or("", String::as_str);
    let Some(ingest) = &presentations.ingest else {
        return (StatusCode::NOT_FOUND, "ingest.enabled is off\n".into());
    };
    if presentations.segments_of(name).is_some() {
        return (StatusCode::FORBIDDEN, "an input has that name\n".into());
    }
    match ingest.take(name, path, request).await {
        Ok(()) => (StatusCode::OK, String::new()),
        Err(refusal) => (refusal.status, refusal.cause + "\n"),
    }
}

/// The sender's own file at `path` of the publishing point `name`, or else a manifest of ours.
pub(super) async fn get(
    ingest: &IngestReceiver,
    name: &str,
    path: &str,
    headers: &HeaderMap,
) -> Response {
    if let Some(file) = ingest.locate(name, path).await {
        if let Some(response) = serve_file(&file.path, headers).await {
            let caching = if file.is_fixed { FIXED } else { ALWAYS_FRESH };
            return for_player(file.media_type, caching, response);
        }
        if let Some(manifest) = ingest
            .manifest(name, path, time_url(headers).as_deref())
            .await
        {
            return for_player(file.media_type, ALWAYS_FRESH, manifest);
        }
    }
    for_player(
        TEXT,
        ALWAYS_FRESH,
        (StatusCode::NOT_FOUND, "No such file has been received.\n"),
    )
}
