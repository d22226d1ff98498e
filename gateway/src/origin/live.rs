//! `/live/NAME/…`: manifests, headers, segments and parts.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Path, RawQuery, State};
use axum::http::header::HOST;
use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use mxf_transcoder::Reload;

use super::channel::{Channel, Content};
use super::{Origin, TEXT, public};

const ALWAYS_FRESH: &str = "no-cache";
const FIXED: &str = "public, max-age=86400, immutable";

type Refusal = (StatusCode, &'static str);

/// Players take a relative clock URL as relative to their page, so it must name this host as they reach it.
pub(super) fn time_url(headers: &HeaderMap) -> Option<String> {
    let host = Authority::try_from(headers.get(HOST)?.as_bytes()).ok()?;
    let is_secure = headers.get("x-forwarded-proto").is_some_and(|scheme| scheme == "https");
    Some(format!("{}://{host}/time", if is_secure { "https" } else { "http" }))
}

pub(super) async fn get(
    State(origin): State<Arc<Origin>>,
    Path((name, path)): Path<(String, String)>,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
) -> Response {
    let answer = async {
        let channel = origin.channels.get(&name).ok_or((StatusCode::NOT_FOUND, "There is no such input.\n"))?;
        if let (Some(track), Some(query)) = (path.strip_suffix(".m3u8"), query) {
            block(channel, track, &query).await?;
        }
        let found =
            channel.get(&path, time_url(&headers).as_deref()).await.ok_or_else(|| match channel.is_playable() {
                true => (StatusCode::NOT_FOUND, "There is no such file, or it has left the live window.\n"),
                false => (StatusCode::NOT_FOUND, "This input has no live output yet.\n"),
            })?;
        let body = match found.content {
            Content::Whole(bytes) => Body::from(bytes),
            Content::Growing(chunks) => Body::from_stream(chunks),
        };
        Ok(public(found.media_type, if found.is_fixed { FIXED } else { ALWAYS_FRESH }, body))
    };
    answer.await.unwrap_or_else(|refusal: Refusal| public(TEXT, ALWAYS_FRESH, refusal))
}

/// Holds a request until the playlist has the segment or the part that it asks for.
async fn block(channel: &Channel, track: &str, query: &str) -> Result<(), Refusal> {
    let number = |wanted| {
        let value = url::form_urlencoded::parse(query.as_bytes()).find(|(key, _)| key == wanted);
        let number = value.map(|(_, value)| value.parse()).transpose();
        number.map_err(|_| (StatusCode::BAD_REQUEST, "_HLS_msn and _HLS_part take whole numbers.\n"))
    };
    match (number("_HLS_msn")?, number("_HLS_part")?) {
        (None, None) => Ok(()),
        (None, Some(_)) => Err((StatusCode::BAD_REQUEST, "_HLS_part needs _HLS_msn.\n")),
        (Some(segment), part) => match channel.reload(track, segment, part).await {
            Some(Reload::TooFar) => Err((StatusCode::BAD_REQUEST, "That is too far ahead of the playlist.\n")),
            Some(_) => Ok(()),
            None => Err((StatusCode::SERVICE_UNAVAILABLE, "The input has stalled.\n")),
        },
    }
}
