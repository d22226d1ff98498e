//! HTTP/2 with prior knowledge, on the origin's port (clause 7). hyper does not expose push, so
//! this uses `h2` itself.

use std::future::poll_fn;
use std::sync::Arc;

use axum::body::Body;
use axum::http::header::AUTHORIZATION;
use axum::http::uri::Uri;
use axum::http::{HeaderValue, Method, Request, Response};
use bytes::Bytes;
use futures_util::StreamExt;
use h2::server::SendResponse;
use h2::{Reason, RecvStream, SendStream};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::timeout;
use url::Url;

use super::directive::Strategy;
use super::live_file::LiveFile;
use crate::http::client_routes::{ClientRoutes, HANDSHAKE_TIMEOUT, STALL_TIMEOUT};
use crate::http::presentations::Presentations;

const MAX_STREAMS: u32 = 64;
/// What an upload may have on its way. The default would hold a distant sender to some 10 Mbit/s.
const WINDOW_BYTES: u32 = 1 << 20;
const HEADER_BYTES: u32 = 16 << 10;

pub(in crate::http) async fn serve(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    presentations: Presentations,
    client: ClientRoutes,
) -> Option<()> {
    let mut settings = h2::server::Builder::new();
    settings
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(HEADER_BYTES);
    settings
        .initial_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES);
    let handshake = timeout(HANDSHAKE_TIMEOUT, settings.handshake(stream));
    let mut connection = handshake.await.ok()?.ok()?;
    // Each request holds a clone until it is answered.
    let answering = Arc::new(());
    loop {
        match timeout(STALL_TIMEOUT, connection.accept()).await {
            Ok(accepted) => {
                let (request, reply) = accepted?.ok()?;
                let in_progress = answering.clone();
                let answered = answer(
                    request.map(body_of),
                    reply,
                    presentations.clone(),
                    client.clone(),
                );
                tokio::spawn(async move {
                    answered.await;
                    drop(in_progress);
                });
            }
            Err(_) if Arc::strong_count(&answering) == 1 => return None,
            Err(_) => {}
        }
    }
}

fn body_of(stream: RecvStream) -> Body {
    Body::from_stream(futures_util::stream::unfold(stream, async |mut stream| {
        let piece = stream.data().await?.and_then(|piece| {
            stream
                .flow_control()
                .release_capacity(piece.len())
                .map(|()| piece)
        });
        Some((piece, stream))
    }))
}

async fn answer(
    request: Request<Body>,
    mut reply: SendResponse<Bytes>,
    presentations: Presentations,
    client: ClientRoutes,
) -> Option<()> {
    let uri = request.uri().clone();
    let headers = request.headers().clone();
    let is_get = request.method() == Method::GET;
    let mut response = tokio::select! {
        Ok(response) = client.call(request) => response,
        _ = poll_fn(|context| reply.poll_reset(context)) => return None,
    };
    let offers = || {
        headers
            .get_all("accept-push-policy")
            .iter()
            .filter_map(|offer| offer.to_str().ok())
    };
    let target = Url::parse(&uri.to_string())
        .ok()
        .and_then(|url| LiveFile::at(&presentations, &url));
    let mut promises = Vec::new();
    if let Some(target) = target
        && is_get
        && offers().next().is_some()
        && response.status().is_success()
    {
        let mut directive = target.choose(offers());
        for LiveFile { name, path, .. } in target.pushed(&presentations, &directive.strategy) {
            let pushed_uri = Uri::builder()
                .scheme(uri.scheme()?.clone())
                .authority(uri.authority()?.clone());
            let Ok(pushed_uri) = pushed_uri
                .path_and_query(format!("/live/{name}/{path}"))
                .build()
            else {
                continue;
            };
            // A client may have turned push off.
            let request = Request::get(&pushed_uri).body(()).ok()?;
            if let Ok(promise) = reply.push_request(request) {
                promises.push((pushed_uri, promise));
            }
        }
        match &mut directive.strategy {
            Strategy::None => {}
            _ if promises.is_empty() => directive = target.choose(std::iter::empty()),
            Strategy::Next(count) => *count = promises.len(),
            _ => {}
        }
        response.headers_mut().insert(
            "push-policy",
            HeaderValue::try_from(directive.acknowledgement("\"")).ok()?,
        );
    }
    let (head, body) = response.into_parts();
    let stream = reply.send_response(Response::from_parts(head, ()), false);
    send(body, stream.ok()?).await;
    for (pushed_uri, mut promise) in promises {
        let mut request = Request::get(pushed_uri).body(Body::empty()).ok()?;
        if let Some(credentials) = headers.get(AUTHORIZATION) {
            request
                .headers_mut()
                .insert(AUTHORIZATION, credentials.clone());
        }
        let (head, body) = client.call(request).await.ok()?.into_parts();
        if let Ok(stream) = promise.send_response(Response::from_parts(head, ()), false) {
            send(body, stream).await;
        }
    }
    Some(())
}

/// Only as fast as the client takes it, so that a stalled one holds no more than its window.
async fn send(body: Body, mut stream: SendStream<Bytes>) -> Option<()> {
    let mut pieces = body.into_data_stream();
    while let Some(piece) = pieces.next().await {
        let Ok(mut piece) = piece else {
            stream.send_reset(Reason::INTERNAL_ERROR);
            return None;
        };
        while !piece.is_empty() {
            stream.reserve_capacity(piece.len());
            let room = match stream.capacity() {
                0 => timeout(
                    STALL_TIMEOUT,
                    poll_fn(|context| stream.poll_capacity(context)),
                )
                .await
                .ok()??
                .ok()?,
                room => room,
            };
            stream
                .send_data(piece.split_to(room.min(piece.len())), false)
                .ok()?;
        }
    }
    stream.send_data(Bytes::new(), true).ok()
}
