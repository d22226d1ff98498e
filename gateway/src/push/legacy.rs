//! The early draft's ingest: a track in one long request, closed by `mfra`.
//!
//! Nothing acknowledges a segment. One counts as delivered once two more have followed it and the connection has
//! outlasted the timeout, within which the kernel would have given up on it; until then it is sent again after a failure.

use std::collections::VecDeque;

use axum::http::StatusCode;
use bytes::Bytes;
use futures_util::stream::{self, StreamExt};
use tokio::sync::mpsc;
use tokio::time::{Instant, timeout};

use super::lane::{Feeder, Job};
use super::uplink::Caller;
use crate::client::{Call, Failure, Payload};

const EMPTY_MFRA: Bytes = Bytes::from_static(b"\0\0\0\x08mfra");
const KEPT_SEGMENTS: usize = 2;
/// A request that has had nothing to send for this many segment durations ends (section 5, item 7).
const IDLE_SEGMENTS: u32 = 3;

/// Sends `first` and what follows it, until the track ends, pauses or gets another header.
pub(super) async fn send_track(feeder: &Feeder, caller: &mut Caller, first: Job) -> Result<(), Failure> {
    let [call, _] = feeder.calls(&first.segment);
    // The empty request also brings any challenge or redirect, which the long one could not be repeated for.
    let url = caller.send(call.clone(), Payload::Whole(Vec::new())).await?;
    let first_key = first.key;
    let (body, mut parts) = mpsc::channel(1);
    let payload = Payload::Growing(stream::poll_fn(move |context| parts.poll_recv(context)).boxed());
    let mut unconfirmed = VecDeque::new();
    let outcome = {
        let mut request = std::pin::pin!(caller.send(Call { url, ..call }, payload));
        tokio::select! {
            biased;
            Some(()) = feed(feeder, first, body, &mut unconfirmed) => request.await.map(drop),
            early = &mut request => early.and(Err(Failure::Unreachable("the receiver ended the request".into()))),
        }
    };
    if outcome.is_ok() || unconfirmed.front().is_some_and(|(_, oldest)| oldest.key != first_key) {
        caller.succeed();
    }
    // A refusal is laid to the oldest segment, unless it is the one for a header that cannot be taken.
    let mut is_at_fault =
        matches!(outcome, Err(Failure::Refused(status)) if status != StatusCode::UNSUPPORTED_MEDIA_TYPE);
    for (_, job) in unconfirmed {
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
    unconfirmed: &mut VecDeque<(Instant, Job)>,
) -> Option<()> {
    let (track, idle) = (first.segment.track.clone(), IDLE_SEGMENTS * first.segment.period.timing.segment);
    let patience = feeder.uplink.target.remote.settings.timeout;
    unconfirmed.push_back((Instant::now(), first));
    body.send(track.header.clone()).await.ok()?;
    while let Some((sent, job)) = unconfirmed.back_mut() {
        let mut parts = feeder.payload(job).await.map_or_else(|| stream::empty().boxed(), Payload::into_stream);
        while let Some(part) = parts.next().await {
            body.send(part).await.ok()?;
        }
        *sent = Instant::now();
        if job.segment.outline.is_last {
            break;
        }
        while unconfirmed.len() > KEPT_SEGMENTS
            && let Some((_, job)) = unconfirmed.pop_front_if(|(sent, _)| sent.elapsed() > 2 * patience)
        {
            feeder.delivered(&job);
            feeder.uplink.note_recovery(&feeder.track);
        }
        match timeout(idle, feeder.next(false, true)).await {
            Ok(Some(job)) if job.segment.track == track => unconfirmed.push_back((Instant::now(), job)),
            Ok(Some(other)) => {
                feeder.put_back(other.key, false);
                return Some(());
            }
            Ok(None) => break,
            Err(_) => return Some(()),
        }
    }
    // With another gateway sending too, the stream has not ended.
    if feeder.uplink.target.remote.settings.redundant { Some(()) } else { body.send(EMPTY_MFRA).await.ok() }
}
