//! `mxfgw run`: opens everything that the config names, wires it up, and closes it in order.

mod keeper;
mod receive;
mod roster;
mod site;
mod systemd;
mod workers;

use std::sync::Arc;

use anyhow::Result;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::runtime::Handle;
use tracing::{info, warn};

use crate::config::{Config, Source, UsageError};
use crate::metrics::Metrics;
use crate::origin;
use crate::push::{self, Target};
use crate::status::{Alarms, News};
use crate::stop::Stop;
use crate::webhook::Webhook;
use keeper::Keeper;
pub(crate) use keeper::Request;
pub(crate) use roster::{Listing, Member, Roster};
use site::Site;
pub(crate) use workers::Workers;

/// What every part of a running gateway shares. A part keeps the config that it was started under.
#[derive(Clone)]
pub(crate) struct Gateway {
    pub config: Arc<Config>,
    pub targets: Vec<Arc<Target>>,
    pub metrics: Arc<Metrics>,
    pub alarms: Arc<Alarms>,
    pub news: Arc<News>,
    pub roster: Roster,
    pub stop: Stop,
    pub runtime: Handle,
    pub workers: Workers,
}

/// A gateway whose sockets are open, and the URL of its page if it has one.
pub(crate) struct Running {
    pub gateway: Gateway,
    pub origin: Option<String>,
}

pub(crate) fn run(source: Source) -> Result<()> {
    // A service starts with a limit of 1,024, and an input takes several.
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, most)| setrlimit(Resource::RLIMIT_NOFILE, most, most));
    let (stop, runtime) = Stop::on_signals()?;
    let outcome =
        start(source, stop.clone(), runtime.handle().clone(), "ready").and_then(|running| {
            runtime.spawn(systemd::report(stop));
            running.wait()
        });
    // A name lookup that hangs must not keep the program alive.
    runtime.shutdown_background();
    outcome
}

/// `mxfgw check-config`: all that can be checked without opening a port or writing a file.
pub(crate) fn check(source: &Source) -> Result<()> {
    let config = source.config()?;
    config
        .warnings()
        .iter()
        .for_each(|warning| warn!("{warning}"));
    let outcome = push::targets(&config, &[])
        .and_then(|_| Webhook::new(&config))
        .and_then(|_| origin::credentials(&config, false));
    outcome.map(drop).map_err(usage)
}

fn usage(cause: anyhow::Error) -> anyhow::Error {
    UsageError(format!("{cause:#}")).into()
}

/// Nothing is received until all has opened, so an error here leaves nothing half done. `greeting` starts the
/// line that says where the sockets are.
pub(crate) fn start(
    source: Source,
    stop: Stop,
    runtime: Handle,
    greeting: &str,
) -> Result<Running> {
    let config = Arc::new(source.config()?);
    config
        .warnings()
        .iter()
        .for_each(|warning| warn!("{warning}"));
    let (targets, webhook) = (
        push::targets(&config, &[]).map_err(usage)?,
        Webhook::new(&config).map_err(usage)?,
    );
    let (alarms, roster, workers) = Default::default();
    let (metrics, news) = (Arc::new(Metrics::new()?), News::start(&runtime));
    let gateway = Gateway {
        config: config.clone(),
        targets,
        metrics,
        alarms,
        news,
        roster,
        stop,
        runtime,
        workers,
    };
    let opened = config
        .inputs
        .iter()
        .map(|settings| site::open(&config, settings))
        .collect::<Result<_>>()?;
    config.relays.iter().try_for_each(crate::relay::probe)?;
    let (edits, requests) = tokio::sync::mpsc::channel(1);
    let server = origin::Server::open(&gateway, edits, source.has_file())?;
    gateway.news.webhook.direct_to(webhook);
    let mut site = Site::new(gateway.clone())?;
    let launch = site.wire(opened)?;

    let (listing, origin) = (
        gateway.roster.now(),
        server.as_ref().map(|server| server.url.clone()),
    );
    let guard = server.map(|server| server.serve(&gateway));
    // With nothing but files to read, the program ends when they do.
    let is_batch = !listing.members.is_empty()
        && !config.ingest.enabled
        && listing.members.iter().all(|own| own.endpoint.is_file());
    let keeper = Some((site, requests)).filter(|_| !is_batch);
    let keeper = keeper
        .map(|(site, requests)| {
            Keeper {
                site,
                source,
                guard,
                unsettled: None,
            }
            .prepare(requests)
        })
        .transpose()?;
    let named = listing.members.iter().map(|own| {
        let label = config
            .label_of(&own.settings.name)
            .map(|label| format!(" ({label})"));
        format!(
            "{} on {}{}",
            own.settings.name,
            own.location,
            label.unwrap_or_default()
        )
    });
    let served = origin.iter().map(|url| format!("serving {url}"));
    info!(
        "{greeting}: {}",
        crate::log::printable(&named.chain(served).collect::<Vec<_>>().join(", "))
    );
    launch()?;
    keeper
        .into_iter()
        .try_for_each(|keeper| gateway.workers.spawn("keeper", "of-config", keeper))?;
    Ok(Running { gateway, origin })
}

impl Running {
    /// Waits until every thread has ended, and a little for the webhook.
    pub(crate) fn wait(&self) -> Result<()> {
        let outcome = self.gateway.workers.join();
        self.gateway
            .runtime
            .block_on(self.gateway.news.webhook.flush());
        outcome
    }
}
