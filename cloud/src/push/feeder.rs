//! Picks a track's segments for its lane, and settles what becomes of them.

use super::backlog::Key;
use super::spool;
use super::uplink::{LONGEST_PAUSE, State, Uplink};
use crate::client::{Call, Payload};
use crate::settings::{BacklogOrder, Profile};
use bytes::Bytes;
use futures_util::stream::{self, StreamExt};
use mxf_transcoder::{Scheme, Segment};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;
use tracing::error;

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
    fn pick(
        &self,
        state: &mut State,
        is_failing: bool,
        may_grow: bool,
        is_idle: bool,
    ) -> Option<Option<Job>> {
        let (settings, order) = (&self.uplink.target.remote.settings, self.uplink.order);
        if settings.profile == Profile::CmafMpd && !state.period.as_ref()?.1 {
            return None;
        }
        let queue = &mut state.outbox.tray(&self.track).queue;
        let length = queue
            .waiting
            .values()
            .next_back()
            .map(|own| own.item.segment.period.timing.segment)
            .unwrap_or_default();
        let live = queue.next_live(
            order,
            SystemTime::now()
                - length
                    * if is_failing {
                        settings.persistence()
                    } else {
                        MOST_LAG
                    },
        );
        while let Some(key) = state
            .outbox
            .tray(&self.track)
            .queue
            .next_passed()
            .filter(|_| order == BacklogOrder::Drop)
        {
            state.outbox.give_up(&self.track, key);
        }
        let tray = state.outbox.tray(&self.track);
        let passed = tray.queue.next_passed();
        if let Some((key, own)) = live
            .or(passed.filter(|_| is_idle))
            .and_then(|key| Some((key, tray.queue.waiting.get_mut(&key)?)))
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
        match tray.growing.first().filter(|first| {
            may_grow && !is_failing && passed.is_none() && tray.followed < Some(first.start())
        }) {
            Some(first) => {
                (tray.followed, tray.is_following) = (Some(first.start()), true);
                Some(Some(Job {
                    segment: first.clone(),
                    key: first.start(),
                    is_live: true,
                    file: None,
                }))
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
            match tokio::task::spawn_blocking(move || spool::read(&file))
                .await
                .map_err(Into::into)
                .flatten()
            {
                Ok(data) => return Some(data),
                Err(cause)
                    if cause
                        .downcast_ref::<io::Error>()
                        .is_none_or(|own| own.kind() == io::ErrorKind::NotFound) =>
                {
                    error!("{subject}: a spooled segment is lost: {cause:#}");
                    self.uplink
                        .update(|state| state.outbox.give_up(&self.track, key));
                    return None;
                }
                Err(cause) if tries_left == 0 => {
                    error!("{subject}: a spooled segment is left for the next start: {cause:#}")
                }
                Err(_) => tokio::time::sleep(LONGEST_PAUSE).await,
            }
        }
        self.uplink
            .update(|state| state.outbox.leave(&self.track, key));
        None
    }

    /// The chunks of the segment at `key`, as they are made.
    fn follow(&self, key: Key) -> Payload {
        let chunks = stream::unfold((self.clone(), 0), move |(feeder, sent)| async move {
            let next = |state: &mut State| {
                let tray = state.outbox.tray(&feeder.track);
                let is_growing = tray
                    .growing
                    .first()
                    .is_some_and(|first| first.start() == key);
                if is_growing {
                    return tray.growing.get(sent).map(|chunk| Some(chunk.branded()));
                }
                let whole = tray
                    .queue
                    .waiting
                    .get(&key)
                    .and_then(|own| own.item.segment.chunks().nth(sent));
                Some(whole.map(|(_, bytes)| vec![bytes]))
            };
            let parts = feeder.uplink.wait(next).await?;
            Some((stream::iter(parts), (feeder, sent + 1)))
        });
        Payload::Growing(chunks.flatten().boxed())
    }

    pub(super) fn delivered(&self, job: &Job) {
        let Uplink {
            metrics,
            input,
            target,
            ..
        } = &*self.uplink;
        self.uplink.update(|state| {
            let tray = state.outbox.tray(&self.track);
            // An answer that comes before the segment is whole says nothing of the rest, so it goes again.
            if job.segment.is_growing() && !tray.queue.waiting.contains_key(&job.key) {
                return tray.is_following = false;
            }
            tray.queue.reach(job.key);
            tray.delivered = tray.delivered.max(job.segment.outline.number);
            if let Some(own) = tray.queue.waiting.get_mut(&job.key) {
                metrics
                    .bytes
                    .with_label_values(&[input, &target.name, &self.track])
                    .inc_by(own.item.size);
                own.item.segment.data = Bytes::new();
                state.delivered.extend(
                    target
                        .remote
                        .settings
                        .scheme()
                        .map(|_| own.item.segment.clone()),
                );
            }
            state.outbox.remove(&self.track, job.key);
        });
    }

    pub(super) fn has_become_last(&self, key: Key) -> bool {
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
            let Some(own) = tray.queue.waiting.get_mut(&key) else {
                return 0;
            };
            (own.is_taken, own.refusals) = (false, own.refusals + u32::from(was_refused));
            if own.item.file.is_some() {
                own.item.segment.data = Bytes::new();
            }
            own.refusals
        })
    }

    /// The requests for a segment's header, and for the segment.
    pub(super) fn calls(
        &self,
        Segment {
            period,
            track,
            outline,
            ..
        }: &Segment,
    ) -> [Call; 2] {
        let call = |path: String, media_type| self.uplink.call(&path, media_type);
        match self.uplink.target.remote.settings.scheme() {
            // Interface-2 fixes a type for each extension (7.1.3).
            Some(scheme) => [
                (scheme.header_path(period, track), "video/mp4"),
                (scheme.segment_path(track, outline), "video/iso.segment"),
            ]
            .map(|(path, fixed)| {
                call(
                    path,
                    if scheme == Scheme::Templates {
                        track.media_type()
                    } else {
                        fixed
                    },
                )
            }),
            None => [(); 2].map(|()| {
                call(
                    format!(
                        "Streams({}{}.{})",
                        self.uplink.prefix,
                        track.name,
                        track.extension()
                    ),
                    track.media_type(),
                )
            }),
        }
    }
}
