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
use serde::Serialize;
use tokio::sync::watch;
use url::Position;
use utoipa::ToSchema;
use xxhash_rust::xxh3::xxh3_64;

use crate::client::Remote;
use crate::config::{Config, Destination};
pub(crate) use pusher::Pusher;
use uplink::Uplink;

/// A destination, as all inputs share it.
pub(crate) struct Target {
    /// For logs and metrics.
    name: String,
    remote: Arc<Remote>,
    folder: Option<PathBuf>,
    spool_limit: u64,
    spooled_bytes: Arc<AtomicU64>,
    live_uploads: watch::Sender<usize>,
    uplinks: Mutex<Vec<Weak<Uplink>>>,
}

#[derive(Serialize, ToSchema)]
pub(crate) struct DestinationStatus {
    pub name: String,
    /// The scheme, host and port of its URL.
    pub host: String,
    /// Why requests are failing, while they are.
    pub trouble: Option<String>,
    /// What it does not have yet, and how long the oldest of that has waited.
    pub backlog_bytes: u64,
    pub backlog_seconds: f64,
}

/// The config's destinations, with their backups; from `running` where they are the same. Fails if a certificate or a
/// secret cannot be read.
pub(crate) fn targets(config: &Config, running: &[Arc<Target>]) -> Result<Vec<Arc<Target>>> {
    let mut targets = Vec::<Arc<Target>>::new();
    for (settings, written) in config.named_destinations().zip(&config.destinations) {
        let backup = settings
            .backup
            .then(|| settings.to_backup())
            .transpose()
            .map_err(anyhow::Error::msg)?;
        for settings in [settings].into_iter().chain(backup) {
            let name = settings.name.clone();
            let own = Target::new(config, settings, !written.name.is_empty())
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
            let is_same = |other: &&Arc<Target>| {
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

impl Target {
    fn new(config: &Config, settings: Destination, is_named: bool) -> Result<Target> {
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
        Ok(Target {
            name: settings.name.clone(),
            remote: Arc::new(Remote::new(settings)?),
            folder: (!config.spool.dir.as_os_str().is_empty()).then(|| config.spool.dir.join(own)),
            spool_limit: u64::from(config.spool.max_mib) << 20,
            spooled_bytes: Arc::default(),
            live_uploads: watch::Sender::new(0),
            uplinks: Mutex::default(),
        })
    }

    pub(crate) fn status(&self) -> DestinationStatus {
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

    pub(crate) fn takes(&self, input: &str) -> bool {
        let inputs = &self.remote.settings.inputs;
        inputs.is_empty() || inputs.iter().any(|name| name == input)
    }
}

/// While there is one, no backlog starts on its way to the destination.
struct LiveUpload(watch::Sender<usize>);

impl LiveUpload {
    fn new(target: &Target) -> LiveUpload {
        target.live_uploads.send_modify(|count| *count += 1);
        LiveUpload(target.live_uploads.clone())
    }
}

impl Drop for LiveUpload {
    fn drop(&mut self) {
        self.0.send_modify(|count| *count -= 1);
    }
}
