//! Puts an input's live output together from what the config asks for.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use mxf_cloud::Destination;
use mxf_transcoder::GroupClock;
use xxhash_rust::xxh3::xxh3_64;

use super::handles::Handles;
use crate::config::Config;
use crate::outputs::{LiveOutput, LiveSetup, PackageWriter, PushRoute, Pushers, SegmentOutputs};
use crate::support::SegmentStore;

#[derive(Clone)]
pub(super) struct InputLive {
    pub output: Arc<LiveOutput>,
    /// `None` without an HTTP server.
    pub store: Option<Arc<SegmentStore>>,
}

pub(super) fn setup(
    input: &str,
    real_time: bool,
    config: &Config,
    destinations: &[Arc<Destination>],
) -> LiveSetup {
    let route = |destination: &Arc<Destination>| {
        let taken = config
            .inputs
            .iter()
            .filter(|other| destination.takes(&other.name));
        PushRoute {
            destination: destination.clone(),
            is_shared: taken.count() > 1,
            window: config.live.window,
        }
    };
    LiveSetup {
        settings: config.live.clone(),
        // A file's presentation is one of its own, and goes on from no other.
        numbering_file: if real_time {
            numbering_file(config, input)
        } else {
            None
        },
        routes: destinations
            .iter()
            .filter(|destination| destination.takes(input))
            .map(route)
            .collect(),
    }
}

/// `None` if nothing would use the segments.
pub(super) fn start(
    input: &str,
    real_time: bool,
    setup: LiveSetup,
    clock: GroupClock,
    config: &Config,
    handles: &Handles,
) -> Result<Option<InputLive>> {
    let Handles {
        metrics,
        threads,
        runtime,
        stop,
        ..
    } = handles;
    let mut outputs = SegmentOutputs {
        store: None,
        package: None,
        pushers: Pushers::new(
            input,
            real_time,
            metrics.push.clone(),
            runtime.clone(),
            stop.clone(),
        ),
    };
    if !config.http.listen.is_empty() {
        outputs.store = Some(Arc::new(SegmentStore::new(config.live.window)));
    }
    if !config.package.dir.as_os_str().is_empty() {
        outputs.package = Some(PackageWriter::start(
            &config.package.dir,
            input,
            real_time,
            &metrics.live,
            threads,
        )?);
    }
    for route in &setup.routes {
        outputs.pushers.add(route)?;
    }
    if outputs.is_empty() {
        return Ok(None);
    }
    let store = outputs.store.clone();
    let output = LiveOutput::start(
        input,
        real_time,
        setup,
        clock,
        outputs,
        handles.for_live(),
        threads,
    )?;
    Ok(Some(InputLive {
        output: Arc::new(output),
        store,
    }))
}

/// It is in the spool folder. Without one it is in the user's state folder, under a name for where
/// the output goes. `None` if a later run could not be told to be the same output.
fn numbering_file(config: &Config, input: &str) -> Option<PathBuf> {
    if !config.spool.dir.as_os_str().is_empty() {
        return Some(config.spool.dir.join(format!("{input}.numbering")));
    }
    let folder = |variable| {
        std::env::var_os(variable)
            .map(PathBuf::from)
            .filter(|folder| folder.is_absolute())
    };
    let state = match folder("XDG_STATE_HOME") {
        Some(state) => state,
        None => folder("HOME")?.join(".local/state"),
    };
    let hash = xxh3_64(output_address(config)?.as_bytes());
    Some(state.join(format!("mxfgw/{input}-{hash:016x}.numbering")))
}

fn output_address(config: &Config) -> Option<String> {
    let listen = &config.http.listen;
    if let Some(destination) = config.destinations.first() {
        Some(destination.url.clone())
    } else if !listen.is_empty() && !listen.ends_with(":0") {
        Some(listen.clone())
    } else {
        // An empty path is an error here.
        let folder = std::path::absolute(&config.package.dir).ok()?;
        Some(folder.display().to_string())
    }
}
