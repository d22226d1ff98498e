//! A destination, which all the inputs that go to it share.

use std::path::PathBuf;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Weak};

use anyhow::{Context, Result, ensure};
use parking_lot::Mutex;
use tokio::sync::watch;
use url::Position;
use xxhash_rust::xxh3::xxh3_64;

use super::state::UplinkState;
use crate::client::ClientContext;
use crate::error::Error;
use crate::settings::{Profile, PushSettings, SpoolSettings};

/// A receiver of pushed segments. Its inputs share its bandwidth cap and its room in the spool.
pub struct Destination {
    /// The name in logs and metrics.
    pub(super) name: String,
    pub(super) context: Arc<ClientContext>,
    pub(super) spool_folder: Option<PathBuf>,
    pub(super) spool_limit: u64,
    pub(super) spooled_bytes: Arc<AtomicU64>,
    /// How many live segments are on their way.
    pub(super) live_uploads: watch::Sender<usize>,
    pub(super) uplink_states: Mutex<Vec<Weak<Mutex<UplinkState>>>>,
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

impl Destination {
    /// Opens a destination for each of `settings`, and one for each backup. One that is already in
    /// `running` with the same settings is reused. Fails if a certificate or a secret cannot be
    /// read, or if two destinations would share a spool folder.
    pub fn open_all(
        settings: &[PushSettings],
        spool: &SpoolSettings,
        running: &[Arc<Destination>],
    ) -> Result<Vec<Arc<Destination>>, Error> {
        let mut destinations = Vec::new();
        for (primary, as_written) in PushSettings::with_names(settings).into_iter().zip(settings) {
            let has_given_name = !as_written.name.is_empty();
            for settings in with_backup(primary).map_err(Error::from_message)? {
                let name = settings.name.clone();
                let opened = Destination::open(settings, spool, has_given_name)
                    .with_context(|| format!("push {name}"))
                    .map_err(Error)?;
                opened
                    .check_spool_is_unshared(&destinations)
                    .map_err(Error)?;
                let destination = match running.iter().find(|other| opened.is_same_as(other)) {
                    Some(same) => same.clone(),
                    None => Arc::new(opened),
                };
                destinations.push(destination);
            }
        }
        Ok(destinations)
    }

    fn open(
        settings: PushSettings,
        spool: &SpoolSettings,
        has_given_name: bool,
    ) -> Result<Destination> {
        let folder_name = spool_folder_name(&settings, has_given_name)?;
        let spool_folder = if spool.dir.as_os_str().is_empty() {
            None
        } else {
            Some(spool.dir.join(folder_name))
        };
        Ok(Destination {
            name: settings.name.clone(),
            context: Arc::new(ClientContext::new(settings)?),
            spool_folder,
            spool_limit: u64::from(spool.max_mib) << 20,
            spooled_bytes: Arc::default(),
            live_uploads: watch::Sender::new(0),
            uplink_states: Mutex::default(),
        })
    }

    fn check_spool_is_unshared(&self, others: &[Arc<Destination>]) -> Result<()> {
        for other in others {
            ensure!(
                self.spool_folder.is_none() || other.spool_folder != self.spool_folder,
                "push {} would share its spool with push {}; give each a name of its own",
                self.name,
                other.name
            );
        }
        Ok(())
    }

    fn is_same_as(&self, other: &Destination) -> bool {
        self.settings() == other.settings()
            && self.spool_folder == other.spool_folder
            && self.spool_limit == other.spool_limit
    }

    pub(super) fn settings(&self) -> &PushSettings {
        &self.context.settings
    }

    /// Sums up the uploads of all its inputs.
    pub fn status(&self) -> DestinationStatus {
        let host = match self.settings().publishing_point("input") {
            Ok(url) => url.origin().ascii_serialization(),
            Err(_) => String::new(),
        };
        let mut status = DestinationStatus {
            name: self.name.clone(),
            host,
            trouble: None,
            backlog_bytes: 0,
            backlog_seconds: 0.0,
        };
        let mut states = self.uplink_states.lock();
        states.retain(|state| state.strong_count() > 0);
        for state in states.iter().filter_map(Weak::upgrade) {
            let state = state.lock();
            if status.trouble.is_none() {
                status.trouble = state.troubles.values().next().cloned();
            }
            let metrics = &state.backlog.metrics;
            status.backlog_bytes += metrics.backlog_bytes.get() as u64;
            status.backlog_seconds = status.backlog_seconds.max(metrics.backlog_age.get());
        }
        status
    }

    /// Whether `input` is to be sent here.
    pub fn takes(&self, input: &str) -> bool {
        let inputs = &self.settings().inputs;
        inputs.is_empty() || inputs.iter().any(|name| name == input)
    }
}

fn with_backup(primary: PushSettings) -> Result<Vec<PushSettings>, String> {
    if !primary.backup {
        return Ok(vec![primary]);
    }
    let backup = primary.to_backup()?;
    Ok(vec![primary, backup])
}

/// A destination without a given name goes by a hash of its address. Its position in the config
/// can change, and its backlog must not then go to another receiver.
fn spool_folder_name(settings: &PushSettings, has_given_name: bool) -> Result<String> {
    let url = settings
        .publishing_point("input")
        .map_err(anyhow::Error::msg)?;
    if has_given_name {
        return Ok(settings.name.clone());
    }
    let host_and_path = &url[Position::BeforeHost..Position::AfterPath];
    // These words are in the names of released spools, and must not change.
    let profile = match settings.profile {
        Profile::Cmaf => "Cmaf",
        Profile::CmafMpd => "CmafMpd",
        Profile::CmafLegacy => "CmafLegacy",
        Profile::DashHls => "DashHls",
        Profile::Akamai => "Akamai",
    };
    let address = format!("{profile} {host_and_path}");
    Ok(format!("{:016x}", xxh3_64(address.as_bytes())))
}

/// While one exists, no upload of the destination's backlog starts.
pub(super) struct LiveUploadGuard(watch::Sender<usize>);

impl LiveUploadGuard {
    pub(super) fn new(destination: &Destination) -> LiveUploadGuard {
        destination.live_uploads.send_modify(|count| *count += 1);
        LiveUploadGuard(destination.live_uploads.clone())
    }
}

impl Drop for LiveUploadGuard {
    fn drop(&mut self) {
        self.0.send_modify(|count| *count -= 1);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unnamed_destination_s_spool_folder_keeps_its_released_name() {
        let settings = PushSettings::new("https://dit@cloud.example:8443/in/{input}?key=1".into());
        let expected = xxh3_64(b"Cmaf cloud.example:8443/in/input");
        assert_eq!(
            spool_folder_name(&settings, false).unwrap(),
            format!("{expected:016x}")
        );
    }
}
