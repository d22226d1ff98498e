//! Turns a connection to a proxy into one to the receiver: by CONNECT (RFC 9110, 9.3.6), or by SOCKS 5.

use axum::body::Body;
use axum::http::header::{HOST, PROXY_AUTHORIZATION, USER_AGENT};
use axum::http::{Request, StatusCode};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::task::JoinSet;
use tokio_socks::tcp::Socks5Stream;
use url::Url;

use super::connection::{Stream, host};
use super::proxy::Proxy;
use super::{PRODUCT, root_cause};

/// The proxy looks the receiver's name up, since a box behind one often cannot.
pub(super) async fn open(stream: Stream, proxy: &Proxy, target: &Url) -> Result<Stream, String> {
    let port = target.port_or_known_default().unwrap_or_default();
    if proxy.is_socks() {
        by_socks(stream, proxy, (host(target), port)).await
    } else {
        by_connect(
            stream,
            proxy,
            &format!("{}:{port}", target.host_str().unwrap_or_default()),
        )
        .await
    }
}

pub(super) fn refusal(status: StatusCode) -> String {
    match status {
        StatusCode::PROXY_AUTHENTICATION_REQUIRED => {
            format!("it answered {status}; check its user and password")
        }
        _ => format!("it answered {status}"),
    }
}

async fn by_socks(stream: Stream, proxy: &Proxy, target: (&str, u16)) -> Result<Stream, String> {
    let tunnel = match proxy.user_and_password() {
        Some((user, password)) => {
            Socks5Stream::connect_with_password_and_socket(stream, target, &user, &password).await
        }
        None => Socks5Stream::connect_with_socket(stream, target).await,
    };
    Ok(tunnel.map_err(|error| error.to_string())?.into_inner())
}

async fn by_connect(stream: Stream, proxy: &Proxy, authority: &str) -> Result<Stream, String> {
    let request = Request::connect(authority)
        .header(HOST, authority)
        .header(USER_AGENT, PRODUCT);
    let mut request = request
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
    // In a set, the task ends with this call, however that ends.
    let mut tasks = JoinSet::new();
    tasks.spawn(driver.with_upgrades());
    let response = sender
        .send_request(request)
        .await
        .map_err(|error| root_cause(&error))?;
    if !response.status().is_success() {
        return Err(refusal(response.status()));
    }
    let tunnel = hyper::upgrade::on(response)
        .await
        .map_err(|error| root_cause(&error))?;
    Ok(Box::new(TokioIo::new(tunnel)))
}
