//! Uploads one track: first its header, and once that is acknowledged each segment in a request of
//! its own (DASH-IF ingest, 6.2 and 7.1).

use std::sync::Arc;

use bytes::Bytes;
use tracing::warn;
use url::Url;

use super::destination::LiveUploadGuard;
use super::legacy;
use super::profile::FailureAction;
use super::queue::SegmentStart;
use super::scheduler::{UploadJob, UploadScheduler};
use super::uplink::Uplink;
use super::uplink_client::UplinkClient;
use crate::client::{Payload, RequestError, RequestHead};
use crate::settings::Profile;

struct TrackUploader {
    scheduler: UploadScheduler,
    client: UplinkClient,
    /// The header that the receiver is known to have.
    acknowledged: Option<SentHeader>,
    /// Whether the last segment was redirected. A growing one could not follow a redirect.
    is_redirected: bool,
}

#[derive(PartialEq)]
struct SentHeader {
    url: Url,
    bytes: Bytes,
}

pub(super) async fn run(uplink: Arc<Uplink>, track: String) {
    let client = UplinkClient::new(&uplink, &track);
    let mut uploader = TrackUploader {
        scheduler: UploadScheduler { uplink, track },
        client,
        acknowledged: None,
        is_redirected: false,
    };
    while let Some(job) = uploader.next_job().await {
        let start = job.start;
        let Err(failure) = uploader.send(job).await else {
            continue;
        };
        let action = uploader.handle_failure(&failure, start);
        if !uploader.client.wait_for_next_try(action).await {
            warn!("{}: giving up", uploader.client.subject());
            return;
        }
    }
}

impl TrackUploader {
    async fn next_job(&self) -> Option<UploadJob> {
        let is_failing = self.client.is_failing();
        let may_send_growing = self.acknowledged.is_some() && !self.is_redirected;
        self.scheduler.next_job(is_failing, may_send_growing).await
    }

    async fn send(&mut self, job: UploadJob) -> Result<(), RequestError> {
        let is_legacy = self.scheduler.uplink.settings().profile == Profile::CmafLegacy;
        // A sparse track's requests are to be short (5.2).
        if is_legacy && job.segment.track.is_media() {
            legacy::send_track(&self.scheduler, &mut self.client, job).await
        } else {
            self.send_segment(&job).await
        }
    }

    async fn send_segment(&mut self, job: &UploadJob) -> Result<(), RequestError> {
        let _live_upload = if job.is_live && !job.segment.is_growing() {
            Some(LiveUploadGuard::new(&self.scheduler.uplink.destination))
        } else {
            None
        };
        let requests = self.scheduler.requests(&job.segment);
        self.send_header_if_new(requests.header, &job.segment.track.header)
            .await?;
        let Some(payload) = self.scheduler.payload(job).await else {
            return Ok(());
        };
        let accepted_at = self.client.send(requests.segment.clone(), payload).await?;
        self.is_redirected = accepted_at != requests.segment.url;
        if job.segment.is_growing() && self.scheduler.has_become_last(job.start) {
            // Its `styp` went out before it was known to be the last, so it is sent again with
            // `lmsg` (6.2, item 18).
            self.scheduler.put_back(job.start, false);
        } else {
            self.scheduler.note_delivered(job);
        }
        self.client.note_success();
        // A track that starts again after its last segment does so with its header (6.2, item 18).
        if job.segment.outline.is_last {
            self.acknowledged = None;
        }
        Ok(())
    }

    async fn send_header_if_new(
        &mut self,
        request: RequestHead,
        bytes: &Bytes,
    ) -> Result<(), RequestError> {
        let header = SentHeader {
            url: request.url.clone(),
            bytes: bytes.clone(),
        };
        if self.acknowledged.as_ref() == Some(&header) {
            return Ok(());
        }
        self.acknowledged = None;
        let payload = Payload::Whole(vec![bytes.clone()]);
        self.client.send(request, payload).await?;
        self.acknowledged = Some(header);
        Ok(())
    }

    fn handle_failure(&mut self, failure: &RequestError, start: SegmentStart) -> FailureAction {
        let UploadScheduler { uplink, track } = &self.scheduler;
        let was_segment_refused =
            self.acknowledged.is_some() && matches!(failure, RequestError::Refused(_));
        // After any error the header is sent again (6.2, items 5 and 6).
        self.acknowledged = None;
        let refusals = self.scheduler.put_back(start, was_segment_refused);
        // So is the MPD, whose names the receiver may have lost (the early draft, 9.5).
        uplink.update(|state| {
            if !state.is_closed {
                state.set_period_described(false);
            }
        });
        let action = self.client.note_failure(failure, refusals);
        if action == FailureAction::Skip {
            uplink.update(|state| state.backlog.give_up(track, start));
        }
        action
    }
}
