//! `/live/NAME/…`: manifests, headers, segments and parts.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Path, RawQuery, State};
use axum::http::header::{CONTENT_RANGE, HOST, RANGE};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use bytes::BytesMut;
use futures_util::TryStreamExt;
use mxf_transcoder::Reload;

use super::channel::{Channel, Content};
use super::{Origin, TEXT, public};

pub(super) const ALWAYS_FRESH: &str = "no-cache";
/// The answer to a blocking reload is good for all who ask the same.
const BLOCKED: &str = "public, max-age=6";
pub(super) const FIXED: &str = "public, max-age=86400, immutable";

type Refusal = (StatusCode, &'static str);

const STALLED: Refusal = (StatusCode::SERVICE_UNAVAILABLE, "The input has stalled.\n");

/// Players take a relative clock URL as relative to their page, so it must name this host as they reach it.
pub(super) fn time_url(headers: &HeaderMap) -> Option<String> {
    let host = Authority::try_from(headers.get(HOST)?.as_bytes()).ok()?;
    let is_secure = headers
        .get("x-forwarded-proto")
        .is_some_and(|scheme| scheme == "https");
    Some(format!(
        "{}://{host}/time",
        if is_secure { "https" } else { "http" }
    ))
}

pub(super) async fn get(
    State(origin): State<Arc<Origin>>,
    Path((name, path)): Path<(String, String)>,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
) -> Response {
    if origin.channel(&name).is_none()
        && let Some(response) = super::received::get(&origin, &name, &path, &headers).await
    {
        return response;
    }
    let answer = async {
        let channel = origin
            .channel(&name)
            .ok_or((StatusCode::NOT_FOUND, "There is no such input.\n"))?;
        let is_blocking = match (path.strip_suffix(".m3u8"), query) {
            (Some(track), Some(query)) => block(&channel, track, &query).await?,
            _ => false,
        };
        let found = channel
            .get(&path, time_url(&headers).as_deref())
            .await
            .ok_or_else(|| match channel.is_playable() {
                true => (
                    StatusCode::NOT_FOUND,
                    "There is no such file, or it has left the live window.\n",
                ),
                false => (
                    StatusCode::NOT_FOUND,
                    "This input has no live output yet.\n",
                ),
            })?;
        let range = headers
            .get(RANGE)
            .and_then(|range| byte_range(range.to_str().ok()?))
            .filter(|_| found.is_fixed);
        let body = match (found.content, range) {
            (content, Some(range)) => part_of(content, range).await?,
            (Content::Whole(bytes), None) => Body::from(bytes).into_response(),
            (Content::Growing(chunks), None) => Body::from_stream(chunks).into_response(),
        };
        let caching = match (found.is_fixed, is_blocking) {
            (true, _) => FIXED,
            (false, true) => BLOCKED,
            (false, false) => ALWAYS_FRESH,
        };
        Ok(public(found.media_type, caching, body))
    };
    answer
        .await
        .unwrap_or_else(|refusal: Refusal| public(TEXT, ALWAYS_FRESH, refusal))
}

/// `bytes=FIRST-LAST` or `bytes=FIRST-`. Any other is answered with the whole, as RFC 9110 allows.
fn byte_range(header: &str) -> Option<(usize, usize)> {
    let (first, last) = header.strip_prefix("bytes=")?.split_once('-')?;
    let range = (
        first.parse().ok()?,
        if last.is_empty() {
            usize::MAX
        } else {
            last.parse().ok()?
        },
    );
    Some(range).filter(|&(first, last)| first <= last && range != (0, usize::MAX))
}

async fn part_of(content: Content, (first, last): (usize, usize)) -> Result<Response, Refusal> {
    let (bytes, whole) = match content {
        Content::Whole(bytes) => (bytes.clone(), bytes.len().to_string()),
        Content::Growing(mut chunks) => {
            let mut bytes = BytesMut::new();
            while bytes.len() <= last
                && let Some(chunk) = chunks.try_next().await.map_err(|_| STALLED)?
            {
                bytes.extend_from_slice(&chunk);
            }
            (bytes.freeze(), "*".into())
        }
    };
    let last = bytes
        .len()
        .checked_sub(1)
        .map(|end| end.min(last))
        .filter(|&last| first <= last);
    let last = last.ok_or((
        StatusCode::RANGE_NOT_SATISFIABLE,
        "The file is shorter than that.\n",
    ))?;
    let range = [(CONTENT_RANGE, format!("bytes {first}-{last}/{whole}"))];
    Ok((
        StatusCode::PARTIAL_CONTENT,
        range,
        bytes.slice(first..=last),
    )
        .into_response())
}

/// Holds a request until the playlist has the segment or the part that it asks for, and says whether it asks for one.
async fn block(channel: &Channel, track: &str, query: &str) -> Result<bool, Refusal> {
    let number = |wanted| {
        let value = url::form_urlencoded::parse(query.as_bytes()).find(|(key, _)| key == wanted);
        let number = value.map(|(_, value)| value.parse()).transpose();
        number.map_err(|_| {
            (
                StatusCode::BAD_REQUEST,
                "_HLS_msn and _HLS_part take whole numbers.\n",
            )
        })
    };
    match (number("_HLS_msn")?, number("_HLS_part")?) {
        (None, None) => Ok(false),
        (None, Some(_)) => Err((StatusCode::BAD_REQUEST, "_HLS_part needs _HLS_msn.\n")),
        (Some(segment), part) => match channel.reload(track, segment, part).await {
            Some(Reload::TooFar) => Err((
                StatusCode::BAD_REQUEST,
                "That is too far ahead of the playlist.\n",
            )),
            Some(_) => Ok(true),
            None => Err(STALLED),
        },
    }
}
