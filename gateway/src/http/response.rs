//! What the routes' answers have in common.

use std::path::Path;

use axum::body::Body;
use axum::extract::Request;
use axum::http::HeaderMap;
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE, HOST};
use axum::http::uri::Authority;
use axum::response::{IntoResponse, Response};
use tower_http::services::ServeFile;

pub(super) const TEXT: &str = "text/plain; charset=utf-8";
/// Values for `Cache-Control`.
pub(super) const ALWAYS_FRESH: &str = "no-cache";
pub(super) const FIXED: &str = "public, max-age=86400, immutable";

pub(super) fn for_player(
    media_type: &'static str,
    caching: &'static str,
    body: impl IntoResponse,
) -> Response {
    ([(CONTENT_TYPE, media_type), (CACHE_CONTROL, caching)], body).into_response()
}

/// Players take a relative clock URL as relative to their page, so it must name this host as they
/// reach it.
pub(super) fn time_url(headers: &HeaderMap) -> Option<String> {
    let host = Authority::try_from(headers.get(HOST)?.as_bytes()).ok()?;
    let is_secure = headers
        .get("x-forwarded-proto")
        .is_some_and(|scheme| scheme == "https");
    let scheme = if is_secure { "https" } else { "http" };
    Some(format!("{scheme}://{host}/time"))
}

/// With ranges and conditions as `headers` ask; `None` if there is no such file.
pub(super) async fn serve_file(path: &Path, headers: &HeaderMap) -> Option<Response> {
    if !tokio::fs::metadata(path).await.ok()?.is_file() {
        return None;
    }
    let mut request = Request::new(());
    *request.headers_mut() = headers.clone();
    let response = ServeFile::new(path).try_call(request).await.ok()?;
    Some(response.map(Body::new))
}
