//! DASH-IF ingest to any number of destinations. Each input has an uplink to each, with a lane for each track.

mod backlog;
mod feeder;
mod lane;
mod legacy;
mod manifests;
mod outbox;
mod profile;
mod pusher;
mod spool;
mod uplink;

use std::path::PathBuf;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Weak};

use anyhow::{Context, Result, bail};
use parking_lot::Mutex;
use tokio::sync::watch;
use url::Position;
use xxhash_rust::xxh3::xxh3_64;

use crate::client::Remote;
use crate::error::Error;
use crate::settings::{PushSettings, SpoolSettings};
pub use pusher::{PushedInput, Pusher};
use uplink::Uplink;

/// A destination, as all inputs share it.
pub struct Destination {
    /// For logs and metrics.
    name: String,
    remote: Arc<Remote>,
    folder: Option<PathBuf>,
    spool_limit: u64,
    spooled_bytes: Arc<AtomicU64>,
    live_uploads: watch::Sender<usize>,
    uplinks: Mutex<Vec<Weak<Uplink>>>,
}

/// How uploads to a destination are going.
#[derive(Clone, Debug)]
pub struct DestinationStatus {
    /// Its name in logs and metrics.
    pub name: String,
    /// The scheme, host and port of its URL.
    pub host: String,
    /// Why requests are failing, while they are.
    pub trouble: Option<String>,
    /// The bytes that it does not have yet.
    pub backlog_bytes: u64,
    /// How long the oldest of those have waited.
    pub backlog_seconds: f64,
}

fn open_all(
    all: &[PushSettings],
    spool: &SpoolSettings,
    running: &[Arc<Destination>],
) -> Result<Vec<Arc<Destination>>> {
    let mut targets = Vec::<Arc<Destination>>::new();
    for (settings, written) in PushSettings::with_names(all).into_iter().zip(all) {
        let backup = settings
            .backup
            .then(|| settings.to_backup())
            .transpose()
            .map_err(anyhow::Error::msg)?;
        for settings in [settings].into_iter().chain(backup) {
            let name = settings.name.clone();
            let own = Destination::new(spool, settings, !written.name.is_empty())
                .with_context(|| format!("push {name}"))?;
            if let Some(other) = targets
                .iter()
                .find(|other| own.folder.is_some() && other.folder == own.folder)
            {
                bail!(
                    "push {name} would share its spool with push {}; give each a name of its own",
                    other.name
                );
            }
            let is_same = |other: &&Arc<Destination>| {
                (&other.remote.settings, &other.folder, other.spool_limit)
                    == (&own.remote.settings, &own.folder, own.spool_limit)
            };
            targets.push(
                running
                    .iter()
                    .find(is_same)
                    .cloned()
                    .unwrap_or_else(|| Arc::new(own)),
            );
        }
    }
    Ok(targets)
}

impl Destination {
    /// Opens a destination for each of `settings`, and one for each backup. One that is already in
    /// `running` with the same settings is reused. Fails if a certificate or a secret cannot be read.
    pub fn open_all(
        settings: &[PushSettings],
        spool: &SpoolSettings,
        running: &[Arc<Destination>],
    ) -> Result<Vec<Arc<Destination>>, Error> {
        open_all(settings, spool, running).map_err(Error)
    }

    fn new(spool: &SpoolSettings, settings: PushSettings, is_named: bool) -> Result<Destination> {
        // A place in the config can change, and a backlog must not then go to another receiver.
        let point = settings
            .publishing_point("input")
            .map_err(anyhow::Error::msg)?;
        let address = format!(
            "{:?} {}",
            settings.profile,
            &point[Position::BeforeHost..Position::AfterPath]
        );
        let own = if is_named {
            settings.name.clone()
        } else {
            format!("{:016x}", xxh3_64(address.as_bytes()))
        };
        Ok(Destination {
            name: settings.name.clone(),
            remote: Arc::new(Remote::new(settings)?),
            folder: (!spool.dir.as_os_str().is_empty()).then(|| spool.dir.join(own)),
            spool_limit: u64::from(spool.max_mib) << 20,
            spooled_bytes: Arc::default(),
            live_uploads: watch::Sender::new(0),
            uplinks: Mutex::default(),
        })
    }

    /// Sums up the uploads of all its inputs.
    pub fn status(&self) -> DestinationStatus {
        let host = self
            .remote
            .settings
            .publishing_point("input")
            .map(|url| url.origin().ascii_serialization())
            .unwrap_or_default();
        let mut status = DestinationStatus {
            name: self.name.clone(),
            host,
            trouble: None,
            backlog_bytes: 0,
            backlog_seconds: 0.0,
        };
        let mut uplinks = self.uplinks.lock();
        uplinks.retain(|uplink| uplink.strong_count() > 0);
        for uplink in uplinks.iter().filter_map(Weak::upgrade) {
            let state = uplink.state.lock();
            status.trouble = status.trouble.or(state.troubles.values().next().cloned());
            status.backlog_bytes += state.outbox.metrics.backlog_bytes.get() as u64;
            status.backlog_seconds = status
                .backlog_seconds
                .max(state.outbox.metrics.backlog_age.get());
        }
        status
    }

    /// Whether `input` is to be sent here.
    pub fn takes(&self, input: &str) -> bool {
        let inputs = &self.remote.settings.inputs;
        inputs.is_empty() || inputs.iter().any(|name| name == input)
    }
}

/// While there is one, no backlog starts on its way to the destination.
struct LiveUpload(watch::Sender<usize>);

impl LiveUpload {
    fn new(target: &Destination) -> LiveUpload {
        target.live_uploads.send_modify(|count| *count += 1);
        LiveUpload(target.live_uploads.clone())
    }
}

impl Drop for LiveUpload {
    fn drop(&mut self) {
        self.0.send_modify(|count| *count -= 1);
    }
}
