//! Opens a tunnel through a proxy, by CONNECT (RFC 9110, 9.3.6) or by SOCKS 5.

use axum::body::Body;
use axum::http::header::{HOST, PROXY_AUTHORIZATION, USER_AGENT};
use axum::http::{Request, StatusCode};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::task::JoinSet;
use tokio_socks::tcp::Socks5Stream;
use url::Url;

use super::error::root_cause;
use super::proxy::Proxy;
use super::request::PRODUCT;
use super::transport::{Transport, host};

/// The proxy looks the receiver's name up, since a machine behind one often cannot.
pub(super) async fn open(
    stream: Transport,
    proxy: &Proxy,
    target: &Url,
) -> Result<Transport, String> {
    let port = target.port_or_known_default().unwrap_or_default();
    if proxy.is_socks() {
        by_socks(stream, proxy, (host(target), port)).await
    } else {
        let authority = format!("{}:{port}", target.host_str().unwrap_or_default());
        by_connect(stream, proxy, &authority).await
    }
}

pub(super) fn describe_refusal(status: StatusCode) -> String {
    match status {
        StatusCode::PROXY_AUTHENTICATION_REQUIRED => {
            format!("it answered {status}; check its user and password")
        }
        _ => format!("it answered {status}"),
    }
}

async fn by_socks(
    stream: Transport,
    proxy: &Proxy,
    target: (&str, u16),
) -> Result<Transport, String> {
    let tunnel = match proxy.user_and_password() {
        Some((user, password)) => {
            Socks5Stream::connect_with_password_and_socket(stream, target, &user, &password).await
        }
        None => Socks5Stream::connect_with_socket(stream, target).await,
    };
    Ok(tunnel.map_err(|error| error.to_string())?.into_inner())
}

async fn by_connect(
    stream: Transport,
    proxy: &Proxy,
    authority: &str,
) -> Result<Transport, String> {
    let mut request = Request::connect(authority)
        .header(HOST, authority)
        .header(USER_AGENT, PRODUCT)
        .body(Body::empty())
        .map_err(|error| error.to_string())?;
    if let Some(authorization) = proxy.authorization() {
        request
            .headers_mut()
            .insert(PROXY_AUTHORIZATION, authorization);
    }
    let handshake = http1::Builder::new()
        .title_case_headers(true)
        .handshake(TokioIo::new(stream));
    let (mut sender, driver) = handshake.await.map_err(|error| root_cause(&error))?;
    // Dropping the set aborts the task, even if this call is cancelled.
    let mut tasks = JoinSet::new();
    tasks.spawn(driver.with_upgrades());
    let response = sender
        .send_request(request)
        .await
        .map_err(|error| root_cause(&error))?;
    if !response.status().is_success() {
        return Err(describe_refusal(response.status()));
    }
    let tunnel = hyper::upgrade::on(response)
        .await
        .map_err(|error| root_cause(&error))?;
    Ok(Box::new(TokioIo::new(tunnel)))
}
