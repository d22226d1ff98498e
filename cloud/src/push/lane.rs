//! Uploads one track: its header first and acknowledged, then a segment a request (DASH-IF ingest, 6.2 and 7.1).

use std::sync::Arc;

use bytes::Bytes;
use tracing::warn;

use super::LiveUpload;
use super::feeder::{Feeder, Job};
use super::profile::Remedy;
use super::uplink::{Caller, Uplink};
use crate::client::{Failure, Payload};
use crate::settings::Profile;

struct Lane {
    feeder: Feeder,
    caller: Caller,
    /// The header that the receiver is known to have, and where.
    acknowledged: Option<(url::Url, Bytes)>,
    is_redirected: bool,
}

pub(super) async fn run(uplink: Arc<Uplink>, track: String) {
    let (caller, settings) = (Caller::new(&uplink, &track), &uplink.target.remote.settings);
    let mut lane = Lane {
        feeder: Feeder {
            uplink: uplink.clone(),
            track,
        },
        caller,
        acknowledged: None,
        is_redirected: false,
    };
    while let Some(job) = lane
        .feeder
        .next(
            lane.caller.failures > 0,
            lane.acknowledged.is_some() && !lane.is_redirected,
        )
        .await
    {
        let key = job.key;
        // A sparse track's requests are to be short (5.2).
        let outcome = match settings.profile == Profile::CmafLegacy && job.segment.track.is_media()
        {
            true => super::legacy::send_track(&lane.feeder, &mut lane.caller, job).await,
            false => lane.send(&job).await,
        };
        let Err(failure) = outcome else { continue };
        // After any error the header goes again (6.2, items 5 and 6).
        let had_header = lane.acknowledged.take().is_some();
        let refusals = lane
            .feeder
            .put_back(key, had_header && matches!(failure, Failure::Refused(_)));
        // So does the MPD, whose names the receiver may have lost (the early draft, 9.5).
        uplink.update(|state| {
            state
                .period
                .iter_mut()
                .for_each(|(_, is_described)| *is_described &= state.is_closed)
        });
        let remedy = lane.caller.fail(&failure, refusals);
        if remedy == Remedy::Skip {
            uplink.update(|state| state.outbox.give_up(&lane.feeder.track, key));
        }
        if !lane.caller.pause(remedy).await {
            return warn!("{}: giving up", lane.caller.subject());
        }
    }
}

impl Lane {
    async fn send(&mut self, job: &Job) -> Result<(), Failure> {
        let _busy = (job.is_live && !job.segment.is_growing())
            .then(|| LiveUpload::new(&self.feeder.uplink.target));
        let [for_header, for_segment] = self.feeder.calls(&job.segment);
        let header = Some((for_header.url.clone(), job.segment.track.header.clone()));
        if self.acknowledged != header {
            self.acknowledged = None;
            self.caller
                .send(
                    for_header,
                    Payload::Whole(vec![job.segment.track.header.clone()]),
                )
                .await?;
            self.acknowledged = header;
        }
        let Some(payload) = self.feeder.payload(job).await else {
            return Ok(());
        };
        self.is_redirected =
            self.caller.send(for_segment.clone(), payload).await? != for_segment.url;
        // Its `styp` went out before it was known to be the last, so it goes again with `lmsg` (6.2, item 18).
        if job.segment.is_growing() && self.feeder.has_become_last(job.key) {
            self.feeder.put_back(job.key, false);
        } else {
            self.feeder.delivered(job);
        }
        self.caller.succeed();
        // A track that starts again after its last segment does so with its header (6.2, item 18).
        self.acknowledged.take_if(|_| job.segment.outline.is_last);
        Ok(())
    }
}
