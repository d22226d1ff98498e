//! DASH-IF ingest to any number of destinations. Each input has an uplink to each, with a lane for each track.

mod backlog;
mod lane;
mod legacy;
mod manifests;
mod outbox;
mod profile;
mod pusher;
mod spool;
mod uplink;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use anyhow::{Context, Result};
use tokio::sync::watch;
use url::Position;
use xxhash_rust::xxh3::xxh3_64;

use crate::client::Remote;
use crate::config::{Config, Destination};
pub(crate) use pusher::Pusher;

/// A destination, as all inputs share it.
pub(crate) struct Target {
    /// For logs and metrics.
    name: String,
    remote: Arc<Remote>,
    folder: Option<PathBuf>,
    spool_limit: u64,
    spooled_bytes: Arc<AtomicU64>,
    live_uploads: watch::Sender<usize>,
}

/// The config's destinations, with their backups. Fails if a certificate or a secret cannot be read.
pub(crate) fn targets(config: &Config) -> Result<Vec<Arc<Target>>> {
    let mut targets = Vec::new();
    for (number, settings) in (1..).zip(&config.destinations) {
        let is_named = !settings.name.is_empty();
        let settings =
            Destination { name: if is_named { settings.name.clone() } else { number.to_string() }, ..settings.clone() };
        let backup = settings.backup.then(|| settings.to_backup()).transpose().map_err(anyhow::Error::msg)?;
        for settings in [settings].into_iter().chain(backup) {
            let name = settings.name.clone();
            targets.push(Arc::new(Target::new(config, settings, is_named).with_context(|| format!("push {name}"))?));
        }
    }
    Ok(targets)
}

impl Target {
    fn new(config: &Config, settings: Destination, is_named: bool) -> Result<Target> {
        // A place in the config can change, and a backlog must not then go to another receiver.
        let point = settings.publishing_point("input").map_err(anyhow::Error::msg)?;
        let address = format!("{:?} {}", settings.profile, &point[Position::BeforeHost..Position::AfterPath]);
        let own = if is_named { settings.name.clone() } else { format!("{:016x}", xxh3_64(address.as_bytes())) };
        Ok(Target {
            name: settings.name.clone(),
            remote: Arc::new(Remote::new(settings)?),
            folder: (!config.spool.dir.as_os_str().is_empty()).then(|| config.spool.dir.join(own)),
            spool_limit: u64::from(config.spool.max_mib) << 20,
            spooled_bytes: Arc::default(),
            live_uploads: watch::Sender::new(0),
        })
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
