//! What a request carries, let out in pieces no faster than the bandwidth cap.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use bytes::Bytes;
use futures_util::stream::{self, BoxStream, StreamExt};
use parking_lot::Mutex;
use tokio::time::Instant;

const PIECE_BYTES: usize = 16 << 10;
/// How much unused time may be made up for.
const BURST: Duration = Duration::from_millis(50);

pub(crate) enum Payload {
    Whole(Vec<Bytes>),
    /// Of unknown length. It cannot be sent a second time, so it follows no redirect and answers no challenge.
    Growing(BoxStream<'static, Bytes>),
}

impl Payload {
    pub(crate) fn size(&self) -> Option<usize> {
        self.again().map(|parts| parts.iter().map(Bytes::len).sum())
    }

    pub(super) fn again(&self) -> Option<Vec<Bytes>> {
        if let Payload::Whole(parts) = self {
            Some(parts.clone())
        } else {
            None
        }
    }

    pub(crate) fn into_stream(self) -> BoxStream<'static, Bytes> {
        match self {
            Payload::Whole(parts) => stream::iter(parts).boxed(),
            Payload::Growing(parts) => parts,
        }
    }

    /// `offered` is when a piece was last handed over; `None` while it is we who keep the peer waiting.
    pub(super) fn into_body(self, pace: Arc<Pace>, offered: Arc<Mutex<Option<Instant>>>) -> Body {
        let pieces = stream::unfold(
            (self.into_stream().fuse(), Bytes::new()),
            move |(mut parts, mut rest)| {
                let (pace, offered) = (pace.clone(), offered.clone());
                async move {
                    *offered.lock() = None;
                    while rest.is_empty()
                        && let Some(part) = parts.next().await
                    {
                        rest = part;
                    }
                    let piece = rest.split_to(rest.len().min(PIECE_BYTES));
                    pace.wait(piece.len()).await;
                    *offered.lock() = Some(Instant::now());
                    (!piece.is_empty()).then_some((Ok::<_, Infallible>(piece), (parts, rest)))
                }
            },
        );
        Body::from_stream(pieces)
    }
}

/// Shared by all of a destination's connections.
pub(super) struct Pace {
    /// Zero for no limit.
    kbps: u32,
    next: Mutex<Instant>,
}

impl Pace {
    pub(super) fn new(kbps: u32) -> Pace {
        Pace {
            kbps,
            next: Mutex::new(Instant::now()),
        }
    }

    /// When `bytes` more may go.
    fn book(&self, bytes: usize, now: Instant) -> Option<Instant> {
        let time = (Duration::from_millis(8) * bytes as u32)
            .checked_div(self.kbps)
            .filter(|time| !time.is_zero())?;
        let mut next = self.next.lock();
        *next = (*next).max(now.checked_sub(BURST).unwrap_or(now)) + time;
        Some(*next)
    }

    async fn wait(&self, bytes: usize) {
        if let Some(turn) = self.book(bytes, Instant::now()) {
            tokio::time::sleep_until(turn).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cap_holds_however_long_the_link_was_idle() {
        let (pace, later) = (Pace::new(800), Instant::now() + Duration::from_secs(60));
        let last = (0..100).filter_map(|_| pace.book(10_000, later)).last();
        assert_eq!(last, Some(later + Duration::from_secs(10) - BURST));
        assert_eq!(Pace::new(0).book(10_000, later), None);
    }
}
