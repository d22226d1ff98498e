//! The early draft's ingest: a track in a long request, closed by `mfra`.
//!
//! Only the answer at a request's end acknowledges anything, because a satellite link's proxy takes
//! bytes that it may never deliver. So a request is ended, and another begun, before too much
//! depends on it.

use std::time::Duration;

use axum::http::StatusCode;
use bytes::Bytes;
use futures_util::stream::{self, StreamExt};
use tokio::sync::mpsc::{self, error::SendError};
use tokio::time::{Instant, timeout};

use super::scheduler::{UploadJob, UploadScheduler};
use super::uplink_client::UplinkClient;
use crate::client::{Payload, RequestError, RequestHead};

const EMPTY_MFRA: Bytes = Bytes::from_static(b"\0\0\0\x08mfra");
const LONGEST_REQUEST: Duration = Duration::from_secs(30);
const LARGEST_REQUEST: usize = 32 << 20;
/// A receiver that has let this many segments in counts as working.
const PROOF_SEGMENTS: usize = 3;
/// A request ends when it has had nothing to send for this many segment durations (section 5,
/// item 7).
const IDLE_SEGMENTS: u32 = 3;

/// Sends `first` and what follows it, until the track ends, pauses or gets another header.
pub(super) async fn send_track(
    scheduler: &UploadScheduler,
    client: &mut UplinkClient,
    first: UploadJob,
) -> Result<(), RequestError> {
    let head = scheduler.requests(&first.segment).header;
    // The long request cannot be repeated, so an empty one first meets any challenge or redirect.
    let url = client
        .send(head.clone(), Payload::Whole(Vec::new()))
        .await?;
    let (body, mut parts) = mpsc::channel(1);
    let parts = stream::poll_fn(move |context| parts.poll_recv(context));
    let payload = Payload::Growing(parts.boxed());
    let mut unconfirmed = Vec::new();
    let outcome = {
        let mut request = std::pin::pin!(client.send(RequestHead { url, ..head }, payload));
        tokio::select! {
            biased;
            Ok(()) = write_body(scheduler, first, body, &mut unconfirmed) => request.await,
            early_answer = &mut request => match early_answer {
                Ok(_) => Err(RequestError::Unreachable("the receiver ended the request".into())),
                Err(failure) => Err(failure),
            },
        }
    };
    if let Err(failure) = outcome {
        put_back_all(scheduler, &unconfirmed, &failure);
        return Err(failure);
    }
    client.note_success();
    for job in &unconfirmed {
        scheduler.note_delivered(job);
    }
    Ok(())
}

/// A refusal counts against the oldest segment, unless its status says that the header is at fault.
fn put_back_all(scheduler: &UploadScheduler, jobs: &[UploadJob], failure: &RequestError) {
    let is_segment_at_fault = match failure {
        RequestError::Refused(status) => *status != StatusCode::UNSUPPORTED_MEDIA_TYPE,
        RequestError::Unreachable(_) => false,
    };
    for (index, job) in jobs.iter().enumerate() {
        scheduler.put_back(job.start, is_segment_at_fault && index == 0);
    }
}

/// Adds each job that it takes to `unconfirmed`. Fails if the request has stopped reading `body`.
async fn write_body(
    scheduler: &UploadScheduler,
    first: UploadJob,
    body: mpsc::Sender<Bytes>,
    unconfirmed: &mut Vec<UploadJob>,
) -> Result<(), SendError<Bytes>> {
    let track = first.segment.track.clone();
    let longest_idle = IDLE_SEGMENTS * first.segment.period.timing.segment;
    let began = Instant::now();
    let mut size = 0;
    unconfirmed.push(first);
    body.send(track.header.clone()).await?;
    while let Some(job) = unconfirmed.last() {
        if let Some(payload) = scheduler.payload(job).await {
            let mut parts = payload.into_stream();
            while let Some(part) = parts.next().await {
                size += part.len();
                body.send(part).await?;
            }
        }
        if job.segment.outline.is_last {
            break;
        }
        if began.elapsed() >= LONGEST_REQUEST || size >= LARGEST_REQUEST {
            return Ok(());
        }
        if unconfirmed.len() >= PROOF_SEGMENTS && began.elapsed() > longest_idle {
            scheduler.uplink.note_recovery(&scheduler.track);
        }
        match timeout(longest_idle, scheduler.next_job(false, true)).await {
            Ok(Some(job)) if job.segment.track == track => unconfirmed.push(job),
            Ok(Some(with_new_header)) => {
                scheduler.put_back(with_new_header.start, false);
                return Ok(());
            }
            Ok(None) => break,
            Err(_elapsed) => return Ok(()),
        }
    }
    // With another gateway sending too, the stream has not ended.
    if !scheduler.uplink.settings().redundant {
        body.send(EMPTY_MFRA).await?;
    }
    Ok(())
}
