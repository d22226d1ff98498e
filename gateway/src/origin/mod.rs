//! The HTTP server: live DASH and HLS, the clock for players, the API, metrics and health.

mod api;
mod channel;
mod page;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result};
use axum::Router;
use axum::extract::{Path, State};
use axum::http::header::{ACCESS_CONTROL_ALLOW_ORIGIN, CACHE_CONTROL, CONTENT_TYPE, HOST};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use axum::serve::ListenerExt;
use tokio::net::TcpListener;

use crate::metrics::Metrics;
use crate::record::Set;
use crate::run::Gateway;
pub(crate) use channel::Channel;

const TEXT: &str = "text/plain; charset=utf-8";
const ALWAYS_FRESH: &str = "no-cache";
const FIXED: &str = "public, max-age=86400, immutable";

pub(crate) struct Origin {
    pub address: SocketAddr,
    channels: BTreeMap<String, Arc<Channel>>,
    sets: BTreeMap<String, Arc<Set>>,
    metrics: Arc<Metrics>,
}

/// `None` if no port is to be opened.
pub(crate) fn listen(gateway: &Gateway) -> Result<Option<TcpListener>> {
    let address = &gateway.config.http.listen;
    let listener = (!address.is_empty()).then(|| gateway.runtime.block_on(TcpListener::bind(address)));
    listener.transpose().with_context(|| format!("cannot listen on {address}"))
}

impl Origin {
    pub(crate) fn start<'a>(
        gateway: &Gateway,
        listener: TcpListener,
        inputs: impl Iterator<Item = &'a str>,
        sets: BTreeMap<String, Arc<Set>>,
    ) -> Result<Arc<Origin>> {
        let channels =
            inputs.map(|name| (name.to_owned(), Arc::new(Channel::new(gateway.config.live.window)))).collect();
        let origin =
            Arc::new(Origin { address: listener.local_addr()?, channels, sets, metrics: gateway.metrics.clone() });
        let routes = Router::new()
            .route("/", get(async |State(origin): State<Arc<Origin>>| Html(page::render(&origin.channels))))
            .route("/live/{name}/{*path}", get(live))
            .route("/time", get(async || public(TEXT, "no-store", format!("{:.3}", jiff::Timestamp::now()))))
            .nest("/api/v1", api::routes())
            .route("/metrics", get(metrics))
            .route("/healthz", get("ok\n"))
            .with_state(origin.clone());
        let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
        gateway.runtime.spawn(axum::serve(listener, routes).into_future());
        Ok(origin)
    }

    pub(crate) fn channel(&self, name: &str) -> Option<Arc<Channel>> {
        self.channels.get(name).cloned()
    }
}

/// A response that a player on any page may read.
fn public(media_type: &'static str, caching: &'static str, body: impl IntoResponse) -> Response {
    ([(CONTENT_TYPE, media_type), (CACHE_CONTROL, caching), (ACCESS_CONTROL_ALLOW_ORIGIN, "*")], body).into_response()
}

async fn live(
    State(origin): State<Arc<Origin>>,
    Path((name, path)): Path<(String, String)>,
    headers: HeaderMap,
) -> Response {
    // Players take a relative clock URL as relative to their page, so it must name this host as they reach it.
    let host = headers.get(HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    let scheme =
        if headers.get("x-forwarded-proto").is_some_and(|scheme| scheme == "https") { "https" } else { "http" };
    let time_url = host.map(|host| format!("{scheme}://{host}/time"));
    let missing = |why| public(TEXT, ALWAYS_FRESH, (StatusCode::NOT_FOUND, why));
    let Some(channel) = origin.channels.get(&name) else { return missing("There is no such input.\n") };
    match channel.get(&path, time_url.as_deref()) {
        Some(found) => public(found.media_type, if found.is_fixed { FIXED } else { ALWAYS_FRESH }, found.body),
        None if channel.is_playable() => missing("There is no such file, or it has left the live window.\n"),
        None => missing("This input has no live output yet.\n"),
    }
}

async fn metrics(State(origin): State<Arc<Origin>>) -> Response {
    let text = tokio::task::spawn_blocking(move || origin.metrics.text()).await.unwrap_or_default();
    ([(CONTENT_TYPE, prometheus::TEXT_FORMAT)], text).into_response()
}
