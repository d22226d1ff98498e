//! Uploads one track: its header first and acknowledged, then a segment a request (DASH-IF ingest, 6.2 and 7.1).

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use futures_util::stream::{self, StreamExt};
use mxf_transcoder::{Scheme, Segment};
use tracing::{error, warn};

use super::backlog::Key;
use super::profile::Remedy;
use super::uplink::{Caller, LONGEST_PAUSE, State, Uplink};
use super::{LiveUpload, spool};
use crate::client::{Call, Failure, Payload};
use crate::config::{Backlog, Profile};

/// However well requests go, a destination that is this many segments behind skips ahead.
const MOST_LAG: u32 = 3;
const READ_TRIES: u32 = 3;

/// A segment whose turn it is.
pub(super) struct Job {
    pub segment: Segment,
    pub key: Key,
    pub is_live: bool,
    file: Option<PathBuf>,
}

/// Picks a track's segments, and settles what becomes of them.
#[derive(Clone)]
pub(super) struct Feeder {
    pub uplink: Arc<Uplink>,
    pub track: String,
}

impl Feeder {
    /// `None` once there will be no more.
    pub(super) async fn next(&self, is_failing: bool, may_grow: bool) -> Option<Job> {
        let mut busy = self.uplink.target.live_uploads.subscribe();
        loop {
            let is_idle = *busy.borrow_and_update() == 0;
            tokio::select! {
                biased;
                job = self.uplink.wait(|state| self.pick(state, is_failing, may_grow, is_idle)) => return job,
                _ = busy.changed() => {}
            }
        }
    }

    /// The backlog goes only while no live segment is on its way to this destination.
    fn pick(&self, state: &mut State, is_failing: bool, may_grow: bool, is_idle: bool) -> Option<Option<Job>> {
        let (settings, order) = (&self.uplink.target.remote.settings, self.uplink.order);
        if settings.profile == Profile::CmafMpd && !state.period.as_ref()?.1 {
            return None;
        }
        let queue = &mut state.outbox.tray(&self.track).queue;
        let length =
            queue.waiting.values().next_back().map(|own| own.item.segment.period.timing.segment).unwrap_or_default();
        let live = queue
            .next_live(order, SystemTime::now() - length * if is_failing { settings.persistence() } else { MOST_LAG });
        while let Some(key) = state.outbox.tray(&self.track).queue.next_passed().filter(|_| order == Backlog::Drop) {
            state.outbox.give_up(&self.track, key);
        }
        let tray = state.outbox.tray(&self.track);
        let passed = tray.queue.next_passed();
        if let Some((key, own)) =
            live.or(passed.filter(|_| is_idle)).and_then(|key| Some((key, tray.queue.waiting.get_mut(&key)?)))
        {
            own.is_taken = true;
            return Some(Some(Job {
                segment: own.item.segment.clone(),
                key,
                is_live: live.is_some(),
                file: own.item.file.clone(),
            }));
        }
        // Sent as it grows, a segment would leave no time for a backlog.
        match tray
            .growing
            .first()
            .filter(|first| may_grow && !is_failing && passed.is_none() && tray.followed < Some(first.start()))
        {
            Some(first) => {
                (tray.followed, tray.is_following) = (Some(first.start()), true);
                Some(Some(Job { segment: first.clone(), key: first.start(), is_live: true, file: None }))
            }
            None => (state.is_closed && passed.is_none()).then_some(None),
        }
    }

    /// `None` if the job's file cannot be read.
    pub(super) async fn payload(&self, job: &Job) -> Option<Payload> {
        let mut segment = job.segment.clone();
        if segment.is_growing() {
            return Some(self.follow(job.key));
        }
        if let Some(file) = job.file.clone().filter(|_| segment.data.is_empty()) {
            segment.data = self.read(file, job.key).await?;
        }
        Some(Payload::Whole(segment.branded()))
    }

    async fn read(&self, file: PathBuf, key: Key) -> Option<Bytes> {
        let subject = self.uplink.subject();
        for tries_left in (0..READ_TRIES).rev() {
            let file = file.clone();
            match tokio::task::spawn_blocking(move || spool::read(&file)).await.map_err(Into::into).flatten() {
                Ok(data) => return Some(data),
                Err(cause)
                    if cause.downcast_ref::<io::Error>().is_none_or(|own| own.kind() == io::ErrorKind::NotFound) =>
                {
                    error!("{subject}: a spooled segment is lost: {cause:#}");
                    self.uplink.update(|state| state.outbox.give_up(&self.track, key));
                    return None;
                }
                Err(cause) if tries_left == 0 => {
                    error!("{subject}: a spooled segment is left for the next start: {cause:#}")
                }
                Err(_) => tokio::time::sleep(LONGEST_PAUSE).await,
            }
        }
        self.uplink.update(|state| state.outbox.leave(&self.track, key));
        None
    }

    /// The chunks of the segment at `key`, as they are made.
    fn follow(&self, key: Key) -> Payload {
        let chunks = stream::unfold((self.clone(), 0), move |(feeder, sent)| async move {
            let next = |state: &mut State| {
                let tray = state.outbox.tray(&feeder.track);
                let is_growing = tray.growing.first().is_some_and(|first| first.start() == key);
                if is_growing {
                    return tray.growing.get(sent).map(|chunk| Some(chunk.branded()));
                }
                let whole = tray.queue.waiting.get(&key).and_then(|own| own.item.segment.chunks().nth(sent));
                Some(whole.map(|(_, bytes)| vec![bytes]))
            };
            let parts = feeder.uplink.wait(next).await?;
            Some((stream::iter(parts), (feeder, sent + 1)))
        });
        Payload::Growing(chunks.flatten().boxed())
    }

    pub(super) fn delivered(&self, job: &Job) {
        let Uplink { metrics, input, target, .. } = &*self.uplink;
        self.uplink.update(|state| {
            let tray = state.outbox.tray(&self.track);
            // An answer that comes before the segment is whole says nothing of the rest, so it goes again.
            if job.segment.is_growing() && !tray.queue.waiting.contains_key(&job.key) {
                return tray.is_following = false;
            }
            tray.queue.reach(job.key);
            tray.delivered = tray.delivered.max(job.segment.outline.number);
            if let Some(own) = tray.queue.waiting.get_mut(&job.key) {
                metrics.push_bytes.with_label_values(&[input, &target.name, &self.track]).inc_by(own.item.size);
                own.item.segment.data = Bytes::new();
                state.delivered.extend(target.remote.settings.scheme().map(|_| own.item.segment.clone()));
            }
            state.outbox.remove(&self.track, job.key);
        });
    }

    fn has_become_last(&self, key: Key) -> bool {
        let is_last = self
            .uplink
            .state
            .lock()
            .outbox
            .tray(&self.track)
            .queue
            .waiting
            .get(&key)
            .is_some_and(|own| own.item.segment.outline.is_last);
        is_last && !self.uplink.target.remote.settings.redundant
    }

    /// Gives how often the job has been refused.
    pub(super) fn put_back(&self, key: Key, was_refused: bool) -> u32 {
        self.uplink.update(|state| {
            let tray = state.outbox.tray(&self.track);
            tray.followed = None;
            let Some(own) = tray.queue.waiting.get_mut(&key) else { return 0 };
            (own.is_taken, own.refusals) = (false, own.refusals + u32::from(was_refused));
            if own.item.file.is_some() {
                own.item.segment.data = Bytes::new();
            }
            own.refusals
        })
    }

    /// The requests for a segment's header, and for the segment.
    pub(super) fn calls(&self, Segment { period, track, outline, .. }: &Segment) -> [Call; 2] {
        let call = |path: String, media_type| self.uplink.call(&path, media_type);
        match self.uplink.target.remote.settings.scheme() {
            // Interface-2 fixes a type for each extension (7.1.3).
            Some(scheme) => [
                (scheme.header_path(period, track), "video/mp4"),
                (scheme.segment_path(track, outline), "video/iso.segment"),
            ]
            .map(|(path, fixed)| call(path, if scheme == Scheme::Templates { track.media_type() } else { fixed })),
            None => [(); 2].map(|()| {
                call(format!("Streams({}{}.{})", self.uplink.prefix, track.name, track.extension()), track.media_type())
            }),
        }
    }
}

struct Lane {
    feeder: Feeder,
    caller: Caller,
    /// The header that the receiver is known to have, and where.
    acknowledged: Option<(url::Url, Bytes)>,
    is_redirected: bool,
}

pub(super) async fn run(uplink: Arc<Uplink>, track: String) {
    let (caller, settings) = (Caller::new(&uplink, &track), &uplink.target.remote.settings);
    let mut lane =
        Lane { feeder: Feeder { uplink: uplink.clone(), track }, caller, acknowledged: None, is_redirected: false };
    while let Some(job) =
        lane.feeder.next(lane.caller.failures > 0, lane.acknowledged.is_some() && !lane.is_redirected).await
    {
        let key = job.key;
        // A sparse track's requests are to be short (5.2).
        let outcome = match settings.profile == Profile::CmafLegacy && job.segment.track.is_media() {
            true => super::legacy::send_track(&lane.feeder, &mut lane.caller, job).await,
            false => lane.send(&job).await,
        };
        let Err(failure) = outcome else { continue };
        // After any error the header goes again (6.2, items 5 and 6).
        let had_header = lane.acknowledged.take().is_some();
        let refusals = lane.feeder.put_back(key, had_header && matches!(failure, Failure::Refused(_)));
        // So does the MPD, whose names the receiver may have lost (the early draft, 9.5).
        uplink.update(|state| state.period.iter_mut().for_each(|(_, is_described)| *is_described &= state.is_closed));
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
        let _busy = (job.is_live && !job.segment.is_growing()).then(|| LiveUpload::new(&self.feeder.uplink.target));
        let [for_header, for_segment] = self.feeder.calls(&job.segment);
        let header = Some((for_header.url.clone(), job.segment.track.header.clone()));
        if self.acknowledged != header {
            self.acknowledged = None;
            self.caller.send(for_header, Payload::Whole(vec![job.segment.track.header.clone()])).await?;
            self.acknowledged = header;
        }
        let Some(payload) = self.feeder.payload(job).await else { return Ok(()) };
        self.is_redirected = self.caller.send(for_segment.clone(), payload).await? != for_segment.url;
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
