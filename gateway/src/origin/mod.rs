//! The HTTP server: live DASH and HLS, the clock for players, the API, metrics and health.

mod access;
mod api;
mod channel;
mod live;
mod page;
mod push;
mod received;
mod server;

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result};
use axum::Router;
use axum::extract::State;
use axum::http::header::{
    ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE,
    CACHE_CONTROL, CONTENT_TYPE,
};
use axum::response::{Html, IntoResponse, Response};
use axum::routing::{get, post};
use tokio::net::TcpListener;

use crate::config::UsageError;
use crate::ingest::Ingest;
use crate::metrics::Metrics;
use crate::record::Set;
use crate::run::Gateway;
pub(crate) use channel::Channel;

const TEXT: &str = "text/plain; charset=utf-8";

pub(crate) struct Origin {
    pub url: String,
    ingest: Option<Arc<Ingest>>,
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
        let (config, address) = (&gateway.config, listener.local_addr()?);
        let http = &config.http;
        let tls = (!http.cert_file.as_os_str().is_empty())
            .then(|| crate::tls::acceptor(&http.cert_file, &http.key_file, &http.client_ca_file));
        let tls = tls.transpose().map_err(|cause| UsageError(format!("{cause:#}")))?;
        let rules = access::Rules::read(&config.access, address.ip().is_loopback()).map_err(UsageError)?;
        if rules.shuts_all_out() {
            tracing::warn!(
                "{address} is not loopback, so it needs passwords, and there are none; set access.operator or access.open"
            );
        }
        let (url, ingest) = (
            format!("{}://{address}/", if tls.is_some() { "https" } else { "http" }),
            Ingest::open(config, gateway.metrics.clone())?,
        );
        let origin = Arc::new(Origin { url, ingest, channels, sets, metrics: gateway.metrics.clone() });
        let ingest = || post(received::put).put(received::put).delete(received::put);
        let routes = Router::new()
            .route("/", get(async |State(origin): State<Arc<Origin>>| Html(page::render(&origin.channels))))
            .route("/live/{name}/{*path}", get(live::get).options(preflight))
            .route("/live/{name}/", get(push::websocket::upgrade))
            .route("/ingest/{name}", ingest())
            .route("/ingest/{name}/", ingest())
            .route("/ingest/{name}/{*path}", ingest())
            .route("/time", get(async || public(TEXT, "no-store", format!("{:.3}", jiff::Timestamp::now()))))
            .nest("/api/v1", api::routes())
            .route("/metrics", get(metrics))
            .route("/healthz", get("ok\n"))
            .layer(axum::middleware::from_fn_with_state(Arc::new(access::Guard::new(rules)), access::guard))
            .with_state(origin.clone());
        gateway.runtime.spawn(server::serve(listener, http.max_connections, tls, origin.clone(), routes));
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
