//! The early draft's ingest: a track in a long request, closed by `mfra`.
//!
//! Only the answer at a request's end acknowledges anything: a satellite link's proxy takes bytes that it may never
//! deliver. So a request is ended, and another begun, before too much hangs on it.

use std::time::Duration;

use axum::http::StatusCode;
use bytes::Bytes;
use futures_util::stream::{self, StreamExt};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout};

use super::feeder::{Feeder, Job};
use super::uplink::Caller;
use crate::client::{Call, Failure, Payload};

const EMPTY_MFRA: Bytes = Bytes::from_static(b"\0\0\0\x08mfra");
const LONGEST_REQUEST: Duration = Duration::from_secs(30);
const LARGEST_REQUEST: usize = 32 << 20;
/// A receiver that has let this many segments in counts as working.
const PROOF_SEGMENTS: usize = 3;
/// A request that has had nothing to send for this many segment durations ends (section 5, item 7).
const IDLE_SEGMENTS: u32 = 3;

/// Sends `first` and what follows it, until the track ends, pauses or gets another header.
pub(super) async fn send_track(
    feeder: &Feeder,
    caller: &mut Caller,
    first: Job,
) -> Result<(), Failure> {
    let [call, _] = feeder.calls(&first.segment);
    // The empty request also brings any challenge or redirect, which the long one could not be repeated for.
    let url = caller
        .send(call.clone(), Payload::Whole(Vec::new()))
        .await?;
    let (body, mut parts) = mpsc::channel(1);
    let payload =
        Payload::Growing(stream::poll_fn(move |context| parts.poll_recv(context)).boxed());
    let mut unconfirmed = Vec::new();
    let outcome = {
        let mut request = std::pin::pin!(caller.send(Call { url, ..call }, payload));
        tokio::select! {
            biased;
            Some(()) = feed(feeder, first, body, &mut unconfirmed) => request.await.map(drop),
            early = &mut request => early.and(Err(Failure::Unreachable("the receiver ended the request".into()))),
        }
    };
    if outcome.is_ok() {
        caller.succeed();
    }
    // A refusal is laid to the oldest segment, unless it is the one for a header that cannot be taken.
    let mut is_at_fault = matches!(outcome, Err(Failure::Refused(status)) if status != StatusCode::UNSUPPORTED_MEDIA_TYPE);
    for job in unconfirmed {
        if outcome.is_ok() {
            feeder.delivered(&job);
        } else {
            feeder.put_back(job.key, std::mem::take(&mut is_at_fault));
        }
    }
    outcome
}

/// `None` if the request has gone.
async fn feed(
    feeder: &Feeder,
    first: Job,
    body: mpsc::Sender<Bytes>,
    unconfirmed: &mut Vec<Job>,
) -> Option<()> {
    let (track, idle) = (
        first.segment.track.clone(),
        IDLE_SEGMENTS * first.segment.period.timing.segment,
    );
    let (began, mut size) = (Instant::now(), 0);
    unconfirmed.push(first);
    body.send(track.header.clone()).await.ok()?;
    while let Some(job) = unconfirmed.last() {
        let mut parts = feeder
            .payload(job)
            .await
            .map_or_else(|| stream::empty().boxed(), Payload::into_stream);
        while let Some(part) = parts.next().await {
            size += part.len();
            body.send(part).await.ok()?;
        }
        if job.segment.outline.is_last {
            break;
        }
        if began.elapsed() >= LONGEST_REQUEST || size >= LARGEST_REQUEST {
            return Some(());
        }
        if unconfirmed.len() >= PROOF_SEGMENTS && began.elapsed() > idle {
            feeder.uplink.note_recovery(&feeder.track);
        }
        match timeout(idle, feeder.next(false, true)).await {
            Ok(Some(job)) if job.segment.track == track => unconfirmed.push(job),
            Ok(Some(other)) => {
                feeder.put_back(other.key, false);
                return Some(());
            }
            Ok(None) => break,
            Err(_) => return Some(()),
        }
    }
    // With another gateway sending too, the stream has not ended.
    if feeder.uplink.target.remote.settings.redundant {
        Some(())
    } else {
        body.send(EMPTY_MFRA).await.ok()
    }
}
