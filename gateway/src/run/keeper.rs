//! The thread that owns the running site: it reloads the config, saves the page's changes, and ends the program for an
//! upgrade once no take is open.

use std::time::Duration;

use anyhow::Result;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, oneshot};
use tracing::{error, info, warn};

use super::site::Site;
use crate::config::{Config, Edit, Source, UsageError};
use crate::log::printable;
use crate::origin::{Guard, Rules};
use crate::status::Level;
use crate::webhook::Webhook;

/// How often it looks whether a take has ended, while something waits for that.
const LOOK_EVERY: Duration = Duration::from_millis(250);
const ALARM: &str = "config";

/// A change from the API. The answer names the inputs that it has yet to reach, since they are in a take.
pub(crate) type Request = (Edit, oneshot::Sender<Result<Vec<String>>>);

enum Order {
    Reload,
    Edit(Request),
    EndWhenIdle,
    Look,
    Stop,
}

pub(super) struct Keeper {
    pub site: Site,
    pub source: Source,
    pub guard: Option<std::sync::Arc<Guard>>,
    /// What was last said of inputs that are not as the config has them.
    pub unsettled: Option<String>,
}

impl Keeper {
    /// The signals are listened for from this call on.
    pub(super) fn prepare(
        mut self,
        mut requests: mpsc::Receiver<Request>,
    ) -> Result<impl FnOnce() -> Result<()>> {
        let (runtime, stop) = (
            self.site.gateway.runtime.clone(),
            self.site.gateway.stop.clone(),
        );
        let (mut hangup, mut upgrade) = {
            let _within = runtime.enter();
            (
                signal(SignalKind::hangup())?,
                signal(SignalKind::user_defined1())?,
            )
        };
        Ok(move || {
            let mut is_ending = false;
            loop {
                let order = runtime.block_on(async {
                    tokio::select! {
                        biased;
                        () = stop.raised() => Order::Stop,
                        _ = hangup.recv() => Order::Reload,
                        _ = upgrade.recv() => Order::EndWhenIdle,
                        Some(request) = requests.recv() => Order::Edit(request),
                        () = tokio::time::sleep(LOOK_EVERY), if is_ending || self.unsettled.is_some() => Order::Look,
                    }
                });
                match order {
                    Order::Reload => self.reload(),
                    Order::Edit((edit, reply)) => drop(reply.send(self.edit(&edit))),
                    Order::EndWhenIdle => {
                        is_ending = true;
                        info!("ending as soon as no take is open");
                    }
                    Order::Look => drop(self.settle()),
                    Order::Stop => return Ok(()),
                }
                if is_ending && !self.site.is_busy() {
                    stop.raise();
                }
            }
        })
    }

    fn reload(&mut self) {
        let outcome = self
            .source
            .config()
            .map_err(Into::into)
            .and_then(|config| self.adopt(config));
        let gateway = self.site.gateway.clone();
        gateway.metrics.config_ok.set(outcome.is_ok().into());
        match outcome {
            Ok(()) => {
                gateway.alarms.clear(ALARM);
                drop(self.settle());
                info!("the config is reloaded");
            }
            Err(cause) => {
                let text = printable(&format!(
                    "the config is not reloaded, and the old one stays: {cause:#}"
                ));
                error!("{text}");
                gateway.alarms.raise(
                    ALARM,
                    Level::Warning,
                    &text,
                    "Mend the file and reload again, or the next start will fail.",
                    None,
                );
            }
        }
    }

    fn edit(&mut self, edit: &Edit) -> Result<Vec<String>> {
        let draft = self.source.draft(edit)?;
        self.adopt(draft.config.clone())
            .map_err(|cause| UsageError(format!("{cause:#}")))?;
        let (saved, waiting) = (self.source.save(draft), self.settle());
        info!(
            "the operator has {} {} {}",
            if edit.fields.is_some() {
                "set"
            } else {
                "removed"
            },
            edit.list,
            edit.name
        );
        saved.and(waiting)
    }

    fn adopt(&mut self, mut config: Config) -> Result<()> {
        let old = self.site.gateway.config.clone();
        let fixed = [
            (
                "[http]",
                std::mem::replace(&mut config.http, old.http.clone()) != old.http,
            ),
            (
                "[ingest]",
                std::mem::replace(&mut config.ingest, old.ingest.clone()) != old.ingest,
            ),
            (
                "[package]",
                std::mem::replace(&mut config.package, old.package.clone()) != old.package,
            ),
            (
                "live.window",
                std::mem::replace(&mut config.live.window, old.live.window) != old.live.window,
            ),
        ];
        let rules = self
            .guard
            .as_ref()
            .map(|guard| Rules::read(&config.access, guard.is_loopback))
            .transpose()
            .map_err(UsageError)?;
        let webhook = Webhook::new(&config)?;
        let warned = old.warnings();
        config
            .warnings()
            .iter()
            .filter(|warning| !warned.contains(warning))
            .for_each(|warning| warn!("{warning}"));
        self.site.adopt(config)?;
        self.guard
            .iter()
            .zip(rules)
            .for_each(|(guard, rules)| *guard.rules.write() = rules);
        self.site.gateway.news.webhook.direct_to(webhook);
        // The list of takes shows the inputs' labels.
        self.site.gateway.news.takes_changed();
        fixed
            .iter()
            .filter(|(_, is_changed)| *is_changed)
            .for_each(|(what, _)| warn!("the change to {what} takes effect at the next start"));
        Ok(())
    }

    fn settle(&mut self) -> Result<Vec<String>> {
        let (outcome, alarms) = (self.site.settle(), &self.site.gateway.alarms);
        let (level, state, advice) = match &outcome {
            Ok(waiting) if waiting.is_empty() => (Level::Notice, None, ""),
            Ok(waiting) => (
                Level::Notice,
                Some(format!(
                    "the change to {} waits for the end of the take",
                    waiting.join(", ")
                )),
                "It needs nothing done.",
            ),
            Err(cause) => (
                Level::Critical,
                Some(printable(&format!("{cause:#}"))),
                "Give the input another address, or end what has that one.",
            ),
        };
        if state != self.unsettled {
            alarms.clear("settle");
            state
                .iter()
                .for_each(|text| alarms.raise("settle", level, text, advice, None));
            state.iter().for_each(|text| {
                if outcome.is_ok() {
                    info!("{text}")
                } else {
                    error!("{text}")
                }
            });
            self.unsettled = state;
        }
        outcome
    }
}
