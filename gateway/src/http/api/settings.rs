//! Adds, changes and removes inputs and destinations, in the running gateway and in its config
//! file.

use std::collections::BTreeMap;

use axum::Json;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use mxf_cloud::{INPUT_PLACEHOLDER, PushSettings, is_name};
use serde::{Deserialize, Serialize};
use url::{Position, Url};
use utoipa::ToSchema;

use super::input_settings::{InputSettings, serde_name};
use super::problem::{Body, Outcome, Problem, problem};
use crate::config::{Config, ConfigEditor, Edit, trim};
use crate::support::Published;

/// What stands for a URL's password and query, either of which may be a secret.
const HIDDEN: &str = "…";
const NAME_RULE: &str = "a name is 1 to 64 letters, digits, - or _";

#[derive(Clone)]
pub(super) struct SettingsState {
    pub config: Published<Config>,
    pub editor: ConfigEditor,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct DestinationSettings {
    /// It is shown without any password or query. Sent back so, it stays as it is.
    url: String,
    /// `cmaf`, `cmaf-mpd`, `cmaf-legacy`, `dash-hls` or `akamai`; empty for the first.
    #[serde(default)]
    profile: String,
    /// `basic`, `digest` or `bearer`; empty for the first.
    #[serde(default)]
    auth: String,
    #[serde(default)]
    user: String,
    /// Never shown. Left out, it stays as it is, unless the URL's host changes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(write_only)]
    password: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Settings {
    /// Whether changes are saved, or last only until the gateway stops.
    has_file: bool,
    inputs: BTreeMap<String, InputSettings>,
    destinations: BTreeMap<String, DestinationSettings>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct Applied {
    /// The inputs that are in a take, and change when it has ended.
    waiting: Vec<String>,
}

fn shown_url(url: &str) -> String {
    let Ok(url) = Url::parse(url) else {
        return HIDDEN.into();
    };
    let user = match url.password() {
        Some(_) => format!("{HIDDEN}@"),
        None => String::new(),
    };
    let query = match url.query() {
        Some(_) => format!("?{HIDDEN}"),
        None => String::new(),
    };
    let middle =
        url[Position::BeforeHost..Position::AfterPath].replace("%7Binput%7D", INPUT_PLACEHOLDER);
    format!("{}://{user}{middle}{query}", url.scheme())
}

/// The inputs and the destinations, by name
#[utoipa::path(get, path = "/settings", responses((status = 200, body = Settings)))]
pub(super) async fn show(State(state): State<SettingsState>) -> Json<Settings> {
    let config = state.config.current();
    let mut inputs = BTreeMap::new();
    for input in &config.inputs {
        inputs.insert(input.name.clone(), InputSettings::of(input));
    }
    let mut destinations = BTreeMap::new();
    for push in PushSettings::with_names(&config.destinations) {
        let shown = DestinationSettings {
            url: shown_url(&push.url),
            profile: serde_name(push.profile),
            auth: serde_name(push.auth),
            user: push.user,
            password: None,
        };
        destinations.insert(push.name, shown);
    }
    Json(Settings {
        has_file: state.editor.has_file,
        inputs,
        destinations,
    })
}

/// This goes by the running config. The file is checked too, when the change is made to it.
fn refuse_command(state: &SettingsState, name: &str) -> Outcome<()> {
    let config = state.config.current();
    Ok(config.refuse_command(name).map_err(anyhow::Error::from)?)
}

async fn change(state: &SettingsState, mut edit: Edit) -> Outcome<Json<Applied>> {
    edit.name = trim(&edit.name).into();
    for (_, value) in edit.fields.iter_mut().flatten() {
        if let Some(text) = value.as_str() {
            *value = trim(text).into();
        }
    }
    if !is_name(&edit.name) {
        return Err(problem(StatusCode::BAD_REQUEST, NAME_RULE));
    }
    if edit.list == "input" {
        refuse_command(state, &edit.name)?;
    }
    let Some(applied) = state.editor.apply(edit).await else {
        return Err(problem(
            StatusCode::CONFLICT,
            "this gateway is ending, or only reads files",
        ));
    };
    let waiting = applied?;
    Ok(Json(Applied { waiting }))
}

/// Add or change an input
#[utoipa::path(
    put,
    path = "/settings/inputs/{name}",
    params(("name" = String, Path)),
    request_body = InputSettings,
    responses(
        (status = 200, body = Applied),
        (status = 400, body = Problem),
        (status = 409, body = Problem),
        (status = 500, body = Problem),
    )
)]
pub(super) async fn put_input(
    State(state): State<SettingsState>,
    Path(name): Path<String>,
    Body(wanted): Body<InputSettings>,
) -> Outcome<Json<Applied>> {
    let name = trim(&name).to_owned();
    if !is_name(&name) {
        return Err(problem(
            StatusCode::BAD_REQUEST,
            format!("{NAME_RULE}; what people are to read goes in `label`"),
        ));
    }
    let config = state.config.current();
    let former = config.inputs.iter().find(|input| input.name == name);
    let fields = wanted.changes(former)?;
    let edit = Edit {
        list: "input",
        name,
        fields: Some(fields),
        password: None,
    };
    change(&state, edit).await
}

/// Remove an input
#[utoipa::path(
    delete,
    path = "/settings/inputs/{name}",
    params(("name" = String, Path)),
    responses(
        (status = 200, body = Applied),
        (status = 400, body = Problem),
        (status = 409, body = Problem),
        (status = 500, body = Problem),
    )
)]
pub(super) async fn remove_input(
    State(state): State<SettingsState>,
    Path(name): Path<String>,
) -> Outcome<Json<Applied>> {
    let edit = Edit {
        list: "input",
        name,
        fields: None,
        password: None,
    };
    change(&state, edit).await
}

/// Add or change a destination
///
/// Its other keys in the config stay as they are.
#[utoipa::path(
    put,
    path = "/settings/destinations/{name}",
    params(("name" = String, Path)),
    request_body = DestinationSettings,
    responses(
        (status = 200, body = Applied),
        (status = 400, body = Problem),
        (status = 409, body = Problem),
        (status = 500, body = Problem),
    )
)]
pub(super) async fn put_destination(
    State(state): State<SettingsState>,
    Path(name): Path<String>,
    Body(wanted): Body<DestinationSettings>,
) -> Outcome<Json<Applied>> {
    let destinations = PushSettings::with_names(&state.config.current().destinations);
    let former = destinations
        .into_iter()
        .find(|former| former.name == trim(&name))
        .map(|former| former.url);
    let url = match &former {
        Some(former) if shown_url(former) == trim(&wanted.url) => former.clone(),
        _ => wanted.url,
    };
    if url.contains(HIDDEN) {
        return Err(problem(
            StatusCode::BAD_REQUEST,
            format!("write the URL out in full, without {HIDDEN}"),
        ));
    }
    let host = |url: &str| Url::parse(url).ok().map(|url| url.origin());
    // A secret must not be sent to a host that it was not given for.
    let is_moved = former.is_some_and(|former| host(&former) != host(&url));
    let mut fields = vec![
        ("url", url.into()),
        ("profile", wanted.profile.into()),
        ("auth", wanted.auth.into()),
        ("user", wanted.user.into()),
    ];
    if is_moved || wanted.password.is_some() {
        fields.push(("secret", "".into()));
    }
    let edit = Edit {
        list: "push",
        name,
        fields: Some(fields),
        password: wanted.password.filter(|password| !password.is_empty()),
    };
    change(&state, edit).await
}

/// Remove a destination
#[utoipa::path(
    delete,
    path = "/settings/destinations/{name}",
    params(("name" = String, Path)),
    responses(
        (status = 200, body = Applied),
        (status = 400, body = Problem),
        (status = 409, body = Problem),
        (status = 500, body = Problem),
    )
)]
pub(super) async fn remove_destination(
    State(state): State<SettingsState>,
    Path(name): Path<String>,
) -> Outcome<Json<Applied>> {
    let edit = Edit {
        list: "push",
        name,
        fields: None,
        password: None,
    };
    change(&state, edit).await
}
