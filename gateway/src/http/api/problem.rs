//! How the API answers a request that it does not carry out.

use axum::Json;
use axum::extract::FromRequest;
use axum::extract::rejection::JsonRejection;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use utoipa::ToSchema;

use crate::config::UsageError;

/// Why a request was not carried out.
#[derive(Serialize, ToSchema)]
pub(in crate::http) struct Problem {
    #[serde(skip)]
    status: StatusCode,
    error: String,
}

pub(in crate::http) type Outcome<T> = Result<T, Problem>;

pub(super) fn problem(status: StatusCode, error: impl Into<String>) -> Problem {
    Problem {
        status,
        error: error.into(),
    }
}

impl std::fmt::Display for Problem {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.error)
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        (self.status, Json(self)).into_response()
    }
}

impl From<anyhow::Error> for Problem {
    fn from(error: anyhow::Error) -> Problem {
        let status = if error.is::<UsageError>() {
            StatusCode::BAD_REQUEST
        } else {
            StatusCode::INTERNAL_SERVER_ERROR
        };
        problem(status, format!("{error:#}"))
    }
}

/// A JSON body, refused in our own form.
pub(super) struct Body<T>(pub T);

impl<T, S: Send + Sync> FromRequest<S> for Body<T>
where
    Json<T>: FromRequest<S, Rejection = JsonRejection>,
{
    type Rejection = Problem;

    async fn from_request(request: axum::extract::Request, state: &S) -> Outcome<Body<T>> {
        let read = Json::from_request(request, state).await;
        read.map(|Json(body)| Body(body))
            .map_err(|refusal| problem(StatusCode::BAD_REQUEST, refusal.body_text()))
    }
}

/// Disks can stall, so work on them is kept off the runtime.
pub(super) async fn on_disk<T: Send + 'static>(
    work: impl FnOnce() -> anyhow::Result<T> + Send + 'static,
) -> Outcome<T> {
    let joined = tokio::task::spawn_blocking(work).await;
    let outcome = joined.map_err(anyhow::Error::from)?;
    Ok(outcome?)
}
