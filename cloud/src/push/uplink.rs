//! One input's link to one destination: what its tasks share, and how they wait for each other.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use tokio::sync::watch;
use tracing::info;
use url::Url;

use super::destination::Destination;
use super::state::UplinkState;
use crate::client::RequestHead;
use crate::metrics::PushMetrics;
use crate::settings::{BacklogOrder, PushSettings};

/// The longest pause before a failed request or file operation is tried again.
pub(super) const LONGEST_PAUSE: Duration = Duration::from_secs(1);

pub(super) struct Uplink {
    pub destination: Arc<Destination>,
    pub input: String,
    /// The publishing point. Its path ends in a `/`.
    pub base_url: Url,
    /// What goes before a track's name in `Streams()`.
    pub stream_prefix: String,
    pub order: BacklogOrder,
    /// How far back the manifests reach.
    pub window: Duration,
    pub spool_folder: Option<PathBuf>,
    pub metrics: PushMetrics,
    pub state: Arc<Mutex<UplinkState>>,
    pub changed: watch::Sender<()>,
}

impl Uplink {
    pub(super) fn settings(&self) -> &PushSettings {
        self.destination.settings()
    }

    /// What its log lines start with.
    pub(super) fn subject(&self) -> String {
        format!("input {}: push {}", self.input, self.destination.name)
    }

    /// Only the URL's origin is logged, since its path and its query may hold a key.
    pub(super) fn subject_of(&self, task: &str) -> String {
        let origin = self.base_url.origin().ascii_serialization();
        format!("{} ({task} to {origin})", self.subject())
    }

    pub(super) fn note_recovery(&self, task: &str) {
        let was_failing = self.update(|state| {
            let was_failing = state.troubles.remove(task).is_some();
            if was_failing {
                state.recoveries += 1;
            }
            was_failing
        });
        if was_failing {
            info!("{}: working again", self.subject_of(task));
        }
    }

    /// Changes the state, brings the metrics up to date, and wakes the tasks that wait.
    pub(super) fn update<T>(&self, change: impl FnOnce(&mut UplinkState) -> T) -> T {
        let mut state = self.state.lock();
        let outcome = change(&mut state);
        state.backlog.measure_age(SystemTime::now());
        state
            .backlog
            .metrics
            .is_ok
            .set(i64::from(!state.is_failing()));
        drop(state);
        self.changed.send_replace(());
        outcome
    }

    /// Calls `find` now and after each update, until it returns something.
    pub(super) async fn wait_for<T>(
        &self,
        mut find: impl FnMut(&mut UplinkState) -> Option<T>,
    ) -> T {
        let mut changes = self.changed.subscribe();
        loop {
            let found = find(&mut self.state.lock());
            if let Some(found) = found {
                return found;
            }
            // This cannot fail, since `self` holds the sender.
            let _ = changes.changed().await;
        }
    }

    pub(super) async fn wait_until(&self, is_met: impl Fn(&UplinkState) -> bool) {
        self.wait_for(|state| is_met(state).then_some(())).await;
    }

    /// The request that uploads to `path`, which must need no escaping.
    pub(super) fn request(&self, path: &str, media_type: &'static str) -> RequestHead {
        let mut url = self.base_url.clone();
        url.set_path(&format!("{}{path}", self.base_url.path()));
        RequestHead {
            method: self.settings().http_method(),
            url,
            media_type,
            is_gzipped: false,
        }
    }
}
