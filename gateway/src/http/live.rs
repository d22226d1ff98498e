//! `/live/NAME/…`: manifests, headers, segments and parts.

use axum::body::Body;
use axum::extract::{Path, RawQuery, State};
use axum::http::header::{CONTENT_RANGE, RANGE};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use bytes::BytesMut;
use futures_util::TryStreamExt;
use mxf_transcoder::Reload;

use super::presentations::Presentations;
use super::received;
use super::response::{ALWAYS_FRESH, FIXED, TEXT, for_player, time_url};
use crate::support::{Content, SegmentStore};

/// The answer to a blocking reload is good for all who ask the same.
const BLOCKED: &str = "public, max-age=6";

type Refusal = (StatusCode, &'static str);

const STALLED: Refusal = (StatusCode::SERVICE_UNAVAILABLE, "The input has stalled.\n");

pub(super) async fn get(
    State(presentations): State<Presentations>,
    Path((name, path)): Path<(String, String)>,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
) -> Response {
    if presentations.segments_of(&name).is_none()
        && let Some(ingest) = &presentations.ingest
        && ingest.has_point(&name)
    {
        return received::get(ingest, &name, &path, &headers).await;
    }
    match live_file(&presentations, &name, &path, query, &headers).await {
        Ok(response) => response,
        Err(refusal) => for_player(TEXT, ALWAYS_FRESH, refusal),
    }
}

async fn live_file(
    presentations: &Presentations,
    name: &str,
    path: &str,
    query: Option<String>,
    headers: &HeaderMap,
) -> Result<Response, Refusal> {
    let segments = presentations
        .segments_of(name)
        .ok_or((StatusCode::NOT_FOUND, "There is no such input.\n"))?;
    let is_blocking = match (path.strip_suffix(".m3u8"), query) {
        (Some(track), Some(query)) => block(&segments, track, &query).await?,
        _ => false,
    };
    let Some(found) = segments.get(path, time_url(headers).as_deref()).await else {
        let why = if segments.is_playable() {
            "There is no such file, or it has left the live window.\n"
        } else {
            "This input has no live output yet.\n"
        };
        return Err((StatusCode::NOT_FOUND, why));
    };
    let range = headers
        .get(RANGE)
        .and_then(|range| byte_range(range.to_str().ok()?));
    let body = match (found.content, range) {
        (content, Some(range)) if found.is_fixed => part_of(content, range).await?,
        (Content::Whole(bytes), _) => Body::from(bytes).into_response(),
        (Content::Growing(chunks), _) => Body::from_stream(chunks).into_response(),
    };
    let caching = if found.is_fixed {
        FIXED
    } else if is_blocking {
        BLOCKED
    } else {
        ALWAYS_FRESH
    };
    Ok(for_player(found.media_type, caching, body))
}

/// `bytes=FIRST-LAST` or `bytes=FIRST-`. Any other is answered with the whole, as RFC 9110 allows.
fn byte_range(header: &str) -> Option<(usize, usize)> {
    let (first, last) = header.strip_prefix("bytes=")?.split_once('-')?;
    let first = first.parse().ok()?;
    let last = if last.is_empty() {
        usize::MAX
    } else {
        last.parse().ok()?
    };
    let is_everything = first == 0 && last == usize::MAX;
    if first > last || is_everything {
        return None;
    }
    Some((first, last))
}

async fn part_of(content: Content, (first, last): (usize, usize)) -> Result<Response, Refusal> {
    let (bytes, total_length) = match content {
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
    if first >= bytes.len() {
        return Err((
            StatusCode::RANGE_NOT_SATISFIABLE,
            "The file is shorter than that.\n",
        ));
    }
    let last = last.min(bytes.len() - 1);
    let range = [(
        CONTENT_RANGE,
        format!("bytes {first}-{last}/{total_length}"),
    )];
    Ok((
        StatusCode::PARTIAL_CONTENT,
        range,
        bytes.slice(first..=last),
    )
        .into_response())
}

/// Holds a request until the playlist has the segment or the part that it asks for, and says
/// whether it asks for one.
async fn block(segments: &SegmentStore, track: &str, query: &str) -> Result<bool, Refusal> {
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
        (Some(segment), part) => match segments.reload(track, segment, part).await {
            Some(Reload::TooFar) => Err((
                StatusCode::BAD_REQUEST,
                "That is too far ahead of the playlist.\n",
            )),
            Some(_) => Ok(true),
            None => Err(STALLED),
        },
    }
}
