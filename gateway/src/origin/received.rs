//! The routes of the receiving entity: `/ingest/NAME/…`, and what it holds at `/live/NAME/…`.

use std::collections::HashMap;
use std::path::Path as FilePath;
use std::sync::Arc;
use std::time::SystemTime;

use axum::body::Body;
use axum::extract::{Path, Request, State};
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use tower_http::services::ServeFile;

use super::live::{ALWAYS_FRESH, FIXED, time_url};
use super::{Origin, TEXT, public};
use crate::ingest::{Place, Refusal};

pub(super) async fn put(
    State(origin): State<Arc<Origin>>,
    Path(parts): Path<HashMap<String, String>>,
    request: Request,
) -> (StatusCode, String) {
    let [name, path] = ["name", "path"].map(|part| parts.get(part).map_or("", String::as_str));
    let outcome = match &origin.ingest {
        None => Err(Refusal(
            StatusCode::NOT_FOUND,
            "ingest.enabled is off".into(),
        )),
        Some(_) if origin.channel(name).is_some() => Err(Refusal(
            StatusCode::FORBIDDEN,
            "an input has that name".into(),
        )),
        Some(ingest) => ingest.take(name, path, request).await,
    };
    outcome.map_or_else(
        |Refusal(status, cause)| (status, cause + "\n"),
        |()| (StatusCode::OK, String::new()),
    )
}

/// With ranges and conditions as `headers` ask; `None` if there is no such file.
pub(crate) async fn serve_file(path: &FilePath, headers: &HeaderMap) -> Option<Response> {
    let mut request = Request::new(());
    *request.headers_mut() = headers.clone();
    let is_file = tokio::fs::metadata(path)
        .await
        .is_ok_and(|own| own.is_file());
    Some(
        ServeFile::new(path)
            .try_call(request)
            .await
            .ok()
            .filter(|_| is_file)?
            .map(Body::new),
    )
}

/// The sender's own file, or else a manifest of ours; `None` if `name` is no publishing point.
pub(super) async fn get(
    origin: &Origin,
    name: &str,
    path: &str,
    headers: &HeaderMap,
) -> Option<Response> {
    let point = origin.ingest.as_ref()?.point(name)?;
    let found = async {
        let place = Place::parse(path)?;
        let ((media_type, _), (stored, is_fixed)) =
            (place.kind()?, point.lock().await.locate(&place));
        match serve_file(&stored, headers).await {
            Some(response) => Some(public(
                media_type,
                if is_fixed { FIXED } else { ALWAYS_FRESH },
                response,
            )),
            None => {
                let text = point.lock().await.presentation.manifest(
                    path,
                    SystemTime::now(),
                    time_url(headers).as_deref(),
                );
                Some(public(media_type, ALWAYS_FRESH, text?))
            }
        }
    };
    Some(found.await.unwrap_or_else(|| {
        public(
            TEXT,
            ALWAYS_FRESH,
            (StatusCode::NOT_FOUND, "No such file has been received.\n"),
        )
    }))
}
