//! The live thread's end of an uplink: chooses what a destination gets, and starts and ends its tasks.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mxf_transcoder::{Period, Segment};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};
use tracing::{error, info, warn};

use super::outbox::{MEMORY_BYTES, Outbox};
use super::uplink::{State, Uplink};
use super::{Destination, lane, manifests, spool};
use crate::error::Error;
use crate::log::Throttle;
use crate::metrics::PushMetrics;
use crate::settings::{BacklogOrder, INPUT_PLACEHOLDER};
use crate::shutdown::{SHUTDOWN_GRACE, stop_requested};
use tokio::runtime::Handle;

/// Other tracks' segments come at most this many after the video's.
const MOST_BEHIND: usize = 16;

/// What a [`Pusher`] needs to know of its input.
#[derive(Clone, Debug)]
pub struct PushedInput {
    /// The input's name, which goes into URLs, the spool, logs and metrics.
    pub name: String,
    /// False for a file, which waits for a slow destination and is sent in order.
    pub real_time: bool,
    /// Whether other inputs go to the same destination.
    pub shares_destination: bool,
    /// How far back the uploaded manifests reach.
    pub window: Duration,
}

/// Uploads one input's segments to one destination.
pub struct Pusher {
    runtime: Handle,
    stop: watch::Receiver<bool>,
    uplink: Arc<Uplink>,
    real_time: bool,
    lanes: JoinSet<()>,
    manifests: Option<JoinHandle<()>>,
    spool: Option<JoinHandle<()>>,
    /// The last period, and the same with only the chosen tracks.
    period: Option<(Arc<Period>, Arc<Period>)>,
    /// The numbers of the last segments of interest.
    interesting: VecDeque<u64>,
    faults: Throttle,
}

/// Counts a lane out, however it ends.
struct Running(Arc<Uplink>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.update(|state| state.lanes -= 1);
    }
}

impl Pusher {
    /// Starts the uploads on `runtime`, beginning with whatever is in the spool. `stop` turns true
    /// when the program is asked to stop; closing its channel does not count.
    pub fn start(
        destination: &Arc<Destination>,
        input: PushedInput,
        metrics: &PushMetrics,
        runtime: &Handle,
        stop: watch::Receiver<bool>,
    ) -> Result<Pusher, Error> {
        let target = destination;
        let PushedInput {
            name,
            real_time,
            shares_destination,
            window,
        } = input;
        let input = name.as_str();
        let settings = &target.remote.settings;
        let mut point = settings
            .publishing_point(input)
            .map_err(Error::from_message)?;
        // Inputs that share a publishing point must not share names.
        let own = |separator, applies| {
            if shares_destination && !settings.url.contains(INPUT_PLACEHOLDER) && applies {
                format!("{input}{separator}")
            } else {
                String::new()
            }
        };
        point.set_path(&format!(
            "{}/{}",
            point.path().trim_end_matches('/'),
            own('/', settings.scheme().is_some())
        ));
        let outbox = Outbox::new(
            target.spooled_bytes.clone(),
            metrics.for_uplink(input, &target.name),
        );
        let state = State {
            outbox,
            period: None,
            delivered: Vec::new(),
            troubles: BTreeMap::new(),
            recoveries: 0,
            lanes: 0,
            is_closed: false,
        };
        let uplink = Arc::new(Uplink {
            target: target.clone(),
            input: input.into(),
            point,
            prefix: own('-', true),
            order: if real_time {
                settings.order()
            } else {
                BacklogOrder::InOrder
            },
            window,
            folder: target.folder.as_ref().map(|folder| folder.join(input)),
            metrics: metrics.clone(),
            state: Mutex::new(state),
            changed: watch::Sender::new(()),
        });
        let mut pusher = Pusher {
            runtime: runtime.clone(),
            stop,
            real_time,
            lanes: JoinSet::new(),
            manifests: settings
                .scheme()
                .map(|scheme| runtime.spawn(manifests::run(uplink.clone(), scheme))),
            spool: uplink
                .folder
                .clone()
                .map(|folder| runtime.spawn(uplink.clone().keep_spool(folder))),
            period: None,
            interesting: VecDeque::new(),
            faults: Throttle::new(uplink.subject()),
            uplink,
        };
        target.uplinks.lock().push(Arc::downgrade(&pusher.uplink));
        pusher.restore();
        Ok(pusher)
    }

    fn restore(&mut self) {
        let (uplink, mut tracks) = (self.uplink.clone(), Vec::new());
        let found = uplink
            .folder
            .as_deref()
            .map(spool::restore)
            .unwrap_or_default();
        let count = uplink.update(|state| {
            for spooled in found.into_iter().filter_map(|found| {
                found
                    .map_err(|cause| error!("{}: {cause:#}", uplink.subject()))
                    .ok()
            }) {
                state.period = Some((spooled.segment.period.clone(), false));
                state.outbox.restore(spooled);
            }
            tracks.extend(state.outbox.trays.keys().cloned());
            state.outbox.len()
        });
        if count > 0 {
            info!(
                "{}: {count} segments are waiting in the spool",
                uplink.subject()
            );
        }
        tracks.into_iter().for_each(|track| self.start_lane(track));
    }

    fn start_lane(&mut self, track: String) {
        self.uplink.update(|state| state.lanes += 1);
        let running = Running(self.uplink.clone());
        self.lanes.spawn_on(
            async move {
                lane::run(running.0.clone(), track).await;
                drop(running)
            },
            &self.runtime,
        );
    }

    /// Takes a segment or a chunk. A file input waits here for a slow destination, but not for a broken one.
    pub fn push(&mut self, segment: &Segment) {
        let Some(segment) = self.choose(segment) else {
            return;
        };
        let (uplink, track) = (self.uplink.clone(), &segment.track.name);
        let (is_new, has_dropped) = uplink.update(|state| {
            let is_new = !state.outbox.trays.contains_key(track);
            if state
                .period
                .as_ref()
                .is_none_or(|(period, _)| period.timing.start < segment.period.timing.start)
            {
                state.period = Some((segment.period.clone(), false));
            }
            if segment.is_growing() {
                state.outbox.tray(track).growing.push(segment.clone());
            } else {
                state.outbox.add(&segment, SystemTime::now());
                state.outbox.unsaved.extend(
                    uplink
                        .folder
                        .as_ref()
                        .map(|_| (track.clone(), segment.start())),
                );
            }
            (is_new, state.outbox.trim(uplink.target.spool_limit))
        });
        if is_new {
            self.start_lane(track.clone());
        }
        if has_dropped {
            let room = if uplink.folder.is_some() {
                "spool.max_mib allows"
            } else {
                "memory holds; spool.dir would keep more"
            };
            self.faults.warn(
                "behind",
                format_args!(
                    "the oldest segments are dropped, since the backlog is more than {room}"
                ),
            );
        }
        if !self.real_time {
            let has_room = |state: &mut State| {
                (state.outbox.metrics.backlog_bytes.get() < MEMORY_BYTES as i64 / 4
                    || !state.troubles.is_empty())
                .then_some(())
            };
            let Pusher { runtime, stop, .. } = self;
            runtime.block_on(async {
                tokio::select! { () = uplink.wait(has_room) => {} () = stop_requested(stop) => {} }
            });
        }
    }

    /// The segment as this destination is to see it, if it is to.
    fn choose(&mut self, segment: &Segment) -> Option<Segment> {
        let (settings, number) = (&self.uplink.target.remote.settings, segment.outline.number);
        if segment.outline.is_of_interest {
            self.interesting.truncate(MOST_BEHIND);
            self.interesting.push_front(number);
        }
        let is_chosen =
            |name: &String| settings.tracks.is_empty() || settings.tracks.contains(name);
        let is_wanted = is_chosen(&segment.track.name)
            && (!settings.interest_only || self.interesting.contains(&number))
            && (!segment.is_growing() || (settings.chunked && self.real_time && !settings.interest_only))
            // A last segment is short, and would take the place of the other gateway's.
            && !(settings.redundant && segment.outline.is_last && !settings.chunked);
        let known = self
            .period
            .take()
            .filter(|(whole, _)| Arc::ptr_eq(whole, &segment.period));
        let (_, period) = self.period.insert(known.unwrap_or_else(|| {
            let mut chosen = Period::clone(&segment.period);
            chosen.tracks.retain(|track| is_chosen(&track.name));
            (segment.period.clone(), Arc::new(chosen))
        }));
        is_wanted.then(|| {
            Segment::new(
                period.clone(),
                segment.track.clone(),
                segment.outline.clone(),
                segment.data.clone(),
            )
        })
    }

    /// Whether this pusher was started for that very destination.
    pub fn serves(&self, target: &Arc<Destination>) -> bool {
        Arc::ptr_eq(&self.uplink.target, target)
    }

    /// Delivers what is still waiting. After a stop, it tries for [`SHUTDOWN_GRACE`] only.
    pub async fn finish(self) {
        self.end(false).await;
    }

    /// Stops uploading at once. What is still waiting stays in the spool, if there is one.
    pub async fn abandon(self) {
        self.end(true).await;
    }

    async fn end(mut self, is_replaced: bool) {
        let (uplink, mut stop) = (self.uplink.clone(), self.stop.clone());
        if !is_replaced {
            uplink.update(|state| state.is_closed = true);
            let delivered = async {
                while self.lanes.join_next().await.is_some() {}
                futures_util::future::OptionFuture::from(self.manifests.as_mut()).await;
            };
            let grace = async {
                stop_requested(&mut stop).await;
                tokio::time::sleep(SHUTDOWN_GRACE).await;
            };
            tokio::select! { () = delivered => {} () = grace => {} }
        }
        self.manifests.iter().for_each(JoinHandle::abort);
        self.lanes.shutdown().await;
        uplink.update(|state| state.is_closed = true);
        futures_util::future::OptionFuture::from(
            self.spool
                .map(|spool| tokio::time::timeout(SHUTDOWN_GRACE, spool)),
        )
        .await;
        match (uplink.state.lock().outbox.len(), &uplink.folder) {
            (0, _) => {}
            (left, Some(_)) => warn!(
                "{}: {left} segments stay in the spool, for the next start",
                uplink.subject()
            ),
            (left, None) => warn!("{}: {left} segments were not delivered", uplink.subject()),
        }
    }
}
