//! Brings a running gateway into line with a new config, without cutting a take.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use mxf_cloud::Destination;
use mxf_recorder::MERGED;
use mxf_sources::SourceOptions;
use tracing::info;

use super::gateway::{ConnectedInput, Gateway, NewInput};
use super::live;
use crate::config::{Config, Endpoint, InputSettings, RelaySettings, Role, UsageError};
use crate::inputs::OpenInput;
use crate::outputs::Relay;
use crate::support::log::printable;
use crate::support::srt::is_same_stream;

const INPUT_ENDS_WITHIN: Duration = Duration::from_secs(5);

/// What has to be started again for an input to be as the config has it.
#[derive(PartialEq)]
enum Restart {
    Nothing,
    Input,
    Group,
}

impl Gateway {
    /// Takes `config` in hand, or fails and changes nothing. What concerns inputs is then for
    /// [`Gateway::reconcile`].
    pub(super) fn adopt(&mut self, config: Config) -> Result<()> {
        let destinations =
            Destination::open_all(&config.destinations, &config.spool, &self.destinations)?;
        self.probe(&config)?;
        if config.record.storage() != self.config.record.storage() {
            self.folders
                .open(&config.record, &self.handles.for_recording())?;
        }
        self.config = Arc::new(config);
        self.destinations = destinations;
        self.publish();
        for input in &self.inputs {
            if let Some(sender) = &input.live {
                let real_time = !input.endpoint.is_file();
                sender.reload(live::setup(
                    &input.settings.name,
                    real_time,
                    &self.config,
                    &self.destinations,
                ));
            }
        }
        for group in self.groups.values() {
            group
                .recorder
                .share_data(!self.config.live.metadata.is_empty());
        }
        Ok(())
    }

    /// Opens all that is new in `config` together, and closes it again.
    fn probe(&self, config: &Config) -> Result<()> {
        refuse_rival_srt_inputs(config)?;
        let leaving = self
            .inputs
            .iter()
            .filter(|input| !config.has_input(&input.settings));
        let mut freed_ports: Vec<_> = leaving.flat_map(|input| input.endpoint.ports()).collect();
        let mut open = Vec::new();
        for settings in &config.inputs {
            if self
                .inputs
                .iter()
                .any(|input| input.settings.runs_as(settings))
            {
                continue;
            }
            let mut endpoint = settings.endpoint().map_err(UsageError)?;
            let ports = endpoint.ports();
            // A port that one of ours is to let go cannot be tried, but the address can.
            if freed_ports.iter().any(|port| ports.contains(port)) {
                if !endpoint.shares_port() {
                    freed_ports.retain(|port| !ports.contains(port));
                }
                endpoint = endpoint.on_any_port();
            }
            open.push(OpenInput::new(
                &settings.name,
                &endpoint,
                SourceOptions::default(),
            )?);
        }
        for relay in &config.relays {
            if !self.config.relays.contains(relay) {
                Relay::probe(relay)?;
            }
        }
        Ok(())
    }

    /// Stops the inputs that are outdated and in no take, and starts those that are wanted. Gives
    /// the names of those that have to wait.
    pub(super) fn reconcile(&mut self) -> Result<Vec<String>> {
        let in_takes: HashMap<_, _> = self
            .groups
            .iter()
            .map(|(name, group)| (name, group.recorder.members_in_take()))
            .collect();
        let mut waiting = Vec::new();
        let mut leaving = Vec::new();
        for input in &self.inputs {
            let restart = self.restart_for(input);
            if restart == Restart::Nothing {
                continue;
            }
            let InputSettings { name, group, .. } = &input.settings;
            let in_take = in_takes.get(group).map_or(&[][..], Vec::as_slice);
            // The others may still be finishing the take that a primary has ended.
            let waits_for_all = restart == Restart::Group || input.view.monitor.is_primary();
            if in_take.contains(name) || (waits_for_all && !in_take.is_empty()) {
                waiting.push(name.clone());
            } else {
                leaving.push(name.clone());
            }
        }
        self.stop_inputs(&leaving);
        self.forget_what_is_unused();
        self.start_missing_inputs()?;
        Ok(waiting)
    }

    fn restart_for(&self, input: &ConnectedInput) -> Restart {
        let ConnectedInput {
            settings, endpoint, ..
        } = input;
        let wanted = &*self.config;
        if let Some(group) = self.groups.get(&settings.group)
            && !endpoint.is_file()
        {
            let started = &*group.started_under;
            if started.record != wanted.record
                || relays_of(started, &settings.group) != relays_of(wanted, &settings.group)
            {
                return Restart::Group;
            }
        }
        let is_stream = !endpoint.is_file() && !endpoint.is_tracker();
        let is_pushed = self
            .destinations
            .iter()
            .any(|destination| destination.takes(&settings.name));
        let lacks_live = is_pushed && input.live.is_none();
        let reads_otherwise =
            input.started_under.live.chunk.is_zero() != wanted.live.chunk.is_zero();
        if !wanted.has_input(settings) || (is_stream && (lacks_live || reads_otherwise)) {
            Restart::Input
        } else {
            Restart::Nothing
        }
    }

    fn stop_inputs(&mut self, names: &[String]) {
        let leaving: Vec<_> = self
            .inputs
            .extract_if(.., |input| names.contains(&input.settings.name))
            .collect();
        for input in &leaving {
            input.stop.raise();
        }
        for input in leaving {
            let _ = input.ended.recv_timeout(INPUT_ENDS_WITHIN);
            let InputSettings { name, group, .. } = &input.settings;
            // A primary that is only being restarted goes on leading.
            let stays = self
                .config
                .inputs
                .iter()
                .any(|wanted| wanted.name == *name && wanted.group == *group);
            if !stays && let Some(group) = self.groups.get(group) {
                group.recorder.retire(name);
            }
            info!("input {name} has been stopped");
        }
    }

    /// Ends the live outputs and the groups of inputs that neither run nor are wanted.
    fn forget_what_is_unused(&mut self) {
        let running = self.inputs.iter().map(|input| &input.settings);
        let in_use: Vec<_> = running.chain(&self.config.inputs).collect();
        self.kept_lives
            .retain(|name, _| in_use.iter().any(|input| input.name == *name));
        self.groups
            .retain(|group, _| in_use.iter().any(|input| input.group == *group));
    }

    /// One that cannot be opened does not keep the others from starting.
    fn start_missing_inputs(&mut self) -> Result<()> {
        let mut opened = Vec::new();
        let mut outcome = Ok(());
        for settings in &self.config.inputs {
            if self
                .inputs
                .iter()
                .any(|input| input.settings.name == settings.name)
            {
                continue;
            }
            match NewInput::open(settings, &self.config) {
                Ok(new) => opened.push(new),
                Err(error) => outcome = Err(error),
            }
        }
        for new in &opened {
            info!(
                "input {} on {}",
                new.settings.name,
                printable(new.input.location())
            );
        }
        self.connect(opened)?;
        self.launch()?;
        outcome
    }
}

/// Inputs that are tried on ports of the system's choice do not meet there.
fn refuse_rival_srt_inputs(config: &Config) -> Result<()> {
    let mut listeners = Vec::new();
    for input in &config.inputs {
        if let Ok(Endpoint::Srt(srt)) = Endpoint::parse(&input.url)
            && srt.listens_as(Role::Receiver)
            && srt.address.receiving_port() != 0
        {
            listeners.push((&input.name, srt.listening_address()?, srt));
        }
    }
    for (index, (name, local, srt)) in listeners.iter().enumerate() {
        for (earlier_name, earlier_local, earlier) in &listeners[..index] {
            if local == earlier_local && is_same_stream(srt.stream_id(), earlier.stream_id()) {
                bail!(
                    "inputs {earlier_name} and {name} share a port, \
                     so they need different stream ids"
                );
            }
        }
    }
    Ok(())
}

/// The relays of a group's inputs and of its merged stream.
fn relays_of<'a>(config: &'a Config, group: &str) -> Vec<&'a RelaySettings> {
    let is_member = |name: &str| {
        config
            .inputs
            .iter()
            .any(|input| input.group == group && input.name == name)
    };
    config
        .relays
        .iter()
        .filter(|relay| relay.carries(group, MERGED) || is_member(&relay.input))
        .collect()
}
