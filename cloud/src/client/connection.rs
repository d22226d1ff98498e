//! One HTTP/1.1 connection. It is not left to a pool, because the timeout needs to see whether the
//! socket's bytes are getting through.

use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};

use axum::body::Body;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use socket2::SockRef;
use tokio::net::TcpStream;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;
use url::{Origin, Url};

use super::context::ClientContext;
use super::error::root_cause;
use super::proxy::Proxy;
use super::transport::{Transport, host};
use super::tunnel;
use crate::tls;

/// The system's resolver honours a name's time to live but does not reveal it, so it is asked again
/// this often.
const LOOK_UP_EVERY: Duration = Duration::from_secs(10);
const BUFFER_BYTES: usize = 64 << 10;

pub(super) struct Connection {
    pub sender: SendRequest<Body>,
    socket: OwnedFd,
    origin: Origin,
    /// The receiver, or the proxy if there is one.
    next_hop: Url,
    peer: SocketAddr,
    looked_up: Instant,
    driver: JoinHandle<()>,
}

async fn look_up(url: &Url, time_limit: Duration) -> Result<Vec<SocketAddr>, String> {
    let name = host(url);
    let port = url.port_or_known_default().unwrap_or_default();
    match timeout(time_limit, tokio::net::lookup_host((name, port))).await {
        Ok(Ok(addresses)) => Ok(addresses.collect()),
        Ok(Err(error)) => Err(format!("cannot look up {name}: {error}")),
        Err(_) => Err(format!("looking up {name} timed out")),
    }
}

async fn handshake(stream: Transport) -> hyper::Result<(SendRequest<Body>, JoinHandle<()>)> {
    let (sender, connection) = http1::Builder::new()
        .title_case_headers(true)
        .max_buf_size(BUFFER_BYTES)
        .handshake(TokioIo::new(stream))
        .await?;
    let driver = tokio::spawn(async {
        // The request that is under way reports any error.
        let _ = connection.await;
    });
    Ok((sender, driver))
}

/// Tries the name's addresses in turn, starting at the index `first_address`.
async fn connect(
    url: &Url,
    time_limit: Duration,
    first_address: usize,
) -> Result<(TcpStream, SocketAddr), String> {
    let addresses = look_up(url, time_limit).await?;
    let mut cause = format!("{} has no address", host(url));
    let start = first_address % addresses.len().max(1);
    let (skipped, preferred) = addresses.split_at(start);
    for &peer in preferred.iter().chain(skipped) {
        match timeout(time_limit, TcpStream::connect(peer)).await {
            Ok(Ok(stream)) => return Ok((stream, peer)),
            Ok(Err(error)) => cause = error.to_string(),
            // The next attempt looks the name up again, and starts at another address.
            Err(_) => return Err("connecting timed out".into()),
        }
    }
    Err(cause)
}

async fn start_tls(
    stream: Transport,
    url: &Url,
    tls: &TlsConnector,
    time_limit: Duration,
) -> Result<Transport, String> {
    let name = ServerName::try_from(host(url).to_owned()).map_err(|error| error.to_string())?;
    let secured = timeout(2 * time_limit, tls.connect(name, stream))
        .await
        .map_err(|_| "TLS timed out")?;
    Ok(Box::new(secured.map_err(|error| root_cause(&error))?))
}

/// Makes a connection to `proxy` ready to carry requests for `url`.
async fn prepare_proxy(
    mut stream: Transport,
    proxy: &Proxy,
    url: &Url,
    context: &ClientContext,
) -> Result<Transport, String> {
    let time_limit = context.settings.timeout;
    if proxy.url.scheme() == "https" {
        let ca_file = context.settings.ca_file.clone();
        let loaded = tokio::task::spawn_blocking(move || tls::proxy_connector(&ca_file)).await;
        let tls = loaded
            .map_err(anyhow::Error::from)
            .flatten()
            .map_err(|cause| format!("{cause:#}"))?;
        stream = start_tls(stream, &proxy.url, &tls, time_limit).await?;
    }
    if proxy.forwards(url) {
        return Ok(stream);
    }
    timeout(2 * time_limit, tunnel::open(stream, proxy, url))
        .await
        .map_err(|_| "opening a tunnel timed out")?
}

impl Connection {
    /// `first_address` is the index of the address to try first.
    pub(super) async fn open(
        url: &Url,
        proxy: Option<&Proxy>,
        context: &ClientContext,
        first_address: usize,
    ) -> Result<Connection, String> {
        if !["http", "https"].contains(&url.scheme()) {
            return Err(format!("{}:// cannot be used here", url.scheme()));
        }
        let time_limit = context.settings.timeout;
        let next_hop = proxy.map_or(url, |proxy| &proxy.url).clone();
        let describe_error = |cause: String| match proxy {
            Some(proxy) => proxy.describe_error(cause),
            None => cause,
        };
        let (stream, peer) = connect(&next_hop, time_limit, first_address)
            .await
            .map_err(describe_error)?;
        let socket = stream
            .as_fd()
            .try_clone_to_owned()
            .map_err(|error| error.to_string())?;
        // The connection works without these options, if a kernel lacks them.
        let _ = stream.set_nodelay(true);
        let _ = SockRef::from(&stream).set_tcp_user_timeout(Some(time_limit));
        let mut stream: Transport = Box::new(stream);
        if let Some(proxy) = proxy {
            stream = prepare_proxy(stream, proxy, url, context)
                .await
                .map_err(describe_error)?;
        }
        if url.scheme() == "https" {
            stream = start_tls(stream, url, &context.tls, time_limit).await?;
        }
        let (sender, driver) = handshake(stream)
            .await
            .map_err(|error| root_cause(&error))?;
        Ok(Connection {
            sender,
            socket,
            origin: url.origin(),
            next_hop,
            peer,
            looked_up: Instant::now(),
            driver,
        })
    }

    /// Whether it is open, and still leads to where `url` does.
    pub(super) async fn serves(&mut self, url: &Url, time_limit: Duration) -> bool {
        if self.origin != url.origin() {
            return false;
        }
        let Ok(Ok(())) = timeout(time_limit, self.sender.ready()).await else {
            return false;
        };
        if self.looked_up.elapsed() < LOOK_UP_EVERY {
            return true;
        }
        self.looked_up = Instant::now();
        match look_up(&self.next_hop, time_limit / 10).await {
            Ok(addresses) => addresses.contains(&self.peer),
            // A slow resolver is no reason to drop a working connection, or to hold up a segment.
            Err(_) => true,
        }
    }

    /// Bytes that the peer has yet to acknowledge.
    pub(super) fn unacknowledged_bytes(&self) -> usize {
        crate::sys::unacknowledged_bytes(self.socket.as_fd()).unwrap_or(0)
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.driver.abort();
        // What is still in the kernel would otherwise go on competing for a thin link.
        if self.unacknowledged_bytes() > 0 {
            let _ = SockRef::from(&self.socket).set_linger(Some(Duration::ZERO));
        }
    }
}
