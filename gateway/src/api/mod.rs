//! `/api/v1`: all that the operator's page does. The routes and their OpenAPI description are made from the same code.

mod control;
mod media;
mod settings;
mod status;
mod takes;

use std::sync::Arc;

use axum::extract::rejection::JsonRejection;
use axum::extract::{DefaultBodyLimit, FromRequest};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Json, Router};
use serde::Serialize;
use utoipa::ToSchema;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityRequirement, SecurityScheme};
use utoipa::openapi::{Info, OpenApi, Paths, RefOr};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::config::UsageError;
use crate::origin::Origin;

/// A browser asks for a password only at a 401, which this route gives to a viewer too.
pub(crate) const SIGN_IN: &str = "/api/v1/sign-in";
const LARGEST_BODY: usize = 16 << 10;
const ABOUT: &str =
    "Any route may also answer 401, 403 or 429 in plain text, as docs/access.md describes.";

/// Why a request was not carried out.
#[derive(Serialize, ToSchema)]
struct Problem {
    #[serde(skip)]
    status: StatusCode,
    error: String,
}

type Outcome<T> = Result<T, Problem>;

fn problem(status: StatusCode, error: impl Into<String>) -> Problem {
    Problem {
        status,
        error: error.into(),
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        (self.status, Json(self)).into_response()
    }
}

impl From<anyhow::Error> for Problem {
    fn from(error: anyhow::Error) -> Problem {
        problem(
            if error.is::<UsageError>() {
                StatusCode::BAD_REQUEST
            } else {
                StatusCode::INTERNAL_SERVER_ERROR
            },
            format!("{error:#}"),
        )
    }
}

/// A JSON body, refused in our own form.
struct Body<T>(T);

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
async fn on_disk<T: Send + 'static>(
    work: impl FnOnce() -> anyhow::Result<T> + Send + 'static,
) -> Outcome<T> {
    Ok(tokio::task::spawn_blocking(work)
        .await
        .map_err(anyhow::Error::from)
        .flatten()?)
}

/// Whether even reading `path` is more than a viewer may do.
pub(crate) fn is_for_operators(path: &str) -> bool {
    path == SIGN_IN
        || path.starts_with("/api/v1/settings")
        || (path.starts_with("/api/v1/takes/") && path.ends_with("/file"))
}

/// OpenAPI requires a description of each response.
fn describe_statuses(description: &mut OpenApi) {
    let items = description.paths.paths.values_mut();
    let operations = items
        .flat_map(|item| {
            [
                &mut item.get,
                &mut item.put,
                &mut item.post,
                &mut item.delete,
            ]
        })
        .flatten();
    for (status, response) in operations.flat_map(|operation| &mut operation.responses.responses) {
        if let (RefOr::T(response), Ok(status)) = (response, status.parse::<StatusCode>()) {
            response.description = status.canonical_reason().unwrap_or_default().into();
        }
    }
}

pub(crate) fn routes() -> Router<Arc<Origin>> {
    let about = OpenApi::new(
        Info::builder()
            .title("mxfgw")
            .version("1")
            .description(Some(ABOUT))
            .build(),
        Paths::new(),
    );
    let own = OpenApiRouter::new()
        .routes(routes!(status::status))
        .routes(routes!(status::events))
        .routes(routes!(control::sign_in))
        .routes(routes!(control::record))
        .routes(routes!(control::stop))
        .routes(routes!(control::note))
        .routes(routes!(control::splice))
        .routes(routes!(takes::list))
        .routes(routes!(takes::shot_log))
        .routes(routes!(takes::circle))
        .routes(routes!(media::file))
        .routes(routes!(media::thumbnail))
        .routes(routes!(media::export))
        .routes(routes!(media::curves))
        .routes(routes!(settings::show))
        .routes(routes!(settings::put_input, settings::remove_input))
        .routes(routes!(
            settings::put_destination,
            settings::remove_destination
        ));
    let (routes, mut description) = OpenApiRouter::with_openapi(about)
        .nest("/api/v1", own)
        .split_for_parts();
    describe_statuses(&mut description);
    let schemes = [
        ("basic", HttpAuthScheme::Basic),
        ("bearer", HttpAuthScheme::Bearer),
    ];
    description.security = Some(
        schemes
            .iter()
            .map(|(name, _)| SecurityRequirement::new(*name, [""; 0]))
            .collect(),
    );
    let schemes = schemes.map(|(name, scheme)| (name, SecurityScheme::Http(Http::new(scheme))));
    description
        .components
        .get_or_insert_default()
        .add_security_schemes_from_iter(schemes);
    routes
        .route("/api/v1/openapi.json", get(Json(description)))
        .layer(DefaultBodyLimit::max(LARGEST_BODY))
}
