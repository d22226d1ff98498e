//! Uploads manifests, which name only what the receiver has acknowledged, and deletes the segments
//! that have expired (DASH-IF ingest, 6.2 item 16, 7.1 and 7.3.4).

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::io::Write;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use axum::http::{Method, StatusCode};
use flate2::write::GzEncoder;
use mxf_transcoder::{Naming, Period, Presentation, Scheme, Segment, Track};

use super::backlog::PushBacklog;
use super::profile::{FailureAction, is_about_the_object};
use super::state::UplinkState;
use super::uplink::Uplink;
use super::uplink_client::UplinkClient;
use crate::client::{Payload, RequestError, RequestHead};
use crate::log::Throttle;
use crate::settings::{INPUT_PLACEHOLDER, Profile};

/// Only so many segments are deleted at a time, so that the next manifest is not held up.
const DELETES_A_ROUND: usize = 16;

struct ManifestUploader {
    uplink: Arc<Uplink>,
    client: UplinkClient,
    scheme: Scheme,
    presentation: Presentation,
    /// Delivered segments by number. They are listed once every track has one with that number,
    /// since playlists must agree on where segments are missing.
    unlisted: BTreeMap<u64, Vec<Segment>>,
    /// The manifests that the receiver has, by path.
    sent: HashMap<String, String>,
    /// The segments at the receiver that are still in the window.
    uploaded: Vec<UploadedSegment>,
    deletions: VecDeque<Deletion>,
    /// The uplink's count of recoveries, as last seen.
    recoveries: u64,
    is_changed: bool,
    faults: Throttle,
}

struct UploadedSegment {
    end: Duration,
    path: String,
}

struct Deletion {
    due: Instant,
    path: String,
}

/// A state of the presentation that is to be uploaded.
struct Revision {
    latest_period: Option<Arc<Period>>,
    is_last: bool,
}

pub(super) async fn run(uplink: Arc<Uplink>, scheme: Scheme) {
    let mut uploader = ManifestUploader::new(&uplink, scheme);
    loop {
        let revision = uplink.wait_for(|state| uploader.next_revision(state)).await;
        if let Err(failure) = uploader.upload_all().await {
            let refusals = u32::from(scheme == Scheme::Akamai);
            let action = uploader.client.note_failure(&failure, refusals);
            if action != FailureAction::Skip {
                if uploader.client.wait_for_next_try(action).await {
                    continue;
                }
                // The tracks that wait for an MPD still get their own last tries.
                uplink.update(|state| state.set_period_described(true));
                return;
            }
        }
        uploader.is_changed = false;
        uplink.update(|state| {
            if state.latest_period == revision.latest_period {
                state.set_period_described(true);
            }
        });
        if revision.is_last {
            return;
        }
        uploader.schedule_deletions();
        uploader.delete_due_segments().await;
    }
}

impl ManifestUploader {
    fn new(uplink: &Arc<Uplink>, scheme: Scheme) -> ManifestUploader {
        let mut base = uplink
            .settings()
            .base_url
            .replace(INPUT_PLACEHOLDER, &uplink.input);
        if !base.is_empty() && !base.ends_with('/') {
            base.push('/');
        }
        let client = UplinkClient::new(uplink, "manifests");
        let faults = Throttle::new(client.subject());
        ManifestUploader {
            uplink: uplink.clone(),
            client,
            scheme,
            presentation: Presentation::new(Some(uplink.window), Naming { scheme, base }),
            unlisted: BTreeMap::new(),
            sent: HashMap::new(),
            uploaded: Vec::new(),
            deletions: VecDeque::new(),
            recoveries: 0,
            is_changed: false,
            faults,
        }
    }

    /// Brings the presentation up to date. Returns `None` if there is nothing to upload.
    fn next_revision(&mut self, state: &mut UplinkState) -> Option<Revision> {
        let is_last = state.is_finished();
        for segment in state.delivered.drain(..) {
            self.note_delivered(segment);
        }
        self.list_settled_segments(&state.backlog, is_last);
        if self.scheme == Scheme::Templates
            && !state.is_period_described
            && let Some(period) = &state.latest_period
        {
            self.presentation.expect(period);
            self.sent.retain(|path, _| !is_mpd(path));
            self.is_changed = true;
        }
        // A receiver that has been down may have lost everything.
        if self.recoveries != state.recoveries {
            self.recoveries = state.recoveries;
            self.sent.clear();
        }
        if is_last && !self.uplink.settings().redundant {
            self.presentation.end();
        }
        if !self.is_changed && !is_last {
            return None;
        }
        Some(Revision {
            latest_period: state.latest_period.clone(),
            is_last,
        })
    }

    fn note_delivered(&mut self, segment: Segment) {
        let settings = self.uplink.settings();
        if settings.profile == Profile::DashHls && !settings.delete_after.is_zero() {
            self.uploaded.push(UploadedSegment {
                end: segment.track.span(&segment.outline).end,
                path: self.scheme.segment_path(&segment.track, &segment.outline),
            });
        }
        let same_number = self.unlisted.entry(segment.outline.number).or_default();
        same_number.push(segment);
    }

    /// Lists the segments of each number for which no track has more to deliver.
    fn list_settled_segments(&mut self, backlog: &PushBacklog, is_last: bool) {
        let is_settled = |_: &u64, delivered: &mut Vec<Segment>| {
            let first = &delivered[0];
            is_last || !media_tracks(first).any(|track| is_awaited(backlog, &track.name, first))
        };
        for (_, delivered) in self.unlisted.extract_if(.., is_settled) {
            // One track's loss would put the playlists' sequence numbers out of step for good.
            if !is_last && !has_every_track(&delivered) {
                continue;
            }
            for segment in &delivered {
                self.presentation.add(segment);
                self.is_changed = true;
            }
        }
    }

    async fn upload_all(&mut self) -> Result<(), RequestError> {
        for (path, text) in self.presentation.manifests(SystemTime::now()) {
            if self.sent.get(&path) == Some(&text) {
                continue;
            }
            match self.upload(&path, &text).await {
                Ok(()) => {
                    self.sent.insert(path, text);
                }
                Err(refusal @ RequestError::Refused(status)) if self.may_refuse(&path, status) => {
                    self.faults
                        .warn("manifest", format_args!("{path} is not taken: {refusal}"));
                }
                Err(failure) => return Err(failure),
            }
        }
        self.client.note_success();
        Ok(())
    }

    async fn upload(&mut self, path: &str, text: &str) -> Result<(), RequestError> {
        let media_type = if is_mpd(path) {
            "application/dash+xml"
        } else {
            "application/x-mpegURL"
        };
        let head = RequestHead {
            is_gzipped: self.uplink.settings().gzip,
            ..self.uplink.request(path, media_type)
        };
        let body = if head.is_gzipped {
            gzip(text).map_err(|error| error.to_string())?
        } else {
            text.as_bytes().to_vec()
        };
        self.client
            .send(head, Payload::Whole(vec![body.into()]))
            .await?;
        Ok(())
    }

    /// Interface-1 asks only for the MPD, and a receiver of Interface-2 may want only one kind.
    fn may_refuse(&self, path: &str, status: StatusCode) -> bool {
        if self.scheme == Scheme::Templates {
            !is_mpd(path)
        } else {
            is_about_the_object(status)
        }
    }

    fn schedule_deletions(&mut self) {
        let window_start = self.presentation.oldest();
        let due = Instant::now() + self.uplink.settings().delete_after;
        let expired = self
            .uploaded
            .extract_if(.., |segment| segment.end <= window_start);
        for UploadedSegment { path, .. } in expired {
            self.deletions.push_back(Deletion { due, path });
        }
    }

    async fn delete_due_segments(&mut self) {
        for _ in 0..DELETES_A_ROUND {
            let next = self
                .deletions
                .pop_front_if(|deletion| deletion.due <= Instant::now());
            let Some(Deletion { path, .. }) = next else {
                return;
            };
            let head = RequestHead {
                method: Method::DELETE,
                ..self.uplink.request(&path, "video/iso.segment")
            };
            match self.client.send(head, Payload::Whole(Vec::new())).await {
                // Another gateway may have deleted it first.
                Ok(_) | Err(RequestError::Refused(StatusCode::NOT_FOUND)) => {}
                Err(RequestError::Unreachable(_)) => {
                    let due = Instant::now();
                    self.deletions.push_front(Deletion { due, path });
                    return;
                }
                Err(refusal) => self.faults.warn(
                    "delete",
                    format_args!("cannot delete {path}: {refusal}; delete_after = 0 stops trying"),
                ),
            }
        }
    }
}

/// The tracks of picture and sound in `segment`'s period.
fn media_tracks(segment: &Segment) -> impl Iterator<Item = &Arc<Track>> {
    segment
        .period
        .tracks
        .iter()
        .filter(|track| track.is_media())
}

/// Whether the track `name` may yet deliver a segment with the same number as `delivered`.
fn is_awaited(backlog: &PushBacklog, name: &str, delivered: &Segment) -> bool {
    let Some(track) = backlog.tracks.get(name) else {
        return true;
    };
    let number = delivered.outline.number;
    let earliest_start = delivered
        .start()
        .saturating_sub(delivered.period.timing.segment);
    let mut nearby = track.queue.entries.range(earliest_start..).take(4);
    track.highest_delivered < number
        || nearby.any(|(_, entry)| entry.item.segment.outline.number == number)
}

fn has_every_track(delivered: &[Segment]) -> bool {
    let has = |name: &str| delivered.iter().any(|segment| segment.track.name == name);
    media_tracks(&delivered[0]).all(|track| has(&track.name))
}

fn is_mpd(path: &str) -> bool {
    path.ends_with(".mpd")
}

fn gzip(text: &str) -> std::io::Result<Vec<u8>> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::default());
    encoder.write_all(text.as_bytes())?;
    encoder.finish()
}
