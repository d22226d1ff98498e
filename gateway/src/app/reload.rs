//! The thread that owns the running gateway. It reloads the config, saves the page's changes, and
//! ends the program for an upgrade once no take is open.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use mxf_cloud::Webhook;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::mpsc;
use tracing::{error, info, warn};

use super::gateway::Gateway;
use crate::config::{Config, ConfigSource, Edit, EditRequest, UsageError};
use crate::http::AccessGuard;
use crate::support::log::printable;
use crate::support::{Alarm, Level};

/// How often it looks whether a take has ended, while something waits for that.
const LOOK_EVERY: Duration = Duration::from_millis(250);
const CONFIG_ALARM: &str = "config";
const RECONCILE_ALARM: &str = "settle";

enum Request {
    Reload,
    Edit(EditRequest),
    EndWhenIdle,
    LookAgain,
    Stop,
}

pub(super) struct Reloader {
    source: ConfigSource,
    guard: Option<Arc<AccessGuard>>,
    edits: mpsc::Receiver<EditRequest>,
    hangup: Signal,
    upgrade: Signal,
    is_ending: bool,
    /// What was last said of inputs that are not as the config has them.
    unreconciled: Option<String>,
}

/// The webhook that `config` names, if it names one.
pub(super) fn webhook_of(config: &Config) -> Result<Option<Webhook>> {
    let record_folder = config
        .record
        .folders()
        .next()
        .map(|folder| folder.as_path());
    Ok(Webhook::new(&config.webhook, &config.spool, record_folder)?)
}

impl Reloader {
    /// The signals are listened for from this call on. It must be made within the runtime.
    pub(super) fn new(
        source: ConfigSource,
        guard: Option<Arc<AccessGuard>>,
        edits: mpsc::Receiver<EditRequest>,
    ) -> Result<Reloader> {
        Ok(Reloader {
            source,
            guard,
            edits,
            hangup: signal(SignalKind::hangup())?,
            upgrade: signal(SignalKind::user_defined1())?,
            is_ending: false,
            unreconciled: None,
        })
    }

    /// It returns at the stop, and `gateway`'s live outputs then end with their inputs.
    pub(super) fn run(mut self, mut gateway: Gateway) {
        loop {
            match gateway
                .handles
                .runtime
                .block_on(self.next_request(&gateway))
            {
                Request::Reload => self.reload(&mut gateway),
                Request::Edit(EditRequest { edit, reply }) => {
                    // Whoever asked may have gone.
                    let _ = reply.send(self.edit(&edit, &mut gateway));
                }
                Request::EndWhenIdle => {
                    self.is_ending = true;
                    info!("ending as soon as no take is open");
                }
                Request::LookAgain => {
                    let _ = self.reconcile(&mut gateway);
                }
                Request::Stop => return,
            }
            if self.is_ending && !gateway.is_busy() {
                gateway.handles.stop.raise();
            }
        }
    }

    async fn next_request(&mut self, gateway: &Gateway) -> Request {
        let is_waiting = self.is_ending || self.unreconciled.is_some();
        tokio::select! {
            biased;
            () = gateway.handles.stop.raised() => Request::Stop,
            _ = self.hangup.recv() => Request::Reload,
            _ = self.upgrade.recv() => Request::EndWhenIdle,
            Some(request) = self.edits.recv() => Request::Edit(request),
            () = tokio::time::sleep(LOOK_EVERY), if is_waiting => Request::LookAgain,
        }
    }

    fn reload(&mut self, gateway: &mut Gateway) {
        let outcome = match self.source.config() {
            Ok(config) => self.adopt(config, gateway),
            Err(mistake) => Err(mistake.into()),
        };
        gateway
            .handles
            .metrics
            .config_ok
            .set(outcome.is_ok().into());
        if let Err(cause) = outcome {
            let text = printable(&format!(
                "the config is not reloaded, and the old one stays: {cause:#}"
            ));
            error!("{text}");
            let advice = "Mend the file and reload again, or the next start will fail.";
            gateway.handles.alarms.raise(
                CONFIG_ALARM,
                Alarm {
                    level: Level::Warning,
                    text,
                    advice,
                },
            );
            return;
        }
        gateway.handles.alarms.clear(CONFIG_ALARM);
        // A failure here has been logged, and is tried again.
        let _ = self.reconcile(gateway);
        info!("the config is reloaded");
    }

    fn edit(&mut self, edit: &Edit, gateway: &mut Gateway) -> Result<Vec<String>> {
        let draft = self.source.draft(edit)?;
        self.adopt(draft.config.clone(), gateway)
            .map_err(UsageError::caused_by)?;
        let saved = self.source.save(draft);
        let waiting = self.reconcile(gateway);
        let done = if edit.fields.is_some() {
            "set"
        } else {
            "removed"
        };
        info!("the operator has {done} {} {}", edit.list, edit.name);
        saved.and(waiting)
    }

    fn adopt(&self, mut config: Config, gateway: &mut Gateway) -> Result<()> {
        let running = gateway.config.clone();
        let postponed = postpone_fixed_settings(&mut config, &running);
        let access_rules = match &self.guard {
            Some(guard) => Some(guard.read_rules(&config.access)?),
            None => None,
        };
        let webhook = webhook_of(&config)?;
        let warned = running.warnings();
        for warning in config.warnings() {
            if !warned.contains(&warning) {
                warn!("{warning}");
            }
        }
        gateway.adopt(config)?;
        if let (Some(guard), Some(rules)) = (&self.guard, access_rules) {
            guard.set_rules(rules);
        }
        gateway.handles.events.webhook.direct_to(webhook);
        // The list of takes shows the inputs' labels.
        gateway.handles.events.list_changed();
        for section in postponed {
            warn!("the change to {section} takes effect at the next start");
        }
        Ok(())
    }

    /// Also logs what is left to do, and raises an alarm for it.
    fn reconcile(&mut self, gateway: &mut Gateway) -> Result<Vec<String>> {
        let outcome = gateway.reconcile();
        let alarm = match &outcome {
            Ok(waiting) if waiting.is_empty() => None,
            Ok(waiting) => Some(Alarm {
                level: Level::Notice,
                text: format!(
                    "the change to {} waits for the end of the take",
                    waiting.join(", ")
                ),
                advice: "It needs nothing done.",
            }),
            Err(cause) => Some(Alarm {
                level: Level::Critical,
                text: printable(&format!("{cause:#}")),
                advice: "Give the input another address, or end what has that one.",
            }),
        };
        let text = alarm.as_ref().map(|alarm| alarm.text.clone());
        if text == self.unreconciled {
            return outcome;
        }
        match alarm {
            Some(alarm) => gateway.handles.alarms.raise(RECONCILE_ALARM, alarm),
            None => gateway.handles.alarms.clear(RECONCILE_ALARM),
        }
        match &text {
            Some(text) if outcome.is_ok() => info!("{text}"),
            Some(text) => error!("{text}"),
            None => {}
        }
        self.unreconciled = text;
        outcome
    }
}

/// Puts back the settings that only a new start can change, and names those that differed.
fn postpone_fixed_settings(config: &mut Config, running: &Config) -> Vec<&'static str> {
    let differences = [
        ("[http]", config.http != running.http),
        ("[control]", config.control.osc != running.control.osc),
        ("[ingest]", config.ingest != running.ingest),
        ("[package]", config.package != running.package),
        ("live.window", config.live.window != running.live.window),
    ];
    config.http = running.http.clone();
    // A list of senders that was written for another address must not guard the one that is open.
    if config.control.osc != running.control.osc {
        config.control = running.control.clone();
    }
    config.ingest = running.ingest.clone();
    config.package = running.package.clone();
    config.live.window = running.live.window;
    differences
        .into_iter()
        .filter(|(_, differs)| *differs)
        .map(|(section, _)| section)
        .collect()
}
