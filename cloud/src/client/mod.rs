//! The HTTP client: credentials, redirects, proxies, a bandwidth cap, and a timeout that only lack of progress runs down
//! (DASH-IF ingest, 5.2 and 5.3).

mod body;
mod connection;
mod credentials;
mod proxy;
mod tunnel;

use std::error::Error;
use std::fmt;
use std::sync::Arc;

use anyhow::Result;
use axum::body::Body;
use axum::http::header::{
    CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, HOST, LOCATION, PROXY_AUTHORIZATION, USER_AGENT,
};
use axum::http::response::Parts;
use axum::http::{HeaderValue, Method, Request, StatusCode};
use parking_lot::Mutex;
use tokio::time::Instant;
use tokio_rustls::{TlsConnector, rustls};
use url::{Position, Url};

use crate::settings::PushSettings;
use crate::tls;
use body::Pace;
pub(crate) use body::Payload;
use connection::Connection;
use credentials::Credentials;
use proxy::Proxy;

const PRODUCT: &str = concat!("mxfgw/", env!("CARGO_PKG_VERSION"));
const MOST_HOPS: usize = 6;
/// An answer is read so that the connection can be used again, but only this far.
const LONGEST_ANSWER: usize = 64 << 10;

pub(crate) enum Failure {
    /// The receiver answered.
    Refused(StatusCode),
    Unreachable(String),
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Failure::Refused(status @ (StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN)) => {
                write!(
                    f,
                    "the receiver answered {status}; check the credentials and the path"
                )
            }
            Failure::Refused(status) => write!(f, "the receiver answered {status}"),
            Failure::Unreachable(cause) => f.write_str(cause),
        }
    }
}

impl From<String> for Failure {
    fn from(cause: String) -> Failure {
        Failure::Unreachable(cause)
    }
}

fn root_cause(error: &(dyn Error + 'static)) -> String {
    let inner = error
        .downcast_ref::<std::io::Error>()
        .and_then(|error| error.get_ref()?.downcast_ref());
    match inner {
        Some(rustls::Error::InvalidCertificate(rustls::CertificateError::UnknownIssuer)) => {
            "TLS: the receiver's certificate is not from an authority that we trust; name its own in ca_file".into()
        }
        // Such as an authority's certificate in a server's place, or one of version 1.
        Some(rustls::Error::InvalidCertificate(rustls::CertificateError::Other(cause))) => {
            format!(
                "TLS: the receiver's certificate is not valid: {cause}; if it is self-signed, name it in ca_file, and \
                 otherwise make it with a subjectAltName and CA:FALSE"
            )
        }
        Some(rustls::Error::InvalidCertificate(cause)) => {
            format!("TLS: the receiver's certificate is not valid: {cause}")
        }
        Some(rustls::Error::AlertReceived(alert)) => {
            format!("TLS: the receiver refuses us ({alert:?}); check cert_file and key_file")
        }
        Some(other) => format!("TLS: {other}"),
        None => error.source().map_or_else(|| error.to_string(), root_cause),
    }
}

/// What all connections to one destination share.
pub(crate) struct Remote {
    pub settings: PushSettings,
    tls: TlsConnector,
    pace: Arc<Pace>,
}

impl Remote {
    /// Fails if a certificate or a secret cannot be read.
    pub(crate) fn new(settings: PushSettings) -> Result<Remote> {
        let point = settings
            .publishing_point("input")
            .map_err(anyhow::Error::msg)?;
        Credentials::read(&settings, &point).map_err(anyhow::Error::msg)?;
        let tls = tls::connector(&settings.ca_file, &settings.cert_file, &settings.key_file)?;
        Ok(Remote {
            tls,
            pace: Arc::new(Pace::new(settings.max_kbps)),
            settings,
        })
    }

    fn proxy_for(&self, url: &Url) -> Result<Option<Proxy>, String> {
        if self.settings.direct {
            Ok(None)
        } else {
            Proxy::for_url(url)
        }
    }
}

#[derive(Clone)]
pub(crate) struct Call {
    pub method: Method,
    pub url: Url,
    pub media_type: &'static str,
    pub is_gzipped: bool,
}

/// One connection at a time.
pub(crate) struct Client {
    remote: Arc<Remote>,
    /// Credentials go only to this URL's scheme, host and port.
    point: Url,
    /// `None` until they are read, and again after a failure.
    credentials: Option<Option<Credentials>>,
    connection: Option<Connection>,
    failures: usize,
}

impl Client {
    pub(crate) fn new(remote: Arc<Remote>, point: Url) -> Client {
        Client {
            remote,
            point,
            credentials: None,
            connection: None,
            failures: 0,
        }
    }

    /// Gives the URL that took it.
    pub(crate) async fn send(&mut self, call: Call, payload: Payload) -> Result<Url, Failure> {
        let outcome = self.follow(call, payload).await;
        if outcome.is_err() {
            (self.connection, self.credentials, self.failures) = (None, None, self.failures + 1);
        }
        outcome
    }

    async fn follow(&mut self, mut call: Call, mut payload: Payload) -> Result<Url, Failure> {
        let mut was_challenged = false;
        for _ in 0..MOST_HOPS {
            let again = payload.again();
            let Parts {
                status, headers, ..
            } = self.exchange(&call, payload).await?;
            if status.is_success() {
                return Ok(call.url);
            }
            payload = Payload::Whole(again.ok_or(Failure::Refused(status))?);
            // A 303 too is followed with the same method, since a GET would lose the segment without a word.
            let moved = headers
                .get(LOCATION)
                .and_then(|to| call.url.join(to.to_str().ok()?).ok())
                .filter(|_| status.is_redirection());
            let credentials = self
                .credentials
                .iter_mut()
                .flatten()
                .next()
                .filter(|_| status == StatusCode::UNAUTHORIZED);
            match moved {
                Some(to) if to.scheme() != "https" && call.url.scheme() == "https" => {
                    return Err(Failure::Unreachable(
                        "the receiver redirects from HTTPS to a URL without it".into(),
                    ));
                }
                Some(to) => call.url = to,
                None if !was_challenged
                    && credentials.is_some_and(|own| own.take_challenge(&headers)) =>
                {
                    was_challenged = true
                }
                None => return Err(Failure::Refused(status)),
            }
        }
        Err(Failure::Unreachable(
            "the receiver redirects without end".into(),
        ))
    }

    fn request(
        &mut self,
        call: &Call,
        size: Option<usize>,
        forwarder: Option<&Proxy>,
    ) -> Result<Request<()>, String> {
        let Call {
            method,
            url,
            media_type,
            is_gzipped,
        } = call;
        let uri = &url[Position::BeforePath..Position::AfterQuery];
        let authority = &url[Position::BeforeHost..Position::AfterPort];
        let target = if forwarder.is_some() {
            format!("http://{authority}{uri}")
        } else {
            uri.into()
        };
        let request = Request::builder()
            .method(method)
            .uri(target)
            .header(HOST, authority);
        let request = request
            .header(USER_AGENT, PRODUCT)
            .header("DASH-IF-Ingest", "1.1");
        let mut request = request
            .header(CONTENT_TYPE, *media_type)
            .body(())
            .map_err(|error| error.to_string())?;
        let headers = request.headers_mut();
        headers.extend(size.map(|size| (CONTENT_LENGTH, size.into())));
        headers.extend(is_gzipped.then_some((CONTENT_ENCODING, HeaderValue::from_static("gzip"))));
        headers.extend(
            forwarder
                .and_then(Proxy::authorization)
                .map(|value| (PROXY_AUTHORIZATION, value)),
        );
        if self.credentials.is_none() {
            self.credentials = Some(Credentials::read(&self.remote.settings, &self.point)?);
        }
        let mut credentials = self
            .credentials
            .iter_mut()
            .flatten()
            .filter(|_| url.origin() == self.point.origin());
        credentials
            .try_for_each(|own| own.sign(method, uri, headers))
            .map(|()| request)
    }

    async fn exchange(&mut self, call: &Call, payload: Payload) -> Result<Parts, String> {
        let proxy = self.remote.proxy_for(&call.url)?;
        let forwarder = proxy.as_ref().filter(|proxy| proxy.forwards(&call.url));
        let request = self.request(call, payload.size(), forwarder)?;
        let patience = self.remote.settings.timeout;
        let mut kept = self.connection.take();
        if let Some(connection) = &mut kept
            && !connection.serves(&call.url, patience).await
        {
            kept = None;
        }
        let mut connection = match kept {
            Some(connection) => connection,
            None => {
                Connection::open(&call.url, proxy.as_ref(), &self.remote, self.failures).await?
            }
        };
        let offered = Arc::new(Mutex::new(Some(Instant::now())));
        let body = payload.into_body(self.remote.pace.clone(), offered.clone());
        let response = connection.sender.send_request(request.map(|()| body));
        let stalled = async {
            let (mut queued, mut drained) = (0, Instant::now());
            while offered
                .lock()
                .is_none_or(|offered| offered.max(drained).elapsed() < patience)
            {
                tokio::time::sleep(patience / 16).await;
                let before = std::mem::replace(&mut queued, connection.unacknowledged());
                drained = if queued < before {
                    Instant::now()
                } else {
                    drained
                };
            }
        };
        let (head, answer) = tokio::select! {
            response = response => response.map_err(|error| root_cause(&error))?.into_parts(),
            () = stalled => return Err("the request timed out".into()),
        };
        let read = tokio::time::timeout(
            patience,
            axum::body::to_bytes(Body::new(answer), LONGEST_ANSWER),
        )
        .await;
        self.connection = matches!(read, Ok(Ok(_))).then_some(connection);
        match forwarder {
            Some(proxy) if head.status == StatusCode::PROXY_AUTHENTICATION_REQUIRED => {
                Err(proxy.blame(tunnel::refusal(head.status)))
            }
            _ => Ok(head),
        }
    }
}
