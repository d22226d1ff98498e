//! The running inputs and groups, and how each new input is connected to its outputs.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use anyhow::{Context, Result};
use mxf_cloud::Destination;
use mxf_klv::Options;
use mxf_recorder::MERGED;
use mxf_transcoder::GroupClock;

use super::handles::Handles;
use super::live::{self, InputLive};
use crate::config::{Config, Endpoint, InputSettings, UsageError};
use crate::inputs::{OpenInput, source_options};
use crate::outputs::{
    GroupMember, GroupRecorder, GroupSetup, LiveSender, MemberSettings, RecordFolders, Relay,
};
use crate::support::{GroupControl, LiveControl, RunningInput, RunningParts, Stop, UnitConsumer};

/// Pre-roll starts at a key frame, which may be this much earlier.
const LONGEST_USUAL_GOP: Duration = Duration::from_secs(2);

/// An input whose sockets are open, and which is connected to nothing yet.
pub(super) struct NewInput {
    pub settings: InputSettings,
    endpoint: Endpoint,
    pub input: OpenInput,
}

impl NewInput {
    pub(super) fn open(settings: &InputSettings, config: &Config) -> Result<NewInput> {
        let endpoint = settings.endpoint().map_err(UsageError)?;
        let preroll = config.record.preroll;
        let mut options = source_options(&config.live.ffmpeg);
        options.timecode = settings.timecode;
        options.trigger = settings.trigger;
        options.primary = settings.primary;
        options.rate = settings.rate;
        options.reader = Options {
            lookback: if preroll.is_zero() {
                Duration::ZERO
            } else {
                preroll + LONGEST_USUAL_GOP
            },
            foresees: !config.live.chunk.is_zero() && !endpoint.is_file(),
            max_gap: config.record.max_gap,
            ..Options::default()
        };
        let input = OpenInput::new(&settings.name, &endpoint, options)?;
        Ok(NewInput {
            settings: settings.clone(),
            endpoint,
            input,
        })
    }

    fn member_settings(&self) -> MemberSettings {
        MemberSettings {
            name: self.settings.name.clone(),
            endpoint: self.endpoint.clone(),
            delay: self.settings.delay,
        }
    }
}

pub(super) struct ConnectedInput {
    pub settings: InputSettings,
    pub endpoint: Endpoint,
    /// What the API sees of it.
    pub view: Arc<RunningInput>,
    pub live: Option<Arc<LiveSender>>,
    pub started_under: Arc<Config>,
    pub stop: Stop,
    /// It closes when the input's thread ends.
    pub ended: mpsc::Receiver<()>,
}

pub(super) struct RunningGroup {
    pub recorder: Arc<GroupRecorder>,
    pub started_under: Arc<Config>,
}

/// A live output outlasts a change of its input's URL, so that the presentation does.
pub(super) struct KeptLive {
    live: InputLive,
    group: String,
}

/// The work of an input's thread, which has not been started.
struct PendingThread {
    input: String,
    work: Box<dyn FnOnce() -> Result<()> + Send>,
}

pub(super) struct Gateway {
    pub handles: Handles,
    pub config: Arc<Config>,
    pub destinations: Vec<Arc<Destination>>,
    pub folders: RecordFolders,
    pub inputs: Vec<ConnectedInput>,
    pub groups: BTreeMap<String, RunningGroup>,
    /// By input.
    pub kept_lives: HashMap<String, KeptLive>,
    /// By group.
    clocks: HashMap<String, GroupClock>,
    pending: Vec<PendingThread>,
}

impl Gateway {
    pub(super) fn new(
        config: Arc<Config>,
        destinations: Vec<Arc<Destination>>,
        handles: Handles,
    ) -> Result<Gateway> {
        let mut folders = RecordFolders::default();
        folders.open(&config.record, &handles.for_recording())?;
        Ok(Gateway {
            handles,
            config,
            destinations,
            folders,
            inputs: Vec::new(),
            groups: BTreeMap::new(),
            kept_lives: HashMap::new(),
            clocks: HashMap::new(),
            pending: Vec::new(),
        })
    }

    /// Gives each input its group and its outputs. Nothing is read until [`Gateway::launch`].
    pub(super) fn connect(&mut self, new_inputs: Vec<NewInput>) -> Result<()> {
        let mut members = HashMap::new();
        let groups: BTreeSet<_> = new_inputs.iter().map(|new| &new.settings.group).collect();
        for group in groups {
            let in_group = new_inputs.iter().filter(|new| new.settings.group == *group);
            let joining: Vec<_> = in_group.map(NewInput::member_settings).collect();
            let joined = self.join_group(group, &joining)?;
            members.extend(joining.into_iter().map(|member| member.name).zip(joined));
        }
        let mut pending = Vec::new();
        for new in new_inputs {
            let member = members
                .remove(&new.settings.name)
                .context("an input has no group")?;
            pending.push(self.connect_input(new, member)?);
        }
        self.pending = pending;
        self.publish();
        Ok(())
    }

    /// Starts reading the inputs that have just been connected.
    pub(super) fn launch(&mut self) -> Result<()> {
        for PendingThread { input, work } in std::mem::take(&mut self.pending) {
            self.handles.threads.spawn("in", &input, work)?;
        }
        Ok(())
    }

    /// Starts the group if it is not running.
    fn join_group(&mut self, name: &str, joining: &[MemberSettings]) -> Result<Vec<GroupMember>> {
        let setup = GroupSetup {
            settings: &self.config.record,
            folders: &self.folders,
            start_relays: &|stream, is_file| self.start_relays(name, stream, is_file),
            has_merged_relay: self
                .config
                .relays
                .iter()
                .any(|relay| relay.carries(name, MERGED)),
            handles: &self.handles.for_recording(),
            runtime: &self.handles.runtime,
        };
        let known = self.groups.get(name).map(|group| &*group.recorder);
        if let Some(recorder) = known
            && recorder.is_running()
        {
            return joining
                .iter()
                .map(|member| recorder.add(member, &setup))
                .collect();
        }
        let (recorder, members) = GroupRecorder::start(name, joining, &setup, known)?;
        recorder.share_data(!self.config.live.metadata.is_empty());
        let group = RunningGroup {
            recorder: Arc::new(recorder),
            started_under: self.config.clone(),
        };
        self.groups.insert(name.into(), group);
        Ok(members)
    }

    fn start_relays(
        &self,
        group: &str,
        stream: &str,
        is_file: bool,
    ) -> Result<Vec<Box<dyn UnitConsumer>>> {
        let mut relays: Vec<Box<dyn UnitConsumer>> = Vec::new();
        for (number, settings) in (1..).zip(&self.config.relays) {
            if settings.carries(group, stream) {
                relays.push(Box::new(Relay::start(
                    settings,
                    number,
                    group,
                    is_file,
                    &self.handles.for_relays(),
                )?));
            }
        }
        Ok(relays)
    }

    fn connect_input(&mut self, new: NewInput, member: GroupMember) -> Result<PendingThread> {
        let NewInput {
            settings,
            endpoint,
            input,
        } = new;
        let live = self.live_for(&settings, &endpoint)?;
        let sender = live.as_ref().map(|live| Arc::new(live.output.sender()));
        let view = Arc::new(RunningInput {
            name: settings.name.clone(),
            group: settings.group.clone(),
            location: input.location().into(),
            is_tracker: endpoint.is_tracker(),
            monitor: Arc::default(),
            segments: live.as_ref().and_then(|live| live.store.clone()),
            live: sender.clone().map(|sender| sender as Arc<dyn LiveControl>),
        });
        member.attach(view.live.clone());

        // Recording comes first, so that no other output can hold it up.
        let mut consumers: Vec<Arc<dyn UnitConsumer>> = vec![Arc::new(member)];
        if let Some(live) = live {
            consumers.push(live.output);
        }

        self.handles.metrics.expect_faults(&settings.name);
        let stop = self.handles.stop.child(&self.handles.runtime)?;
        let handles = self.handles.for_input(view.monitor.clone(), stop.clone());
        let read = input.into_work(consumers, handles, self.config.inputs.len() == 1);
        let (is_running, ended) = mpsc::channel();
        let work = Box::new(move || {
            let outcome = read();
            drop(is_running);
            outcome
        });
        let pending = PendingThread {
            input: settings.name.clone(),
            work,
        };
        self.inputs.push(ConnectedInput {
            settings,
            endpoint,
            view,
            live: sender,
            started_under: self.config.clone(),
            stop,
            ended,
        });
        Ok(pending)
    }

    /// The input's live output: the one that it had under its last URL, or a new one.
    fn live_for(
        &mut self,
        settings: &InputSettings,
        endpoint: &Endpoint,
    ) -> Result<Option<InputLive>> {
        let InputSettings { name, group, .. } = settings;
        let real_time = !endpoint.is_file();
        if let Some(kept) = self.kept_lives.get(name)
            && real_time
            && !endpoint.is_tracker()
            && kept.group == *group
        {
            return Ok(Some(kept.live.clone()));
        }
        self.kept_lives.remove(name);
        if endpoint.is_tracker() {
            return Ok(None);
        }
        let clock = self.clocks.entry(group.clone()).or_default().clone();
        let setup = live::setup(name, real_time, &self.config, &self.destinations);
        let live = live::start(name, real_time, setup, clock, &self.config, &self.handles)?;
        // A file's output ends with the file.
        if real_time && let Some(live) = &live {
            self.kept_lives.insert(
                name.clone(),
                KeptLive {
                    live: live.clone(),
                    group: group.clone(),
                },
            );
        }
        Ok(live)
    }

    /// Lets the API see how things now stand.
    pub(super) fn publish(&self) {
        let mut inputs: Vec<_> = self.inputs.iter().map(|input| input.view.clone()).collect();
        inputs.sort_by_cached_key(|input| {
            self.config
                .inputs
                .iter()
                .position(|settings| settings.name == input.name)
        });
        let groups = self.groups.iter().map(|(name, group)| {
            (
                name.clone(),
                group.recorder.clone() as Arc<dyn GroupControl>,
            )
        });
        let parts = RunningParts {
            inputs,
            groups: groups.collect(),
            destinations: self.destinations.clone(),
            disks: self.folders.disks(),
        };
        self.handles.alarms.set_labels(self.config.labels());
        self.handles.config.publish(self.config.clone());
        self.handles.parts.publish(Arc::new(parts));
    }

    /// Whether a take is open or wanted, or ending the program would have to wait for a checksum.
    pub(super) fn is_busy(&self) -> bool {
        let is_recording = |group: &RunningGroup| {
            !group.recorder.members_in_take().is_empty() || group.recorder.switch() == Some(true)
        };
        self.groups.values().any(is_recording) || self.folders.is_reading_back()
    }
}
