//! `/api/v1`: all that the operator's page does. The routes and their OpenAPI description are made
//! from the same code.

mod control;
mod input_settings;
mod library;
mod media;
mod operator;
mod problem;
mod settings;
mod status;
mod takes;

use std::sync::Arc;

use axum::extract::DefaultBodyLimit;
use axum::http::StatusCode;
use axum::routing::get;
use axum::{Json, Router};
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityRequirement, SecurityScheme};
use utoipa::openapi::{Info, OpenApi, Paths, RefOr};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::status::StatusReader;
use crate::config::ConfigEditor;
pub(super) use library::{StoredTake, TakeLibrary};
pub(super) use operator::{announce_note, set_switch};
pub(super) use problem::Outcome;
use settings::SettingsState;

const LARGEST_BODY: usize = 16 << 10;
const ABOUT: &str = "Any route may also answer 401, 403 or 429 in plain text, as \
                     docs/reference/access.md describes.";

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

pub(super) fn routes(status: StatusReader, library: TakeLibrary, editor: ConfigEditor) -> Router {
    let status = OpenApiRouter::new()
        .routes(routes!(status::status))
        .routes(routes!(status::events))
        .with_state(Arc::new(status));
    let control = OpenApiRouter::new()
        .routes(routes!(control::sign_in))
        .routes(routes!(control::record))
        .routes(routes!(control::stop))
        .routes(routes!(control::splice))
        .with_state(library.parts.clone());
    let settings = OpenApiRouter::new()
        .routes(routes!(settings::show))
        .routes(routes!(settings::put_input, settings::remove_input))
        .routes(routes!(
            settings::put_destination,
            settings::remove_destination
        ))
        .with_state(SettingsState {
            config: library.config.clone(),
            editor,
        });
    let takes = OpenApiRouter::new()
        .routes(routes!(control::note))
        .routes(routes!(takes::list))
        .routes(routes!(takes::shot_log))
        .routes(routes!(takes::circle))
        .routes(routes!(media::file))
        .routes(routes!(media::thumbnail))
        .routes(routes!(media::export))
        .routes(routes!(media::curves))
        .with_state(library);
    let all: OpenApiRouter = status.merge(control).merge(settings).merge(takes);
    let info = Info::builder()
        .title("mxfgw")
        .version("1")
        .description(Some(ABOUT))
        .build();
    let described = OpenApiRouter::with_openapi(OpenApi::new(info, Paths::new()));
    let (routes, mut description) = described.nest("/api/v1", all).split_for_parts();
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
