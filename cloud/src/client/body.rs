//! A request's body, which is sent in pieces no faster than the bandwidth cap.

use std::convert::Infallible;
use std::sync::Arc;

use axum::body::Body;
use bytes::Bytes;
use futures_util::stream::{self, BoxStream, Fuse, StreamExt};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::rate_limiter::RateLimiter;

const PIECE_BYTES: usize = 16 << 10;

pub(crate) enum Payload {
    Whole(Vec<Bytes>),
    /// A body of unknown length. It cannot be sent twice, so it follows no redirect and answers no
    /// challenge.
    Growing(BoxStream<'static, Bytes>),
}

impl Payload {
    pub(super) fn size(&self) -> Option<usize> {
        match self {
            Payload::Whole(parts) => Some(parts.iter().map(Bytes::len).sum()),
            Payload::Growing(_) => None,
        }
    }

    /// Returns `None` if the payload cannot be sent again.
    pub(super) fn clone_parts(&self) -> Option<Vec<Bytes>> {
        match self {
            Payload::Whole(parts) => Some(parts.clone()),
            Payload::Growing(_) => None,
        }
    }

    pub(crate) fn into_stream(self) -> BoxStream<'static, Bytes> {
        match self {
            Payload::Whole(parts) => stream::iter(parts).boxed(),
            Payload::Growing(parts) => parts,
        }
    }

    /// The body sets `last_offered` whenever it hands a piece to the connection. It clears it while
    /// it waits for more data or for the cap, since that delay is not the receiver's fault.
    pub(super) fn into_body(
        self,
        rate_limiter: Arc<RateLimiter>,
        last_offered: Arc<Mutex<Option<Instant>>>,
    ) -> Body {
        let body = PacedBody {
            parts: self.into_stream().fuse(),
            unsent: Bytes::new(),
            rate_limiter,
            last_offered,
        };
        let pieces = stream::unfold(body, |mut body| async move {
            let piece = body.next_piece().await?;
            Some((Ok::<_, Infallible>(piece), body))
        });
        Body::from_stream(pieces)
    }
}

struct PacedBody {
    parts: Fuse<BoxStream<'static, Bytes>>,
    /// The rest of the current part.
    unsent: Bytes,
    rate_limiter: Arc<RateLimiter>,
    last_offered: Arc<Mutex<Option<Instant>>>,
}

impl PacedBody {
    async fn next_piece(&mut self) -> Option<Bytes> {
        *self.last_offered.lock() = None;
        while self.unsent.is_empty()
            && let Some(part) = self.parts.next().await
        {
            self.unsent = part;
        }
        let piece = self.unsent.split_to(self.unsent.len().min(PIECE_BYTES));
        self.rate_limiter.wait(piece.len()).await;
        *self.last_offered.lock() = Some(Instant::now());
        if piece.is_empty() { None } else { Some(piece) }
    }
}
