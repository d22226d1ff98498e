//! The HTTP server: live DASH and HLS, the receiving entity, the page, the API, the clock for players, metrics and health.

mod access;
mod channel;
mod cors;
mod live;
mod page;
mod push;
mod received;
mod server;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use axum::Router;
use axum::extract::State;
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio_rustls::TlsAcceptor;
use tracing::warn;

use crate::config::{Config, UsageError};
use crate::ingest::Ingest;
use crate::run::{Gateway, Request};
pub(crate) use access::{Guard, IsOperator, Rules};
pub(crate) use channel::Channel;
pub(crate) use received::serve_file;

const TEXT: &str = "text/plain; charset=utf-8";
/// A stalled drive must not fail a scrape.
const DISKS_ANSWER_WITHIN: Duration = Duration::from_millis(500);

/// What the routes share.
pub(crate) struct Origin {
    pub gateway: Gateway,
    pub ingest: Option<Arc<Ingest>>,
    pub edits: mpsc::Sender<Request>,
    pub has_config_file: bool,
}

impl Origin {
    fn channel(&self, name: &str) -> Option<Arc<Channel>> {
        self.gateway.roster.now().member(name)?.channel.clone()
    }
}

/// A port that is open, and answers nothing yet.
pub(crate) struct Server {
    pub url: String,
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    guard: Arc<Guard>,
    origin: Arc<Origin>,
}

/// Reads the passwords, and the certificate if there is one.
pub(crate) fn credentials(
    config: &Config,
    is_loopback: bool,
) -> Result<(Rules, Option<TlsAcceptor>)> {
    let http = &config.http;
    let tls = (!http.cert_file.as_os_str().is_empty())
        .then(|| crate::tls::acceptor(&http.cert_file, &http.key_file, &http.client_ca_file));
    let tls = tls
        .transpose()
        .map_err(|cause| UsageError(format!("{cause:#}")))?;
    Ok((
        Rules::read(&config.access, is_loopback).map_err(UsageError)?,
        tls,
    ))
}

impl Server {
    /// `None` if no port is to be opened.
    pub(crate) fn open(
        gateway: &Gateway,
        edits: mpsc::Sender<Request>,
        has_config_file: bool,
    ) -> Result<Option<Server>> {
        let (config, wanted) = (&gateway.config, &gateway.config.http.listen);
        if wanted.is_empty() {
            return Ok(None);
        }
        let listener = gateway
            .runtime
            .block_on(TcpListener::bind(wanted))
            .with_context(|| format!("cannot listen on {wanted}"))?;
        let address = listener.local_addr()?;
        let (rules, tls) = credentials(config, address.ip().is_loopback())?;
        if rules.shuts_all_out() {
            warn!(
                "{address} is not loopback, so it needs passwords, and there are none; set access.operator or access.open"
            );
        }
        let origin = Arc::new(Origin {
            gateway: gateway.clone(),
            ingest: Ingest::open(config, gateway.metrics.clone())?,
            edits,
            has_config_file,
        });
        let guard = Arc::new(Guard::new(
            rules,
            address.ip().is_loopback(),
            gateway.metrics.http_requests.clone(),
        ));
        Ok(Some(Server {
            url: format!(
                "{}://{address}/",
                if tls.is_some() { "https" } else { "http" }
            ),
            listener,
            tls,
            guard,
            origin,
        }))
    }

    pub(crate) fn serve(self, gateway: &Gateway) -> Arc<Guard> {
        let Server {
            listener,
            tls,
            guard,
            origin,
            ..
        } = self;
        let ingest = || post(received::put).put(received::put).delete(received::put);
        let routes = Router::new()
            .merge(page::routes())
            .merge(crate::api::routes())
            .route("/live/{name}/{*path}", get(live::get).options(()))
            .route("/live/{name}/", get(push::websocket::upgrade))
            .route("/ingest/{name}", ingest())
            .route("/ingest/{name}/", ingest())
            .route("/ingest/{name}/{*path}", ingest())
            .route(
                "/time",
                get(async || public(TEXT, "no-store", format!("{:.3}", jiff::Timestamp::now()))),
            )
            .route("/metrics", get(metrics))
            .route("/healthz", get("ok\n"))
            .layer(axum::middleware::from_fn_with_state(
                guard.clone(),
                access::guard,
            ))
            .with_state(origin.clone());
        gateway.runtime.spawn(server::serve(
            listener,
            gateway.config.http.max_connections,
            tls,
            origin,
            routes,
        ));
        guard
    }
}

/// A response to a player.
fn public(media_type: &'static str, caching: &'static str, body: impl IntoResponse) -> Response {
    ([(CONTENT_TYPE, media_type), (CACHE_CONTROL, caching)], body).into_response()
}

async fn metrics(State(origin): State<Arc<Origin>>) -> Response {
    let readings = futures_util::future::join_all(
        origin
            .gateway
            .roster
            .now()
            .disks
            .iter()
            .filter_map(|disk| disk.refresh()),
    );
    drop(tokio::time::timeout(DISKS_ANSWER_WITHIN, readings).await);
    let text = tokio::task::spawn_blocking(move || origin.gateway.metrics.text())
        .await
        .unwrap_or_default();
    ([(CONTENT_TYPE, prometheus::TEXT_FORMAT)], text).into_response()
}
