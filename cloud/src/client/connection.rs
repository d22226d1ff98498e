//! One HTTP/1.1 connection. It is ours and not a pool's, so that we can see whether its bytes are getting through.

use std::net::SocketAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};

use axum::body::Body;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;
use url::{Origin, Url};

use super::proxy::Proxy;
use super::{Remote, root_cause, tunnel};
use crate::tls;

/// The system's resolver does not tell a name's time to live, so it is asked again this often, and keeps to that itself.
const LOOK_UP_EVERY: Duration = Duration::from_secs(10);
const BUFFER_BYTES: usize = 64 << 10;

pub(super) trait Duplex: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Duplex for T {}

/// A socket, perhaps with TLS and a tunnel over it.
pub(super) type Stream = Box<dyn Duplex>;

pub(super) struct Connection {
    pub sender: SendRequest<Body>,
    socket: OwnedFd,
    origin: Origin,
    /// What the socket is connected to: the receiver or its proxy, and at which address.
    next_hop: Url,
    peer: SocketAddr,
    looked_up: Instant,
    driver: JoinHandle<()>,
}

pub(super) fn host(url: &Url) -> &str {
    url.host_str().unwrap_or_default().trim_matches(['[', ']'])
}

async fn look_up(url: &Url, patience: Duration) -> Result<Vec<SocketAddr>, String> {
    let name = host(url);
    match timeout(
        patience,
        tokio::net::lookup_host((name, url.port_or_known_default().unwrap_or_default())),
    )
    .await
    {
        Ok(Ok(addresses)) => Ok(addresses.collect()),
        Ok(Err(error)) => Err(format!("cannot look up {name}: {error}")),
        Err(_) => Err(format!("looking up {name} timed out")),
    }
}

async fn handshake(stream: Stream) -> hyper::Result<(SendRequest<Body>, JoinHandle<()>)> {
    let mut settings = http1::Builder::new();
    let (sender, driver) = settings
        .title_case_headers(true)
        .max_buf_size(BUFFER_BYTES)
        .handshake(TokioIo::new(stream))
        .await?;
    Ok((sender, tokio::spawn(async { drop(driver.await) })))
}

/// Tries the name's addresses in turn, from the one at `first` on.
async fn connect(
    url: &Url,
    patience: Duration,
    first: usize,
) -> Result<(TcpStream, SocketAddr), String> {
    let addresses = look_up(url, patience).await?;
    let mut cause = format!("{} has no address", host(url));
    for &peer in addresses
        .iter()
        .cycle()
        .skip(first % addresses.len().max(1))
        .take(addresses.len())
    {
        match timeout(patience, TcpStream::connect(peer)).await {
            Ok(Ok(stream)) => return Ok((stream, peer)),
            Ok(Err(error)) => cause = error.to_string(),
            // The next attempt looks the name up again, and starts at another address.
            Err(_) => return Err("connecting timed out".into()),
        }
    }
    Err(cause)
}

async fn secure(
    stream: Stream,
    url: &Url,
    tls: &TlsConnector,
    patience: Duration,
) -> Result<Stream, String> {
    let name = ServerName::try_from(host(url).to_owned()).map_err(|error| error.to_string())?;
    let secured = timeout(2 * patience, tls.connect(name, stream))
        .await
        .map_err(|_| "TLS timed out")?;
    Ok(Box::new(secured.map_err(|error| root_cause(&error))?))
}

/// Makes a connection to `proxy` ready to carry requests for `url`.
async fn pass_through(
    mut stream: Stream,
    proxy: &Proxy,
    url: &Url,
    remote: &Remote,
) -> Result<Stream, String> {
    let patience = remote.settings.timeout;
    if proxy.url.scheme() == "https" {
        let ca_file = remote.settings.ca_file.clone();
        let tls = tokio::task::spawn_blocking(move || tls::proxy_connector(&ca_file)).await;
        let tls = tls
            .map_err(anyhow::Error::from)
            .flatten()
            .map_err(|cause| format!("{cause:#}"))?;
        stream = secure(stream, &proxy.url, &tls, patience).await?;
    }
    if proxy.forwards(url) {
        return Ok(stream);
    }
    timeout(2 * patience, tunnel::open(stream, proxy, url))
        .await
        .map_err(|_| "opening a tunnel timed out")?
}

impl Connection {
    /// `first` is the place of the address to try first.
    pub(super) async fn open(
        url: &Url,
        proxy: Option<&Proxy>,
        remote: &Remote,
        first: usize,
    ) -> Result<Connection, String> {
        if !["http", "https"].contains(&url.scheme()) {
            return Err(format!("{}:// cannot be used here", url.scheme()));
        }
        let patience = remote.settings.timeout;
        let next_hop = proxy.map_or(url, |proxy| &proxy.url).clone();
        let blame = |cause: String| match proxy {
            Some(proxy) => proxy.blame(cause),
            None => cause,
        };
        let (stream, peer) = connect(&next_hop, patience, first).await.map_err(blame)?;
        let socket = stream
            .as_fd()
            .try_clone_to_owned()
            .map_err(|error| error.to_string())?;
        // Neither is needed, where a kernel lacks it.
        let _ = (
            stream.set_nodelay(true),
            SockRef::from(&stream).set_tcp_user_timeout(Some(patience)),
        );
        let mut stream: Stream = Box::new(stream);
        if let Some(proxy) = proxy {
            stream = pass_through(stream, proxy, url, remote)
                .await
                .map_err(blame)?;
        }
        if url.scheme() == "https" {
            stream = secure(stream, url, &remote.tls, patience).await?;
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
    pub(super) async fn serves(&mut self, url: &Url, patience: Duration) -> bool {
        if self.origin != url.origin()
            || !matches!(timeout(patience, self.sender.ready()).await, Ok(Ok(())))
        {
            return false;
        }
        let is_due = self.looked_up.elapsed() >= LOOK_UP_EVERY;
        self.looked_up = if is_due {
            Instant::now()
        } else {
            self.looked_up
        };
        // A slow resolver is no reason to give up a connection that works, or to hold up a segment.
        !is_due
            || look_up(&self.next_hop, patience / 10)
                .await
                .ok()
                .is_none_or(|addresses| addresses.contains(&self.peer))
    }

    /// Bytes that the peer has yet to acknowledge.
    pub(super) fn unacknowledged(&self) -> usize {
        crate::sys::unacknowledged_bytes(self.socket.as_fd()).unwrap_or(0)
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.driver.abort();
        // What is still in the kernel would otherwise go on competing for a thin link.
        if self.unacknowledged() > 0 {
            let _ = SockRef::from(&self.socket).set_linger(Some(Duration::ZERO));
        }
    }
}
