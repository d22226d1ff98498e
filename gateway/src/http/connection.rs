//! Accepts connections, bounds how many there are and how long they may stall, and tells HTTP/2
//! from HTTP/1.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use axum::Router;
use axum::body::Body;
use axum::http::Request;
use axum::serve::Listener;
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::access::Peer;
use super::client_routes::{ClientRoutes, HANDSHAKE_TIMEOUT, STALL_TIMEOUT};
use super::dash_push::serve_http2;
use super::presentations::Presentations;

/// No HTTP/1 method that we serve starts like the preface, `PRI`.
const PREFACE: &[u8] = b"PR";
/// What the kernel holds for a client that does not read, beyond what is on the way.
const UNSENT_BYTES: u32 = 128 << 10;
const BUFFER_BYTES: usize = 64 << 10;

/// A connection that counts towards the limit, even once it is a WebSocket.
struct CountedStream {
    socket: TcpStream,
    _permit: OwnedSemaphorePermit,
}

pub(super) async fn serve(
    mut listener: TcpListener,
    max_connections: u32,
    tls: Option<TlsAcceptor>,
    presentations: Presentations,
    routes: Router,
) {
    let permits = Arc::new(Semaphore::new(max_connections as usize));
    while let Ok(permit) = permits.clone().acquire_owned().await {
        let (socket, peer) = Listener::accept(&mut listener).await;
        let client = ClientRoutes {
            routes: routes.clone(),
            peer: Peer(peer.ip()),
            is_secure: tls.is_some(),
        };
        tokio::spawn(serve_connection(
            CountedStream {
                socket,
                _permit: permit,
            },
            tls.clone(),
            presentations.clone(),
            client,
        ));
    }
}

fn set_socket_options(stream: &TcpStream) -> io::Result<()> {
    let socket = SockRef::from(stream);
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(STALL_TIMEOUT))?;
    socket.set_tcp_user_timeout(Some(STALL_TIMEOUT))?;
    socket.set_tcp_notsent_lowat(UNSENT_BYTES)
}

async fn serve_connection(
    stream: CountedStream,
    tls: Option<TlsAcceptor>,
    presentations: Presentations,
    client: ClientRoutes,
) -> Option<()> {
    // Not every kernel has all these options, and none is needed to serve.
    let _ = set_socket_options(&stream.socket);
    if let Some(tls) = tls {
        let stream = timeout(HANDSHAKE_TIMEOUT, tls.accept(stream))
            .await
            .ok()?
            .ok()?;
        let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
        return serve_requests(stream, is_http2, presentations, client).await;
    }
    let mut first = [0; PREFACE.len()];
    timeout(STALL_TIMEOUT, stream.socket.peek(&mut first))
        .await
        .ok()?
        .ok()?;
    serve_requests(stream, first == PREFACE, presentations, client).await
}

async fn serve_requests(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    is_http2: bool,
    presentations: Presentations,
    client: ClientRoutes,
) -> Option<()> {
    if is_http2 {
        return serve_http2(stream, presentations, client).await;
    }
    let service = service_fn(move |request: Request<Incoming>| client.call(request.map(Body::new)));
    let mut settings = hyper::server::conn::http1::Builder::new();
    // FFmpeg shuts its side as soon as it has sent a segment, which would otherwise drop the
    // request half done.
    settings
        .timer(TokioTimer::new())
        .header_read_timeout(STALL_TIMEOUT)
        .max_buf_size(BUFFER_BYTES)
        .half_close(true);
    settings
        .serve_connection(TokioIo::new(stream), service)
        .with_upgrades()
        .await
        .ok()
}

impl AsyncRead for CountedStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_read(context, buffer)
    }
}

impl AsyncWrite for CountedStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(context, bytes)
    }

    /// With this, hyper sends a segment from where it is, and makes no copy for each viewer.
    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write_vectored(context, parts)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}
