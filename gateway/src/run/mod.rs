//! `mxfgw run`: opens everything that the config names, wires it up, and closes it in order.

mod receive;
mod workers;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use mxf_klv::Options;
use mxf_transcoder::GroupClock;
use tokio::runtime::Handle;
use tracing::info;

use crate::config::{Config, UsageError};
use crate::input::Input;
use crate::metrics::Metrics;
use crate::net::Endpoint;
use crate::origin::{self, Origin};
use crate::push::{self, Target};
use crate::stop::Stop;
use crate::{live, record};
use receive::Receiver;
pub(crate) use workers::Workers;

/// Pre-roll starts at a key frame, which may be this much earlier.
const LONGEST_USUAL_GOP: Duration = Duration::from_secs(2);

/// What every part of a running gateway shares.
#[derive(Clone)]
pub(crate) struct Gateway {
    pub config: Arc<Config>,
    pub targets: Vec<Arc<Target>>,
    pub metrics: Arc<Metrics>,
    pub stop: Stop,
    pub runtime: Handle,
    pub workers: Workers,
}

/// A gateway whose sockets are open, and where they are.
pub(crate) struct Running {
    pub gateway: Gateway,
    pub inputs: Vec<String>,
    pub origin: Option<String>,
}

pub(crate) fn run(config: Config) -> Result<()> {
    let (stop, runtime) = Stop::on_signals()?;
    let outcome =
        start(config, stop, runtime.handle().clone(), "ready").and_then(|running| running.gateway.workers.join());
    // A name lookup that hangs must not keep the program alive.
    runtime.shutdown_background();
    outcome
}

/// Nothing is received until all has opened, so an error here leaves nothing half done. `greeting` starts the
/// line that says where the sockets are.
pub(crate) fn start(config: Config, stop: Stop, runtime: Handle, greeting: &str) -> Result<Running> {
    config.check()?;
    let gateway = Gateway {
        targets: push::targets(&config).map_err(|cause| UsageError(format!("{cause:#}")))?,
        config: Arc::new(config),
        metrics: Arc::new(Metrics::new()?),
        stop,
        runtime,
        workers: Workers::default(),
    };
    let config = &gateway.config;
    let mut opened = Vec::new();
    for settings in &config.inputs {
        let endpoint = Endpoint::parse(&settings.url).map_err(UsageError)?;
        let lookback =
            if config.record.preroll.is_zero() { Duration::ZERO } else { config.record.preroll + LONGEST_USUAL_GOP };
        let foresees = !config.live.chunk.is_zero() && !endpoint.is_file();
        let input = Input::open(
            &endpoint,
            Options { lookback, foresees, max_gap: config.record.max_gap, ..Options::default() },
        )
        .with_context(|| format!("input {}", settings.name))?;
        opened.push((settings, endpoint, input));
    }
    let listener = origin::listen(&gateway)?;

    let folders = record::open_all(&gateway)?;
    let (mut sets, mut feeds, mut clocks) = (BTreeMap::new(), HashMap::new(), HashMap::new());
    for group in config.inputs.iter().map(|input| &input.group).collect::<BTreeSet<_>>() {
        let members = opened.iter().filter(|(settings, ..)| settings.group == *group);
        let members: Vec<_> = members.map(|(settings, endpoint, _)| (*settings, endpoint)).collect();
        let (set, own) = record::start(&gateway, group, &members, &folders)?;
        feeds.extend(members.iter().map(|(settings, _)| &settings.name).zip(own));
        sets.insert(group.clone(), set);
        clocks.insert(group, GroupClock::default());
    }
    let viewable =
        opened.iter().filter(|(_, endpoint, _)| !endpoint.is_tracker()).map(|(settings, ..)| &*settings.name);
    let origin = listener.map(|listener| Origin::start(&gateway, listener, viewable, sets)).transpose()?;

    let mut receivers = Vec::new();
    for (settings, endpoint, input) in opened {
        let name = &settings.name;
        let channel = origin.as_ref().and_then(|origin| origin.channel(name));
        let live = (!endpoint.is_tracker())
            .then(|| live::start(&gateway, name, &endpoint, clocks[&settings.group].clone(), channel));
        let feed = feeds.remove(name).context("an input has no group")?;
        receivers.push(Receiver::new(&gateway, name, endpoint.is_file(), input, feed, live.transpose()?.flatten()));
    }

    let inputs: Vec<_> = receivers.iter().map(|receiver| receiver.location().to_owned()).collect();
    let origin = origin.map(|origin| origin.url.clone());
    let named =
        config.inputs.iter().zip(&inputs).map(|(settings, location)| format!("{} on {location}", settings.name));
    let served = origin.iter().map(|url| format!("serving {url}"));
    info!("{greeting}: {}", crate::log::printable(&named.chain(served).collect::<Vec<_>>().join(", ")));
    for (settings, receiver) in config.inputs.iter().zip(receivers) {
        gateway.workers.spawn("in", &settings.name, move || receiver.run())?;
    }
    if config.inputs.is_empty() {
        let (stop, runtime) = (gateway.stop.clone(), gateway.runtime.clone());
        gateway.workers.spawn("wait", "stop", move || {
            runtime.block_on(stop.raised());
            Ok(())
        })?;
    }
    Ok(Running { gateway, inputs, origin })
}
