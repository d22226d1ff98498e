//! The routes as one connection sees them, in HTTP/1 or HTTP/2.

use std::convert::Infallible;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::http::header::HOST;
use axum::http::{HeaderValue, Request, Response};
use tower_service::Service;

use super::access::Peer;

/// A client that sends no request, or takes none of an answer, for this long is dropped.
pub(super) const STALL_TIMEOUT: Duration = Duration::from_secs(60);
pub(super) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub(super) struct ClientRoutes {
    pub routes: Router,
    pub peer: Peer,
    pub is_secure: bool,
}

impl ClientRoutes {
    pub(super) fn call(
        &self,
        mut request: Request<Body>,
    ) -> impl Future<Output = Result<Response<Body>, Infallible>> + use<> {
        let host = request
            .uri()
            .authority()
            .and_then(|authority| authority.as_str().parse().ok());
        if let Some(host) = host {
            request.headers_mut().insert(HOST, host);
        }
        if self.is_secure {
            request
                .headers_mut()
                .insert("x-forwarded-proto", HeaderValue::from_static("https"));
        }
        request.extensions_mut().insert(self.peer);
        self.routes.clone().call(request)
    }
}
