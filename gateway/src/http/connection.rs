//! Accepts connections, bounds how many there are and how long they may stall, and tells HTTP/2 from HTTP/1.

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
use super::dash_push::serve_http2;
use super::presentations::Presentations;
use super::visitor::{HANDSHAKE, STALL, Visitor};

/// No HTTP/1 method that we serve starts like the preface, `PRI`.
const PREFACE: &[u8] = b"PR";
/// What the kernel holds for a client that does not read, beyond what is on the way.
const UNSENT_BYTES: u32 = 128 << 10;
const BUFFER_BYTES: usize = 64 << 10;

/// A connection that counts towards the limit, even once it is a WebSocket.
struct Counted {
    stream: TcpStream,
    _place: OwnedSemaphorePermit,
}

pub(super) async fn serve(
    mut listener: TcpListener,
    most: u32,
    tls: Option<TlsAcceptor>,
    presentations: Presentations,
    routes: Router,
) {
    let places = Arc::new(Semaphore::new(most as usize));
    while let Ok(place) = places.clone().acquire_owned().await {
        let (stream, peer) = Listener::accept(&mut listener).await;
        let visitor = Visitor {
            routes: routes.clone(),
            peer: Peer(peer.ip()),
            is_secure: tls.is_some(),
        };
        tokio::spawn(connection(
            Counted {
                stream,
                _place: place,
            },
            tls.clone(),
            presentations.clone(),
            visitor,
        ));
    }
}

fn bound(stream: &TcpStream) -> io::Result<()> {
    let socket = SockRef::from(stream);
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(STALL))?;
    socket.set_tcp_user_timeout(Some(STALL))?;
    socket.set_tcp_notsent_lowat(UNSENT_BYTES)
}

async fn connection(
    link: Counted,
    tls: Option<TlsAcceptor>,
    presentations: Presentations,
    visitor: Visitor,
) -> Option<()> {
    // Not every kernel has them all, and none is needed to serve.
    let _ = bound(&link.stream);
    if let Some(tls) = tls {
        let link = timeout(HANDSHAKE, tls.accept(link)).await.ok()?.ok()?;
        let is_http2 = link.get_ref().1.alpn_protocol() == Some(b"h2");
        return converse(link, is_http2, presentations, visitor).await;
    }
    let mut first = [0; PREFACE.len()];
    timeout(STALL, link.stream.peek(&mut first))
        .await
        .ok()?
        .ok()?;
    converse(link, first == PREFACE, presentations, visitor).await
}

async fn converse(
    link: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    is_http2: bool,
    presentations: Presentations,
    visitor: Visitor,
) -> Option<()> {
    if is_http2 {
        return serve_http2(link, presentations, visitor).await;
    }
    let service = service_fn(move |request: Request<Incoming>| visitor.ask(request.map(Body::new)));
    let mut settings = hyper::server::conn::http1::Builder::new();
    // FFmpeg shuts its side as soon as it has sent a segment, which would otherwise drop the request half done.
    settings
        .timer(TokioTimer::new())
        .header_read_timeout(STALL)
        .max_buf_size(BUFFER_BYTES)
        .half_close(true);
    settings
        .serve_connection(TokioIo::new(link), service)
        .with_upgrades()
        .await
        .ok()
}

impl AsyncRead for Counted {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Counted {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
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
        Pin::new(&mut self.stream).poll_write_vectored(context, parts)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
