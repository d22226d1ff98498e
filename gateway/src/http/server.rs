//! Opens the server's port, and gives each route the handles that it reads.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use axum::Router;
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use futures_util::future::join_all;
use mxf_cloud::{IngestReceiver, IngestSettings, tls_acceptor};
use prometheus::{Registry, TextEncoder};
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;
use tracing::warn;

use super::access::{self, AccessGuard, AccessRules};
use super::api::{self, TakeLibrary};
use super::presentations::Presentations;
use super::response::{TEXT, for_player};
use super::status::StatusReader;
use super::{connection, dash_push, live, page, received};
use crate::config::{AccessSettings, Config, ConfigEditor, HttpSettings, UsageError};
use crate::support::metrics::Metrics;
use crate::support::{Alarms, Published, RunningParts, TakeEvents};

/// A stalled drive must not fail a scrape.
const DISKS_ANSWER_WITHIN: Duration = Duration::from_millis(500);

/// What the routes read, and the way for their changes to the config.
pub(crate) struct HttpHandles {
    pub parts: Published<RunningParts>,
    pub config: Published<Config>,
    pub editor: ConfigEditor,
    pub alarms: Arc<Alarms>,
    pub events: Arc<TakeEvents>,
    pub metrics: Arc<Metrics>,
}

/// A port that is open, and answers nothing yet.
pub(crate) struct HttpServer {
    pub url: String,
    listener: TcpListener,
    max_connections: u32,
    tls: Option<TlsAcceptor>,
    guard: Arc<AccessGuard>,
    presentations: Presentations,
    routes: Router,
}

impl HttpServer {
    /// Reads the certificate and the passwords, without opening the port.
    pub(crate) fn check(http: &HttpSettings, access: &AccessSettings) -> Result<(), UsageError> {
        read_certificate(http)?;
        AccessRules::read(access, false).map_err(UsageError)?;
        Ok(())
    }

    pub(crate) async fn open(
        http: &HttpSettings,
        access: &AccessSettings,
        ingest: &IngestSettings,
        handles: HttpHandles,
    ) -> Result<HttpServer> {
        let listener = TcpListener::bind(&http.listen).await;
        let listener = listener.with_context(|| format!("cannot listen on {}", http.listen))?;
        let address = listener.local_addr()?;
        let is_loopback = address.ip().is_loopback();
        let tls = read_certificate(http)?;
        let rules = AccessRules::read(access, is_loopback).map_err(UsageError)?;
        if rules.shuts_all_out() {
            warn!(
                "{address} is not loopback, so it needs passwords, and there are none; \
                 set access.operator or access.open"
            );
        }
        let guard = Arc::new(AccessGuard::new(
            rules,
            is_loopback,
            handles.metrics.http_requests.clone(),
        ));
        let receiver = if ingest.enabled {
            Some(IngestReceiver::open(ingest, &handles.metrics.registry)?)
        } else {
            None
        };
        let presentations = Presentations {
            parts: handles.parts.clone(),
            ingest: receiver,
        };
        let routes = routes(&presentations, handles).layer(axum::middleware::from_fn_with_state(
            guard.clone(),
            access::guard,
        ));
        let scheme = if tls.is_some() { "https" } else { "http" };
        Ok(HttpServer {
            url: format!("{scheme}://{address}/"),
            listener,
            max_connections: http.max_connections,
            tls,
            guard,
            presentations,
            routes,
        })
    }

    /// A reload changes the passwords through this.
    pub(crate) fn guard(&self) -> Arc<AccessGuard> {
        self.guard.clone()
    }

    pub(crate) async fn serve(self) {
        connection::serve(
            self.listener,
            self.max_connections,
            self.tls,
            self.presentations,
            self.routes,
        )
        .await;
    }
}

fn read_certificate(http: &HttpSettings) -> Result<Option<TlsAcceptor>, UsageError> {
    if http.cert_file.as_os_str().is_empty() {
        return Ok(None);
    }
    let acceptor = tls_acceptor(&http.cert_file, &http.key_file, &http.client_ca_file);
    acceptor.map(Some).map_err(UsageError::caused_by)
}

fn routes(presentations: &Presentations, handles: HttpHandles) -> Router {
    let HttpHandles {
        parts,
        config,
        editor,
        alarms,
        events,
        metrics,
    } = handles;
    let status = StatusReader {
        parts: parts.clone(),
        config: config.clone(),
        alarms,
        events: events.clone(),
        input_metrics: metrics.input.clone(),
        record_metrics: metrics.record.clone(),
        ingest: presentations.ingest.clone(),
    };
    let library = TakeLibrary {
        parts: parts.clone(),
        config,
        events,
    };
    let ingest = || post(received::put).put(received::put).delete(received::put);
    let media = Router::new()
        .route("/live/{name}/{*path}", get(live::get).options(()))
        .route("/live/{name}/", get(dash_push::upgrade_to_websocket))
        .route("/ingest/{name}", ingest())
        .route("/ingest/{name}/", ingest())
        .route("/ingest/{name}/{*path}", ingest());
    Router::new()
        .merge(page::routes())
        .merge(api::routes(status, library, editor))
        .merge(media.with_state(presentations.clone()))
        .route("/time", get(time))
        .route(
            "/metrics",
            get(scrape).with_state((parts, metrics.registry.clone())),
        )
        .route("/healthz", get("ok\n"))
}

async fn time() -> Response {
    for_player(TEXT, "no-store", format!("{:.3}", jiff::Timestamp::now()))
}

async fn scrape(State((parts, registry)): State<(Published<RunningParts>, Registry)>) -> Response {
    let readings = join_all(
        parts
            .current()
            .disks
            .iter()
            .filter_map(|disk| disk.refresh()),
    );
    let _ = tokio::time::timeout(DISKS_ANSWER_WITHIN, readings).await;
    let encode = move || {
        TextEncoder::new()
            .encode_to_string(&registry.gather())
            .unwrap_or_default()
    };
    let text = tokio::task::spawn_blocking(encode)
        .await
        .unwrap_or_default();
    ([(CONTENT_TYPE, prometheus::TEXT_FORMAT)], text).into_response()
}
