//! Picks the next segment of a track to upload, supplies its bytes, and records what became of it.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use futures_util::stream::{self, StreamExt};
use mxf_transcoder::{Scheme, Segment};
use tracing::error;

use super::backlog::TrackBacklog;
use super::queue::SegmentStart;
use super::spool;
use super::state::UplinkState;
use super::uplink::{LONGEST_PAUSE, Uplink};
use crate::client::{Payload, RequestHead};
use crate::settings::{BacklogOrder, Profile};

/// However well requests go, a destination that is this many segments behind skips ahead.
const MOST_LAG: u32 = 3;
const READ_TRIES: u32 = 3;

/// A segment whose turn it is.
pub(super) struct UploadJob {
    pub segment: Segment,
    pub start: SegmentStart,
    /// False for a segment that was passed over for a newer one.
    pub is_live: bool,
    spool_file: Option<PathBuf>,
}

/// The requests that upload a segment's header, and the segment.
pub(super) struct SegmentRequests {
    pub header: RequestHead,
    pub segment: RequestHead,
}

#[derive(Clone)]
pub(super) struct UploadScheduler {
    pub uplink: Arc<Uplink>,
    pub track: String,
}

impl UploadScheduler {
    /// Waits for a segment to upload. Returns `None` once there will be no more.
    pub(super) async fn next_job(
        &self,
        is_failing: bool,
        may_send_growing: bool,
    ) -> Option<UploadJob> {
        let mut live_uploads = self.uplink.destination.live_uploads.subscribe();
        loop {
            let is_idle = *live_uploads.borrow_and_update() == 0;
            let picked = self
                .uplink
                .wait_for(|state| self.pick(state, is_failing, may_send_growing, is_idle));
            tokio::select! {
                biased;
                job = picked => return job,
                _ = live_uploads.changed() => {}
            }
        }
    }

    /// Returns `None` to wait, and `Some(None)` if there will be no more. A segment that was passed
    /// over is picked only while no live one is on its way to the destination (`is_idle`).
    fn pick(
        &self,
        state: &mut UplinkState,
        is_failing: bool,
        may_send_growing: bool,
        is_idle: bool,
    ) -> Option<Option<UploadJob>> {
        if self.uplink.settings().profile == Profile::CmafMpd && !state.is_period_described {
            return None;
        }
        let live = self.next_live(state.backlog.track(&self.track), is_failing);
        if self.uplink.order == BacklogOrder::Drop {
            while let Some(start) = state.backlog.track(&self.track).queue.next_passed() {
                state.backlog.give_up(&self.track, start);
            }
        }
        let track = state.backlog.track(&self.track);
        let passed = track.queue.next_passed();
        let next = if is_idle { live.or(passed) } else { live };
        if let Some(start) = next
            && let Some(entry) = track.queue.entries.get_mut(&start)
        {
            entry.is_in_flight = true;
            return Some(Some(UploadJob {
                segment: entry.item.segment.clone(),
                start,
                is_live: live.is_some(),
                spool_file: entry.item.spool_file.clone(),
            }));
        }
        // Sending a segment as it grows would leave no time for those that were passed over.
        if passed.is_some() {
            return None;
        }
        if may_send_growing
            && !is_failing
            && let Some(job) = take_growing(track)
        {
            return Some(Some(job));
        }
        if state.is_closed { Some(None) } else { None }
    }

    fn next_live(&self, track: &mut TrackBacklog, is_failing: bool) -> Option<SegmentStart> {
        let newest = track.queue.entries.values().next_back();
        let segment_duration = newest
            .map(|entry| entry.item.segment.period.timing.segment)
            .unwrap_or_default();
        let allowed_lag = if is_failing {
            self.uplink.settings().allowed_lag_while_failing()
        } else {
            MOST_LAG
        };
        let stale_before = SystemTime::now() - segment_duration * allowed_lag;
        track.queue.next_live(self.uplink.order, stale_before)
    }

    /// Returns `None` if the job's file cannot be read.
    pub(super) async fn payload(&self, job: &UploadJob) -> Option<Payload> {
        let mut segment = job.segment.clone();
        if segment.is_growing() {
            return Some(self.growing_payload(job.start));
        }
        if segment.data.is_empty()
            && let Some(file) = &job.spool_file
        {
            segment.data = self.read_spooled(file, job.start).await?;
        }
        Some(Payload::Whole(segment.branded()))
    }

    /// Takes the segment out of the backlog if its file cannot be read.
    async fn read_spooled(&self, file: &Path, start: SegmentStart) -> Option<Bytes> {
        let subject = self.uplink.subject();
        for tries_left in (0..READ_TRIES).rev() {
            let file = file.to_owned();
            let read = tokio::task::spawn_blocking(move || spool::read(&file)).await;
            let cause = match read.map_err(anyhow::Error::from).flatten() {
                Ok(data) => return Some(data),
                Err(cause) => cause,
            };
            if is_permanent(&cause) {
                error!("{subject}: a spooled segment is lost: {cause:#}");
                self.uplink
                    .update(|state| state.backlog.give_up(&self.track, start));
                return None;
            }
            if tries_left == 0 {
                error!("{subject}: a spooled segment is left for the next start: {cause:#}");
            } else {
                tokio::time::sleep(LONGEST_PAUSE).await;
            }
        }
        self.uplink
            .update(|state| state.backlog.leave_in_spool(&self.track, start));
        None
    }

    /// The chunks of the segment at `start`, as they are made.
    fn growing_payload(&self, start: SegmentStart) -> Payload {
        let chunks = stream::unfold((self.clone(), 0), move |(scheduler, index)| async move {
            let parts = scheduler.wait_for_chunk(start, index).await?;
            Some((stream::iter(parts), (scheduler, index + 1)))
        });
        Payload::Growing(chunks.flatten().boxed())
    }

    /// Returns `None` if the segment has ended without a chunk at `index`.
    async fn wait_for_chunk(&self, start: SegmentStart, index: usize) -> Option<Vec<Bytes>> {
        let find = |state: &mut UplinkState| {
            let track = state.backlog.track(&self.track);
            let is_growing = track
                .chunks
                .first()
                .is_some_and(|first| first.start() == start);
            if is_growing {
                let chunk = track.chunks.get(index)?;
                return Some(Some(chunk.branded()));
            }
            let whole = track.queue.entries.get(&start);
            let chunk = whole.and_then(|entry| entry.item.segment.chunks().nth(index));
            Some(chunk.map(|(_, bytes)| vec![bytes]))
        };
        self.uplink.wait_for(find).await
    }

    pub(super) fn note_delivered(&self, job: &UploadJob) {
        let uplink = &self.uplink;
        uplink.update(|state| {
            let track = state.backlog.track(&self.track);
            // An answer that comes before the segment is whole says nothing of the rest, so the
            // segment is sent again.
            if job.segment.is_growing() && !track.queue.entries.contains_key(&job.start) {
                track.is_streaming = false;
                return;
            }
            track.queue.advance_to(job.start);
            track.highest_delivered = track.highest_delivered.max(job.segment.outline.number);
            if let Some(entry) = track.queue.entries.get_mut(&job.start) {
                let labels = [&uplink.input, &uplink.destination.name, &self.track];
                uplink
                    .metrics
                    .bytes
                    .with_label_values(&labels)
                    .inc_by(entry.item.size);
                entry.item.segment.data = Bytes::new();
                let has_manifests = uplink.settings().scheme().is_some();
                if has_manifests {
                    state.delivered.push(entry.item.segment.clone());
                }
            }
            state.backlog.remove(&self.track, job.start);
        });
    }

    /// Whether a segment that was sent as it grew has turned out to end the stream.
    pub(super) fn has_become_last(&self, start: SegmentStart) -> bool {
        let mut state = self.uplink.state.lock();
        let entry = state.backlog.track(&self.track).queue.entries.get(&start);
        let is_last = entry.is_some_and(|entry| entry.item.segment.outline.is_last);
        is_last && !self.uplink.settings().redundant
    }

    /// Makes a segment wait for its turn again, and returns how often it has been refused.
    pub(super) fn put_back(&self, start: SegmentStart, was_refused: bool) -> u32 {
        self.uplink.update(|state| {
            let track = state.backlog.track(&self.track);
            track.last_streamed = None;
            let Some(entry) = track.queue.entries.get_mut(&start) else {
                return 0;
            };
            entry.is_in_flight = false;
            if was_refused {
                entry.refusals += 1;
            }
            if entry.item.spool_file.is_some() {
                entry.item.segment.data = Bytes::new();
            }
            entry.refusals
        })
    }

    pub(super) fn requests(&self, segment: &Segment) -> SegmentRequests {
        let uplink = &self.uplink;
        let track = &segment.track;
        let Some(scheme) = uplink.settings().scheme() else {
            let path = format!(
                "Streams({}{}.{})",
                uplink.stream_prefix,
                track.name,
                track.extension()
            );
            let request = uplink.request(&path, track.media_type());
            return SegmentRequests {
                header: request.clone(),
                segment: request,
            };
        };
        // Interface-2 fixes a type for each extension (7.1.3).
        let media_type = |fixed_type| {
            if scheme == Scheme::Templates {
                track.media_type()
            } else {
                fixed_type
            }
        };
        let header_path = scheme.header_path(&segment.period, track);
        let segment_path = scheme.segment_path(track, &segment.outline);
        SegmentRequests {
            header: uplink.request(&header_path, media_type("video/mp4")),
            segment: uplink.request(&segment_path, media_type("video/iso.segment")),
        }
    }
}

/// Takes the segment that is being made, unless it has been taken before.
fn take_growing(track: &mut TrackBacklog) -> Option<UploadJob> {
    let first_chunk = track.chunks.first()?;
    let start = first_chunk.start();
    if track.last_streamed >= Some(start) {
        return None;
    }
    track.last_streamed = Some(start);
    track.is_streaming = true;
    Some(UploadJob {
        segment: first_chunk.clone(),
        start,
        is_live: true,
        spool_file: None,
    })
}

/// Whether a spool file is missing or damaged, so that reading it again would not help.
fn is_permanent(cause: &anyhow::Error) -> bool {
    let io_error = cause.downcast_ref::<io::Error>();
    io_error.is_none_or(|error| error.kind() == io::ErrorKind::NotFound)
}
