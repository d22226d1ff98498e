//! The running inputs and groups, and how they are brought into line with a new config without cutting a take.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::{Context, Result};
use mxf_klv::Options;
use mxf_transcoder::GroupClock;
use tracing::info;

use super::Gateway;
use super::receive::Receiver;
use super::roster::{Listing, Member};
use crate::config::{self, Config, UsageError};
use crate::input::Input;
use crate::live::{self, Message};
use crate::net::Endpoint;
use crate::origin::Channel;
use crate::queue::Producer;
use crate::record::{self, Feed, Folder, Set};
use crate::stop::Stop;

/// Pre-roll starts at a key frame, which may be this much earlier.
const LONGEST_USUAL_GOP: Duration = Duration::from_secs(2);
const ENDS_WITHIN: Duration = Duration::from_secs(5);

/// An input whose sockets are open, and from which nothing has been read.
pub(super) struct Opened {
    settings: config::Input,
    endpoint: Endpoint,
    input: Input,
}

pub(super) fn open(config: &Config, settings: &config::Input) -> Result<Opened> {
    let (endpoint, record) = (
        Endpoint::parse(&settings.url).map_err(UsageError)?,
        &config.record,
    );
    let lookback = if record.preroll.is_zero() {
        Duration::ZERO
    } else {
        record.preroll + LONGEST_USUAL_GOP
    };
    let foresees = !config.live.chunk.is_zero() && !endpoint.is_file();
    let input = Input::open(
        &endpoint,
        Options {
            lookback,
            foresees,
            max_gap: record.max_gap,
            ..Options::default()
        },
    );
    Ok(Opened {
        input: input.with_context(|| format!("input {}", settings.name))?,
        endpoint,
        settings: settings.clone(),
    })
}

struct Running {
    member: Arc<Member>,
    /// The config that it was started under.
    config: Arc<Config>,
    stop: Stop,
    /// Closes when its thread ends.
    ended: mpsc::Receiver<()>,
}

/// An input's live output. It outlasts a change of the input's URL, so that the presentation does.
#[derive(Clone)]
struct Outlet {
    live: Option<Arc<Producer<Message>>>,
    channel: Option<Arc<Channel>>,
    group: String,
}

pub(super) struct Site {
    pub gateway: Gateway,
    folders: Vec<Folder>,
    /// Those, and all that earlier configs named.
    known_folders: Vec<Folder>,
    running: Vec<Running>,
    outlets: HashMap<String, Outlet>,
    /// Each with the config that it was started under.
    sets: BTreeMap<String, (Arc<Set>, Arc<Config>)>,
    clocks: HashMap<String, GroupClock>,
}

impl Site {
    pub(super) fn new(gateway: Gateway) -> Result<Site> {
        let (running, outlets, sets, clocks) = Default::default();
        let folders = record::open_all(&gateway, &[])?;
        Ok(Site {
            known_folders: folders.clone(),
            folders,
            gateway,
            running,
            outlets,
            sets,
            clocks,
        })
    }

    /// Gives each input its group and its outputs. Nothing is received until the result is called.
    pub(super) fn wire(
        &mut self,
        opened: Vec<Opened>,
    ) -> Result<impl FnOnce() -> Result<()> + use<>> {
        let mut feeds: HashMap<String, Feed> = HashMap::new();
        for group in opened
            .iter()
            .map(|own| &own.settings.group)
            .collect::<BTreeSet<_>>()
        {
            let members: Vec<_> = opened
                .iter()
                .filter(|own| own.settings.group == *group)
                .map(|own| (&own.settings, &own.endpoint))
                .collect();
            let known = self.sets.get(group).filter(|(set, _)| set.is_running());
            let own = match known {
                Some((set, _)) => members
                    .iter()
                    .map(|member| set.add(&self.gateway, *member, &self.folders))
                    .collect::<Result<_>>()?,
                None => {
                    let former = self.sets.get(group).map(|(set, _)| &**set);
                    let (set, own) =
                        record::start(&self.gateway, group, &members, &self.folders, former)?;
                    self.sets
                        .insert(group.clone(), (set, self.gateway.config.clone()));
                    own
                }
            };
            feeds.extend(
                members
                    .iter()
                    .map(|(settings, _)| settings.name.clone())
                    .zip(own),
            );
        }
        let mut receivers = Vec::new();
        for Opened {
            settings,
            endpoint,
            input,
        } in opened
        {
            let (name, (end, ended)) = (settings.name.clone(), mpsc::channel());
            let Outlet { live, channel, .. } = self.outlet(&settings, &endpoint)?;
            let (location, sender) = (
                input.location.clone(),
                live.as_deref().map(Producer::sender),
            );
            let member = Arc::new(Member {
                settings,
                endpoint,
                location,
                monitor: Arc::default(),
                channel,
                live: sender,
            });
            let own = Gateway {
                stop: self.gateway.stop.child(&self.gateway.runtime)?,
                ..self.gateway.clone()
            };
            let feed = feeds.remove(&name).context("an input has no group")?;
            receivers.push((Receiver::new(&own, &member, input, feed, live), end, name));
            self.running.push(Running {
                member,
                config: own.config,
                stop: own.stop,
                ended,
            });
        }
        self.publish();
        let workers = self.gateway.workers.clone();
        Ok(move || {
            receivers.into_iter().try_for_each(|(receiver, end, name)| {
                workers.spawn("in", &name, move || (receiver.run(), end).0)
            })
        })
    }

    fn outlet(
        &mut self,
        config::Input { name, group, .. }: &config::Input,
        endpoint: &Endpoint,
    ) -> Result<Outlet> {
        let (config, is_lasting) = (
            &self.gateway.config,
            !endpoint.is_file() && !endpoint.is_tracker(),
        );
        if let Some(kept) = self
            .outlets
            .remove(name)
            .filter(|kept| is_lasting && kept.group == *group && kept.live.is_some())
        {
            return Ok(self.outlets.entry(name.clone()).or_insert(kept).clone());
        }
        let channel = (!config.http.listen.is_empty() && !endpoint.is_tracker())
            .then(|| Arc::new(Channel::new(config.live.window)));
        let clock = self.clocks.entry(group.clone()).or_default().clone();
        let live = (!endpoint.is_tracker())
            .then(|| live::start(&self.gateway, name, endpoint, clock, channel.clone()));
        let outlet = Outlet {
            live: live.transpose()?.flatten().map(Arc::new),
            channel,
            group: group.clone(),
        };
        // A file's output ends with the file.
        self.outlets
            .extend(is_lasting.then(|| (name.clone(), outlet.clone())));
        Ok(outlet)
    }

    fn publish(&self) {
        let Gateway {
            config,
            targets,
            roster,
            ..
        } = &self.gateway;
        let mut members: Vec<_> = self.running.iter().map(|own| own.member.clone()).collect();
        members.sort_by_cached_key(|member| {
            config
                .inputs
                .iter()
                .position(|own| own.name == member.settings.name)
        });
        let sets = self
            .sets
            .iter()
            .map(|(name, (set, _))| (name.clone(), set.clone()))
            .collect();
        let disks = self
            .folders
            .iter()
            .map(|folder| folder.disk.clone())
            .collect();
        roster.publish(Listing {
            config: config.clone(),
            members,
            sets,
            targets: targets.clone(),
            disks,
        });
    }

    /// Whether a take is open or wanted, or ending the program would have to wait for a checksum.
    pub(super) fn is_busy(&self) -> bool {
        let is_open = |set: &Set| !set.members_in_take().is_empty() || set.switch() == Some(true);
        self.sets.values().any(|(set, _)| is_open(set))
            || self.known_folders.iter().any(Folder::is_reading_back)
    }

    /// Takes `config` in hand, or fails and changes nothing. What concerns inputs is then for [`Site::settle`].
    pub(super) fn adopt(&mut self, config: Config) -> Result<()> {
        let targets = crate::push::targets(&config, &self.gateway.targets)?;
        let gateway = Gateway {
            config: Arc::new(config),
            targets,
            ..self.gateway.clone()
        };
        self.probe(&gateway.config)?;
        if gateway.config.record.storage() != self.gateway.config.record.storage() {
            self.folders = record::open_all(&gateway, &self.known_folders)?;
            self.known_folders.retain(|known| {
                !self
                    .folders
                    .iter()
                    .any(|own| known.is_at(own.disk.volume.folder()))
            });
            self.known_folders.extend(self.folders.iter().cloned());
        }
        self.gateway = gateway;
        let lives = self
            .running
            .iter()
            .filter_map(|own| own.member.live.as_ref());
        lives.for_each(|live| live.push_now(Message::Reload(Box::new(self.gateway.clone())), 0));
        self.sets
            .values()
            .for_each(|(set, _)| set.share_data(!self.gateway.config.live.metadata.is_empty()));
        self.publish();
        Ok(())
    }

    /// Opens all that is new in `config` together, and closes it again.
    fn probe(&self, config: &Config) -> Result<()> {
        let leaving = self
            .running
            .iter()
            .filter(|own| !config.has_input(&own.member.settings));
        let mut freed: Vec<_> = leaving
            .flat_map(|own| own.member.endpoint.ports())
            .collect();
        let mut open = Vec::new();
        for settings in config.inputs.iter().filter(|new| {
            self.running
                .iter()
                .all(|own| !own.member.settings.runs_as(new))
        }) {
            let mut endpoint = Endpoint::parse(&settings.url).map_err(UsageError)?;
            // A port that one of ours is to let go cannot be tried, but the address can.
            if freed
                .extract_if(.., |port| endpoint.ports().contains(port))
                .count()
                > 0
            {
                endpoint = endpoint.on_any_port();
            }
            open.push(
                Input::open(&endpoint, Options::default())
                    .with_context(|| format!("input {}", settings.name))?,
            );
        }
        config
            .relays
            .iter()
            .filter(|new| !self.gateway.config.relays.contains(new))
            .try_for_each(crate::relay::probe)
    }

    /// Whether `own` has to be stopped, and whether its whole group has.
    fn is_outdated(&self, own: &Running) -> (bool, bool) {
        let (
            wanted,
            Member {
                settings,
                endpoint,
                live,
                ..
            },
        ) = (&self.gateway.config, &*own.member);
        let is_stream = !endpoint.is_file() && !endpoint.is_tracker();
        let lacks_live = live.is_none()
            && self
                .gateway
                .targets
                .iter()
                .any(|target| target.takes(&settings.name));
        let reads_otherwise = own.config.live.chunk.is_zero() != wanted.live.chunk.is_zero();
        let relays = |config: &Config| {
            let concerns = |relay: &&config::Relay| {
                let mut members = config
                    .inputs
                    .iter()
                    .filter(|input| input.group == settings.group);
                relay.carries(&settings.group, mxf_recorder::MERGED)
                    || members.any(|input| input.name == relay.input)
            };
            config
                .relays
                .iter()
                .filter(concerns)
                .cloned()
                .collect::<Vec<_>>()
        };
        let started = self
            .sets
            .get(&settings.group)
            .map(|(_, config)| config)
            .filter(|_| !endpoint.is_file());
        let is_group = started.is_some_and(|started| {
            started.record != wanted.record || relays(started) != relays(wanted)
        });
        (
            is_group
                || !wanted.has_input(settings)
                || (is_stream && (lacks_live || reads_otherwise)),
            is_group,
        )
    }

    /// Stops the inputs that are outdated and in no take, and starts those that are wanted. Gives the names of those
    /// that have to wait.
    pub(super) fn settle(&mut self) -> Result<Vec<String>> {
        let (mut waiting, mut leaving) = (Vec::new(), Vec::new());
        let takes: HashMap<_, _> = self
            .sets
            .iter()
            .map(|(name, (set, _))| (name, set.members_in_take()))
            .collect();
        for own in &self.running {
            let ((is_outdated, is_group), settings) = (self.is_outdated(own), &own.member.settings);
            let in_take = takes.get(&settings.group).map_or(&[][..], Vec::as_slice);
            // The others may still be finishing the take that a primary has ended.
            let is_busy = if is_group || own.member.monitor.is_primary() {
                !in_take.is_empty()
            } else {
                in_take.contains(&settings.name)
            };
            if is_outdated {
                if is_busy { &mut waiting } else { &mut leaving }.push(settings.name.clone());
            }
        }
        let left: Vec<_> = self
            .running
            .extract_if(.., |own| leaving.contains(&own.member.settings.name))
            .collect();
        left.iter().for_each(|own| own.stop.raise());
        for Running { member, ended, .. } in left {
            let _ = ended.recv_timeout(ENDS_WITHIN);
            let config::Input { name, group, .. } = &member.settings;
            // A primary that is only being restarted goes on leading.
            let stays = self
                .gateway
                .config
                .inputs
                .iter()
                .any(|own| own.name == *name && own.group == *group);
            self.sets
                .get(group)
                .filter(|_| !stays)
                .into_iter()
                .for_each(|(set, _)| set.retire(name));
            info!("input {} has been stopped", member.settings.name);
        }
        let config = self.gateway.config.clone();
        let is_running = |name: &String| {
            self.running
                .iter()
                .any(|own| own.member.settings.name == *name)
        };
        self.outlets.retain(|name, _| {
            is_running(name) || config.inputs.iter().any(|own| own.name == *name)
        });
        let has_member = |group: &String| {
            self.running
                .iter()
                .map(|own| &own.member.settings)
                .chain(&config.inputs)
                .any(|own| own.group == *group)
        };
        self.sets.retain(|group, _| has_member(group));
        let (mut opened, mut outcome) = (Vec::new(), Ok(waiting));
        for settings in config.inputs.iter().filter(|own| !is_running(&own.name)) {
            match open(&config, settings) {
                Ok(own) => opened.push(own),
                Err(error) => outcome = Err(error),
            }
        }
        opened.iter().for_each(|own| {
            info!(
                "input {} on {}",
                own.settings.name,
                crate::log::printable(&own.input.location)
            )
        });
        self.wire(opened)?().and(outcome)
    }
}
