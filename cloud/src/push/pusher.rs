//! The input's end of an uplink: adds segments to the backlog, and starts and ends the tasks.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mxf_transcoder::Segment;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};
use tracing::{error, info, warn};

use super::backlog::{MEMORY_BYTES, PushBacklog};
use super::destination::Destination;
use super::filter::SegmentFilter;
use super::state::UplinkState;
use super::uplink::Uplink;
use super::{manifests, spool, spool_writer, track_uploader};
use crate::error::Error;
use crate::log::Throttle;
use crate::metrics::PushMetrics;
use crate::settings::{BacklogOrder, INPUT_PLACEHOLDER};
use crate::shutdown::{SHUTDOWN_GRACE, stop_requested};

/// A file input waits while its backlog is this large.
const FILE_BACKLOG_BYTES: i64 = MEMORY_BYTES as i64 / 4;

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
    track_tasks: JoinSet<()>,
    manifest_task: Option<JoinHandle<()>>,
    spool_task: Option<JoinHandle<()>>,
    filter: SegmentFilter,
    faults: Throttle,
}

/// Counts a track uploader as running until it ends or is aborted.
struct UploaderGuard(Arc<Uplink>);

impl UploaderGuard {
    fn new(uplink: &Arc<Uplink>) -> UploaderGuard {
        uplink.update(|state| state.running_uploaders += 1);
        UploaderGuard(uplink.clone())
    }
}

impl Drop for UploaderGuard {
    fn drop(&mut self) {
        self.0.update(|state| state.running_uploaders -= 1);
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
        let real_time = input.real_time;
        let uplink = new_uplink(destination, input, metrics).map_err(Error::from_message)?;
        let uplink = Arc::new(uplink);
        let mut pusher = Pusher {
            runtime: runtime.clone(),
            stop,
            uplink: uplink.clone(),
            real_time,
            track_tasks: JoinSet::new(),
            manifest_task: None,
            spool_task: None,
            filter: SegmentFilter::new(real_time),
            faults: Throttle::new(uplink.subject()),
        };
        if let Some(scheme) = uplink.settings().scheme() {
            let task = manifests::run(uplink.clone(), scheme);
            pusher.manifest_task = Some(runtime.spawn(task));
        }
        if let Some(folder) = &uplink.spool_folder {
            let task = spool_writer::run(uplink.clone(), folder.clone());
            pusher.spool_task = Some(runtime.spawn(task));
        }
        let state = Arc::downgrade(&uplink.state);
        destination.uplink_states.lock().push(state);
        pusher.restore_spool();
        Ok(pusher)
    }

    fn restore_spool(&mut self) {
        let uplink = &self.uplink;
        let files = match &uplink.spool_folder {
            Some(folder) => spool::restore(folder),
            None => Vec::new(),
        };
        let mut tracks = Vec::new();
        let count = uplink.update(|state| {
            for file in files {
                match file {
                    Ok(spooled) => {
                        state.start_period(&spooled.segment.period);
                        state.backlog.restore(spooled);
                    }
                    Err(cause) => error!("{}: {cause:#}", uplink.subject()),
                }
            }
            tracks.extend(state.backlog.tracks.keys().cloned());
            state.backlog.len()
        });
        if count > 0 {
            info!(
                "{}: {count} segments are waiting in the spool",
                uplink.subject()
            );
        }
        for track in tracks {
            self.start_uploader(track);
        }
    }

    fn start_uploader(&mut self, track: String) {
        let guard = UploaderGuard::new(&self.uplink);
        let task = async move {
            track_uploader::run(guard.0.clone(), track).await;
            drop(guard);
        };
        self.track_tasks.spawn_on(task, &self.runtime);
    }

    /// Queues a segment or a chunk. For an input that is not in real time, this blocks while the
    /// destination is slow, but not while it is failing.
    pub fn push(&mut self, segment: &Segment) {
        let Some(segment) = self.filter.apply(segment, self.uplink.settings()) else {
            return;
        };
        let uplink = &self.uplink;
        let mut is_new_track = false;
        let mut has_dropped = false;
        uplink.update(|state| {
            is_new_track = !state.backlog.tracks.contains_key(&segment.track.name);
            add_segment(state, &segment, uplink.spool_folder.is_some());
            has_dropped = state.backlog.trim(uplink.destination.spool_limit);
        });
        if is_new_track {
            self.start_uploader(segment.track.name.clone());
        }
        if has_dropped {
            self.warn_of_dropped_segments();
        }
        if !self.real_time {
            self.wait_for_room();
        }
    }

    fn warn_of_dropped_segments(&mut self) {
        let limit = if self.uplink.spool_folder.is_some() {
            "spool.max_mib allows"
        } else {
            "memory holds; spool.dir would keep more"
        };
        self.faults.warn(
            "behind",
            format_args!("the oldest segments are dropped, since the backlog is more than {limit}"),
        );
    }

    fn wait_for_room(&mut self) {
        let may_go_on = |state: &UplinkState| {
            state.backlog.metrics.backlog_bytes.get() < FILE_BACKLOG_BYTES || state.is_failing()
        };
        self.runtime.block_on(async {
            tokio::select! {
                () = self.uplink.wait_until(may_go_on) => {}
                () = stop_requested(&mut self.stop) => {}
            }
        });
    }

    /// Whether this pusher was started for that very destination.
    pub fn serves(&self, destination: &Arc<Destination>) -> bool {
        Arc::ptr_eq(&self.uplink.destination, destination)
    }

    /// Delivers what is still waiting. After a stop, it tries for [`SHUTDOWN_GRACE`] only.
    pub async fn finish(mut self) {
        self.uplink.update(|state| state.is_closed = true);
        let delivered = async {
            while self.track_tasks.join_next().await.is_some() {}
            if let Some(task) = &mut self.manifest_task {
                let _ = task.await;
            }
        };
        let grace_over = async {
            stop_requested(&mut self.stop).await;
            tokio::time::sleep(SHUTDOWN_GRACE).await;
        };
        tokio::select! {
            () = delivered => {}
            () = grace_over => {}
        }
        self.abandon().await;
    }

    /// Stops uploading at once. What is still waiting stays in the spool, if there is one.
    pub async fn abandon(mut self) {
        if let Some(task) = &self.manifest_task {
            task.abort();
        }
        self.track_tasks.shutdown().await;
        self.uplink.update(|state| state.is_closed = true);
        if let Some(task) = self.spool_task.take() {
            let _ = tokio::time::timeout(SHUTDOWN_GRACE, task).await;
        }
        let left = self.uplink.state.lock().backlog.len();
        if left == 0 {
            return;
        }
        let subject = self.uplink.subject();
        if self.uplink.spool_folder.is_some() {
            warn!("{subject}: {left} segments stay in the spool, for the next start");
        } else {
            warn!("{subject}: {left} segments were not delivered");
        }
    }
}

fn new_uplink(
    destination: &Arc<Destination>,
    input: PushedInput,
    metrics: &PushMetrics,
) -> Result<Uplink, String> {
    let settings = destination.settings();
    let name = input.name;
    let mut base_url = settings.publishing_point(&name)?;
    let mut path = format!("{}/", base_url.path().trim_end_matches('/'));
    let mut stream_prefix = String::new();
    // Inputs that share a publishing point must not give their objects the same names.
    if input.shares_destination && !settings.url.contains(INPUT_PLACEHOLDER) {
        stream_prefix = format!("{name}-");
        if settings.scheme().is_some() {
            path = format!("{path}{name}/");
        }
    }
    base_url.set_path(&path);
    let order = if input.real_time {
        settings.order()
    } else {
        BacklogOrder::InOrder
    };
    let spool_folder = destination
        .spool_folder
        .as_ref()
        .map(|folder| folder.join(&name));
    let uplink_metrics = metrics.for_uplink(&name, &destination.name);
    let backlog = PushBacklog::new(destination.spooled_bytes.clone(), uplink_metrics);
    Ok(Uplink {
        destination: destination.clone(),
        input: name,
        base_url,
        stream_prefix,
        order,
        window: input.window,
        spool_folder,
        metrics: metrics.clone(),
        state: Arc::new(Mutex::new(UplinkState::new(backlog))),
        changed: watch::Sender::new(()),
    })
}

fn add_segment(state: &mut UplinkState, segment: &Segment, has_spool: bool) {
    let is_in_new_period = state
        .latest_period
        .as_ref()
        .is_none_or(|latest| latest.timing.start < segment.period.timing.start);
    if is_in_new_period {
        state.start_period(&segment.period);
    }
    let track = &segment.track.name;
    if segment.is_growing() {
        state.backlog.track(track).chunks.push(segment.clone());
        return;
    }
    state.backlog.add(segment, SystemTime::now());
    if has_spool {
        state
            .backlog
            .unspooled
            .push((track.clone(), segment.start()));
    }
}
