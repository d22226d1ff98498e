//! The HTTP server: live DASH and HLS, the clock for players, the API, metrics and health.

mod api;
mod channel;
mod live;
mod page;
mod push;
mod server;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result};
use axum::Router;
use axum::extract::State;
use axum::http::header::{
    ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE,
    CACHE_CONTROL, CONTENT_TYPE,
};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::get;
use tokio::net::TcpListener;

use crate::metrics::Metrics;
use crate::record::Set;
use crate::run::Gateway;
pub(crate) use channel::Channel;

const TEXT: &str = "text/plain; charset=utf-8";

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
            .route("/live/{name}/{*path}", get(live::get).options(preflight))
            .route("/live/{name}/", get(push::websocket::upgrade))
            .route("/time", get(async || public(TEXT, "no-store", format!("{:.3}", jiff::Timestamp::now()))))
            .nest("/api/v1", api::routes())
            .route("/metrics", get(metrics))
            .route("/healthz", get("ok\n"))
            .with_state(origin.clone());
        gateway.runtime.spawn(server::serve(listener, gateway.config.http.max_connections, origin.clone(), routes));
        Ok(origin)
    }

    pub(crate) fn channel(&self, name: &str) -> Option<Arc<Channel>> {
        self.channels.get(name).cloned()
    }
}

/// A response that a player on any page may read.
fn public(media_type: &'static str, caching: &'static str, body: impl IntoResponse) -> Response {
    let sharing = [(ACCESS_CONTROL_ALLOW_ORIGIN, "*"), (ACCESS_CONTROL_EXPOSE_HEADERS, "Content-Range, Date, Age")];
    ([(CONTENT_TYPE, media_type), (CACHE_CONTROL, caching)], sharing, body).into_response()
}

async fn preflight() -> Response {
    public(
        TEXT,
        "public, max-age=86400",
        [(ACCESS_CONTROL_ALLOW_HEADERS, "*, Authorization"), (ACCESS_CONTROL_MAX_AGE, "86400")],
    )
}

async fn metrics(State(origin): State<Arc<Origin>>) -> Response {
    let text = tokio::task::spawn_blocking(move || origin.metrics.text()).await.unwrap_or_default();
    ([(CONTENT_TYPE, prometheus::TEXT_FORMAT)], text).into_response()
}
