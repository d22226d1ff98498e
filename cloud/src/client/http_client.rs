//! Sends requests over one connection at a time, follows redirects and answers challenges.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::http::header::LOCATION;
use axum::http::response::Parts;
use axum::http::{Request, StatusCode};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};
use url::Url;

use super::body::Payload;
use super::connection::Connection;
use super::context::ClientContext;
use super::credentials::Credentials;
use super::error::{RequestError, root_cause};
use super::proxy::Proxy;
use super::request::RequestHead;
use super::tunnel;

const MOST_HOPS: usize = 6;
/// A response is read so that the connection can be used again, but only this far.
const LONGEST_RESPONSE: usize = 64 << 10;

pub(crate) struct HttpClient {
    context: Arc<ClientContext>,
    /// Credentials go only to this URL's scheme, host and port.
    base_url: Url,
    /// `None` until they are read, and again after a failure. `Some(None)` if there are none.
    credentials: Option<Option<Credentials>>,
    connection: Option<Connection>,
    /// After each failure, connecting starts at the host's next address.
    failures: usize,
}

impl HttpClient {
    pub(crate) fn new(context: Arc<ClientContext>, base_url: Url) -> HttpClient {
        HttpClient {
            context,
            base_url,
            credentials: None,
            connection: None,
            failures: 0,
        }
    }

    /// Returns the URL that accepted the request, after any redirects.
    pub(crate) async fn send(
        &mut self,
        head: RequestHead,
        payload: Payload,
    ) -> Result<Url, RequestError> {
        let outcome = self.send_and_follow(head, payload).await;
        if outcome.is_err() {
            self.connection = None;
            self.credentials = None;
            self.failures += 1;
        }
        outcome
    }

    async fn send_and_follow(
        &mut self,
        mut head: RequestHead,
        mut payload: Payload,
    ) -> Result<Url, RequestError> {
        let mut was_challenged = false;
        for _ in 0..MOST_HOPS {
            let spare_parts = payload.clone_parts();
            let response = self.exchange(&head, payload).await?;
            if response.status.is_success() {
                return Ok(head.url);
            }
            let Some(parts) = spare_parts else {
                return Err(RequestError::Refused(response.status));
            };
            payload = Payload::Whole(parts);
            if let Some(location) = redirect_location(&head.url, &response) {
                if location.scheme() != "https" && head.url.scheme() == "https" {
                    return Err(RequestError::Unreachable(
                        "the receiver redirects from HTTPS to a URL without it".into(),
                    ));
                }
                // Even a 303 keeps the method, since a GET would silently lose the segment.
                head.url = location;
            } else if !was_challenged && self.take_challenge(&response) {
                was_challenged = true;
            } else {
                return Err(RequestError::Refused(response.status));
            }
        }
        Err(RequestError::Unreachable(
            "the receiver redirects without end".into(),
        ))
    }

    /// Returns whether `response` holds a challenge that the next request will answer.
    fn take_challenge(&mut self, response: &Parts) -> bool {
        let Some(Some(credentials)) = &mut self.credentials else {
            return false;
        };
        response.status == StatusCode::UNAUTHORIZED && credentials.take_challenge(&response.headers)
    }

    fn sign(&mut self, head: &RequestHead, request: &mut Request<()>) -> Result<(), String> {
        if self.credentials.is_none() {
            self.credentials = Some(Credentials::read(&self.context.settings, &self.base_url)?);
        }
        if let Some(Some(credentials)) = &mut self.credentials
            && head.url.origin() == self.base_url.origin()
        {
            credentials.sign(&head.method, head.path_and_query(), request.headers_mut())?;
        }
        Ok(())
    }

    /// Takes the last connection if it still serves `url`, or else opens another.
    async fn take_connection(
        &mut self,
        url: &Url,
        proxy: Option<&Proxy>,
    ) -> Result<Connection, String> {
        if let Some(mut connection) = self.connection.take()
            && connection.serves(url, self.context.settings.timeout).await
        {
            return Ok(connection);
        }
        Connection::open(url, proxy, &self.context, self.failures).await
    }

    /// Sends one request, and returns the head of its response.
    async fn exchange(&mut self, head: &RequestHead, payload: Payload) -> Result<Parts, String> {
        let proxy = self.context.proxy_for(&head.url)?;
        let forwarding_proxy = proxy.as_ref().filter(|proxy| proxy.forwards(&head.url));
        let mut request = head.to_request(payload.size(), forwarding_proxy)?;
        self.sign(head, &mut request)?;
        let mut connection = self.take_connection(&head.url, proxy.as_ref()).await?;

        let time_limit = self.context.settings.timeout;
        let last_offered = Arc::new(Mutex::new(Some(Instant::now())));
        let body = payload.into_body(self.context.rate_limiter.clone(), last_offered.clone());
        let response = connection.sender.send_request(request.map(|()| body));
        let response = tokio::select! {
            response = response => response.map_err(|error| root_cause(&error))?,
            () = wait_for_stall(&connection, &last_offered, time_limit) => {
                return Err("the request timed out".into());
            }
        };

        let (response, response_body) = response.into_parts();
        let read_to_end = axum::body::to_bytes(Body::new(response_body), LONGEST_RESPONSE);
        if let Ok(Ok(_)) = timeout(time_limit, read_to_end).await {
            self.connection = Some(connection);
        }
        if let Some(proxy) = forwarding_proxy
            && response.status == StatusCode::PROXY_AUTHENTICATION_REQUIRED
        {
            return Err(proxy.describe_error(tunnel::describe_refusal(response.status)));
        }
        Ok(response)
    }
}

fn redirect_location(url: &Url, response: &Parts) -> Option<Url> {
    if !response.status.is_redirection() {
        return None;
    }
    let location = response.headers.get(LOCATION)?.to_str().ok()?;
    url.join(location).ok()
}

/// Returns once `time_limit` has passed in which the connection took no more of the body, and the
/// kernel's send queue did not shrink.
async fn wait_for_stall(
    connection: &Connection,
    last_offered: &Mutex<Option<Instant>>,
    time_limit: Duration,
) {
    let mut queued_before = 0;
    let mut last_drained = Instant::now();
    loop {
        let offered = *last_offered.lock();
        if offered.is_some_and(|offered| offered.max(last_drained).elapsed() >= time_limit) {
            return;
        }
        sleep(time_limit / 16).await;
        let queued = connection.unacknowledged_bytes();
        if queued < queued_before {
            last_drained = Instant::now();
        }
        queued_before = queued;
    }
}
