//! Opens everything that the config names, connects it, and waits for its end.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Result;
use mxf_cloud::Destination;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tracing::{info, warn};

use super::gateway::{Gateway, NewInput};
use super::handles::Handles;
use super::reload::{Reloader, webhook_of};
use super::systemd;
use crate::config::{Config, ConfigEditor, ConfigSource, UsageError};
use crate::http::{HttpServer, OscServer, RunningOsc};
use crate::outputs::Relay;
use crate::support::Stop;
use crate::support::log::printable;

/// A gateway whose sockets are open.
pub(crate) struct StartedGateway {
    handles: Handles,
    /// That of its page, if it has one.
    pub url: Option<String>,
    osc: Mutex<Option<RunningOsc>>,
}

impl StartedGateway {
    /// Each input's URL, in the config's order, with the port that the system chose.
    pub(crate) fn input_locations(&self) -> Vec<String> {
        self.handles
            .parts
            .current()
            .inputs
            .iter()
            .map(|input| input.location.clone())
            .collect()
    }

    pub(crate) fn stop(&self) {
        self.handles.stop.raise();
    }

    /// Waits until every thread has ended, and a little for the webhook.
    pub(crate) fn wait(&self) -> Result<()> {
        let outcome = self.handles.threads.join();
        if let Some(osc) = self.osc.lock().take() {
            self.handles.runtime.block_on(osc.finish());
        }
        self.handles
            .runtime
            .block_on(self.handles.events.webhook.flush());
        outcome
    }
}

/// Runs a gateway until a signal, or until its files are read.
pub(crate) fn run(source: ConfigSource) -> Result<()> {
    // A service starts with a limit of 1,024 open files, and an input takes several.
    if let Ok((_, hard_limit)) = getrlimit(Resource::RLIMIT_NOFILE) {
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard_limit, hard_limit);
    }
    let (stop, runtime) = Stop::on_signals()?;
    let outcome =
        start(source, stop.clone(), runtime.handle().clone(), "ready").and_then(|gateway| {
            runtime.spawn(systemd::report(stop));
            gateway.wait()
        });
    // A name lookup that hangs must not keep the program alive.
    runtime.shutdown_background();
    outcome
}

/// Checks all that can be checked without opening a port or writing a file.
pub(crate) fn check(source: &ConfigSource) -> Result<()> {
    let config = read_config(source)?;
    Destination::open_all(&config.destinations, &config.spool, &[])
        .map_err(UsageError::caused_by)?;
    webhook_of(&config).map_err(UsageError::caused_by)?;
    Ok(HttpServer::check(&config.http, &config.access)?)
}

/// Nothing is received until all has opened, so an error here leaves nothing half done. `greeting`
/// starts the line that says where the sockets are.
pub(crate) fn start(
    source: ConfigSource,
    stop: Stop,
    runtime: Handle,
    greeting: &str,
) -> Result<StartedGateway> {
    let config = Arc::new(read_config(&source)?);
    let destinations = Destination::open_all(&config.destinations, &config.spool, &[])
        .map_err(UsageError::caused_by)?;
    let webhook = webhook_of(&config).map_err(UsageError::caused_by)?;
    let handles = Handles::new(stop, runtime)?;
    let mut inputs = Vec::new();
    for settings in &config.inputs {
        inputs.push(NewInput::open(settings, &config)?);
    }
    for relay in &config.relays {
        Relay::probe(relay)?;
    }
    let (editor, edits) = ConfigEditor::new(source.has_file());
    let osc = if config.control.osc.is_empty() {
        None
    } else {
        let opening = OscServer::open(&config.control.osc, handles.for_http(editor.clone()));
        Some(handles.runtime.block_on(opening)?)
    };
    let server = if config.http.listen.is_empty() {
        None
    } else {
        let opening = HttpServer::open(
            &config.http,
            &config.access,
            &config.ingest,
            handles.for_http(editor),
        );
        Some(handles.runtime.block_on(opening)?)
    };
    handles.events.webhook.direct_to(webhook);
    let mut gateway = Gateway::new(config, destinations, handles.clone())?;
    gateway.connect(inputs)?;

    let url = server.as_ref().map(|server| server.url.clone());
    let guard = server.as_ref().map(HttpServer::guard);
    if let Some(server) = server {
        handles.runtime.spawn(server.serve());
    }
    let osc_address = osc.as_ref().map(|osc| osc.address);
    let osc = {
        let _within = handles.runtime.enter();
        Mutex::new(osc.map(OscServer::serve))
    };
    let reloader = if only_reads_files(&gateway) {
        None
    } else {
        let _within = handles.runtime.enter();
        Some(Reloader::new(source, guard, edits)?)
    };
    info!(
        "{greeting}: {}",
        printable(&sockets_of(&gateway, osc_address, url.as_deref()))
    );
    gateway.launch()?;
    if let Some(reloader) = reloader {
        handles.threads.spawn("reload", "config", move || {
            reloader.run(gateway);
            Ok(())
        })?;
    }
    Ok(StartedGateway { handles, url, osc })
}

fn read_config(source: &ConfigSource) -> Result<Config> {
    let config = source.config()?;
    for warning in config.warnings() {
        warn!("{warning}");
    }
    Ok(config)
}

/// Such a gateway takes no changes, and ends when its files do.
fn only_reads_files(gateway: &Gateway) -> bool {
    let inputs = &gateway.inputs;
    !inputs.is_empty()
        && !gateway.config.ingest.enabled
        && inputs.iter().all(|input| input.endpoint.is_file())
}

fn sockets_of(gateway: &Gateway, osc: Option<SocketAddr>, url: Option<&str>) -> String {
    let mut sockets = Vec::new();
    for input in &gateway.inputs {
        let name = &input.settings.name;
        let location = &input.view.location;
        sockets.push(match gateway.config.label_of(name) {
            Some(label) => format!("{name} on {location} ({label})"),
            None => format!("{name} on {location}"),
        });
    }
    if let Some(address) = osc {
        sockets.push(format!("OSC on {address}"));
    }
    if let Some(url) = url {
        sockets.push(format!("serving {url}"));
    }
    sockets.join(", ")
}
