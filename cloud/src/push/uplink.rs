//! One input's way to one destination: what its tasks share, and the task that keeps its spool.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mxf_transcoder::{Period, Segment};
use parking_lot::Mutex;
use tokio::sync::watch;
use tracing::{error, info, warn};
use url::Url;

use super::outbox::Outbox;
use super::profile::Remedy;
use super::{Destination, spool};
use crate::client::{Call, Client, Failure, Payload};
use crate::log::{Throttle, printable};
use crate::metrics::PushMetrics;
use crate::settings::BacklogOrder;

const FIRST_PAUSE: Duration = Duration::from_millis(100);
pub(super) const LONGEST_PAUSE: Duration = Duration::from_secs(1);
const REST: Duration = Duration::from_secs(30);
/// How often anything is tried once the input has ended.
const LAST_TRIES: u32 = 3;

pub(super) struct State {
    pub outbox: Outbox,
    /// The latest period, and whether the receiver has been sent an MPD for it.
    pub period: Option<(Arc<Period>, bool)>,
    /// Segments that have been delivered and are not yet listed, without their bytes.
    pub delivered: Vec<Segment>,
    /// By lane, while its requests fail.
    pub troubles: BTreeMap<String, String>,
    /// Counts the times that a lane has come to work again.
    pub recoveries: u64,
    /// Tracks whose lanes are running.
    pub lanes: usize,
    /// Whether no more will be added.
    pub is_closed: bool,
}

pub(super) struct Uplink {
    pub target: Arc<Destination>,
    pub input: String,
    /// Ends in a `/`.
    pub point: Url,
    /// What goes before a track's name in `Streams()`.
    pub prefix: String,
    pub order: BacklogOrder,
    pub window: Duration,
    pub folder: Option<PathBuf>,
    pub metrics: PushMetrics,
    pub state: Mutex<State>,
    pub changed: watch::Sender<()>,
}

impl Uplink {
    pub(super) fn subject(&self) -> String {
        format!("input {}: push {}", self.input, self.target.name)
    }

    /// The path and the query may hold a key.
    fn subject_of(&self, lane: &str) -> String {
        format!(
            "{} ({lane} to {})",
            self.subject(),
            self.point.origin().ascii_serialization()
        )
    }

    pub(super) fn note_recovery(&self, lane: &str) {
        if self
            .update(|state| state.troubles.remove(lane).map(|_| state.recoveries += 1))
            .is_some()
        {
            info!("{}: working again", self.subject_of(lane));
        }
    }

    pub(super) fn update<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let outcome = {
            let mut state = self.state.lock();
            let outcome = change(&mut state);
            state.outbox.measure_age(SystemTime::now());
            state
                .outbox
                .metrics
                .is_ok
                .set(state.troubles.is_empty().into());
            outcome
        };
        self.changed.send_replace(());
        outcome
    }

    /// Waits until `look` finds something.
    pub(super) async fn wait<T>(&self, mut look: impl FnMut(&mut State) -> Option<T>) -> T {
        let mut changes = self.changed.subscribe();
        loop {
            if let Some(found) = look(&mut self.state.lock()) {
                return found;
            }
            // The sender is our own.
            let _ = changes.changed().await;
        }
    }

    /// `path` is of our making, and needs no escaping.
    pub(super) fn call(&self, path: &str, media_type: &'static str) -> Call {
        let mut url = self.point.clone();
        url.set_path(&format!("{}{path}", self.point.path()));
        Call {
            method: self.target.remote.settings.http_method(),
            url,
            media_type,
            is_gzipped: false,
        }
    }

    /// Writes each segment to the spool, and removes each file that is done with, until no lane is left.
    pub(super) async fn keep_spool(self: Arc<Self>, folder: PathBuf) {
        let mut faults = Throttle::new(self.subject());
        let has_work =
            |state: &mut State| !(state.outbox.unsaved.is_empty() && state.outbox.spent.is_empty());
        while self
            .wait(|state| {
                if has_work(state) {
                    Some(true)
                } else {
                    (state.is_closed && state.lanes == 0).then_some(false)
                }
            })
            .await
        {
            let (uplink, folder) = (self.clone(), folder.clone());
            if let Ok(Err(cause)) =
                tokio::task::spawn_blocking(move || uplink.save_all(&folder)).await
            {
                faults.warn(
                    "spool",
                    format_args!("{cause:#}; the backlog is held in memory, as far as that goes"),
                );
                let ended = self.wait(|state| (state.is_closed && state.lanes == 0).then_some(()));
                if tokio::time::timeout(LONGEST_PAUSE, ended).await.is_ok()
                    && self.state.lock().outbox.spent.is_empty()
                {
                    return;
                }
            }
        }
    }

    fn save_all(&self, folder: &std::path::Path) -> anyhow::Result<()> {
        let (unsaved, spent) = self.update(|state| {
            (
                std::mem::take(&mut state.outbox.unsaved),
                std::mem::take(&mut state.outbox.spent),
            )
        });
        spent
            .iter()
            .for_each(|file| drop(std::fs::remove_file(file)));
        for (at, (track, key)) in unsaved.iter().cloned().enumerate() {
            let (own, is_behind) = {
                let mut state = self.state.lock();
                let is_failing = !state.troubles.is_empty();
                let waiting = &state.outbox.tray(&track).queue.waiting;
                (
                    waiting
                        .get(&key)
                        .map(|own| (own.item.segment.clone(), own.made)),
                    is_failing || waiting.len() > 1,
                )
            };
            if let Some((segment, made)) = own {
                let file = spool::write(folder, &segment, made, is_behind).inspect_err(|_| {
                    self.state
                        .lock()
                        .outbox
                        .unsaved
                        .splice(..0, unsaved[at..].iter().cloned());
                })?;
                self.update(|state| state.outbox.save(&track, key, file, is_behind));
            }
        }
        Ok(())
    }
}

/// One connection's requests, with their counts, their log lines and the pauses between failures.
pub(super) struct Caller {
    pub uplink: Arc<Uplink>,
    pub lane: String,
    client: Client,
    /// In a row, and since the input ended.
    pub failures: u32,
    last_tries: u32,
}

impl Caller {
    pub(super) fn new(uplink: &Arc<Uplink>, lane: &str) -> Caller {
        let client = Client::new(uplink.target.remote.clone(), uplink.point.clone());
        Caller {
            uplink: uplink.clone(),
            lane: lane.into(),
            client,
            failures: 0,
            last_tries: 0,
        }
    }

    pub(super) fn subject(&self) -> String {
        self.uplink.subject_of(&self.lane)
    }

    pub(super) async fn send(&mut self, call: Call, payload: Payload) -> Result<Url, Failure> {
        let outcome = self.client.send(call, payload).await;
        let Uplink {
            metrics,
            input,
            target,
            ..
        } = &*self.uplink;
        metrics
            .requests
            .with_label_values(&[
                input.as_str(),
                &target.name,
                &self.lane,
                if outcome.is_ok() { "ok" } else { "error" },
            ])
            .inc();
        outcome
    }

    pub(super) fn succeed(&mut self) {
        if std::mem::take(&mut self.failures) > 0 {
            self.last_tries = 0;
            self.uplink.note_recovery(&self.lane);
        }
    }

    /// Logs `failure` if it is news, and gives what to do about it.
    pub(super) fn fail(&mut self, failure: &Failure, refusals: u32) -> Remedy {
        self.failures += 1;
        let remedy = self
            .uplink
            .target
            .remote
            .settings
            .remedy(failure, self.failures, refusals);
        let next = match remedy {
            Remedy::Retry => "retrying",
            Remedy::Rest => "trying only every 30 s",
            Remedy::Skip => "that is skipped",
        };
        let trouble = format!("{}; {next}", printable(&failure.to_string()));
        if self
            .uplink
            .update(|state| state.troubles.insert(self.lane.clone(), trouble.clone()))
            .as_ref()
            != Some(&trouble)
        {
            if remedy == Remedy::Retry {
                warn!("{}: {trouble}", self.subject())
            } else {
                error!("{}: {trouble}", self.subject())
            }
        }
        remedy
    }

    /// Waits until the next try is due. `false` means that there is to be none.
    pub(super) async fn pause(&mut self, remedy: Remedy) -> bool {
        if remedy == Remedy::Rest {
            drop(
                tokio::time::timeout(
                    REST,
                    self.uplink.wait(|state| state.is_closed.then_some(())),
                )
                .await,
            );
        }
        self.last_tries += u32::from(self.uplink.state.lock().is_closed && remedy != Remedy::Skip);
        if self.last_tries < LAST_TRIES && remedy != Remedy::Skip {
            tokio::time::sleep(LONGEST_PAUSE.min(FIRST_PAUSE * (1 << self.failures.min(8)) / 2))
                .await;
        }
        self.last_tries < LAST_TRIES
    }
}
