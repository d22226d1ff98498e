//! Accepts connections, bounds how many there are and how long they may stall, and tells HTTP/2 from HTTP/1.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use axum::Router;
use axum::serve::Listener;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Origin;
use super::push::http2;

/// No HTTP/1 method that we serve starts like the preface, `PRI`.
const PREFACE: &[u8] = b"PR";
/// A client that sends no request, or takes none of an answer, for this long is dropped.
const STALL: Duration = Duration::from_secs(60);
/// What the kernel holds for a client that does not read, beyond what is on the way.
const UNSENT_BYTES: u32 = 128 << 10;
const BUFFER_BYTES: usize = 64 << 10;

/// A connection that counts towards the limit, even once it is a WebSocket.
struct Counted {
    stream: TcpStream,
    _place: OwnedSemaphorePermit,
}

pub(super) async fn serve(mut listener: TcpListener, most: u32, origin: Arc<Origin>, routes: Router) {
    let places = Arc::new(Semaphore::new(most as usize));
    while let Ok(place) = places.clone().acquire_owned().await {
        let (stream, _) = Listener::accept(&mut listener).await;
        tokio::spawn(connection(Counted { stream, _place: place }, origin.clone(), routes.clone()));
    }
}

fn bound(stream: &TcpStream) -> io::Result<()> {
    let socket = SockRef::from(stream);
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(STALL))?;
    socket.set_tcp_user_timeout(Some(STALL))?;
    socket.set_tcp_notsent_lowat(UNSENT_BYTES)
}

async fn connection(link: Counted, origin: Arc<Origin>, routes: Router) -> Option<()> {
    // Not every kernel has them all, and none is needed to serve.
    let _ = bound(&link.stream);
    let mut first = [0; PREFACE.len()];
    tokio::time::timeout(STALL, link.stream.peek(&mut first)).await.ok()?.ok()?;
    if first == PREFACE {
        return http2::serve(link, origin, routes).await;
    }
    let mut settings = hyper::server::conn::http1::Builder::new();
    settings.timer(TokioTimer::new()).header_read_timeout(STALL).max_buf_size(BUFFER_BYTES);
    settings.serve_connection(TokioIo::new(link), TowerToHyperService::new(routes)).with_upgrades().await.ok()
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
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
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
