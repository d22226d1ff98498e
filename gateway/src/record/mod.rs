//! A group's take logic, shared by its inputs' threads, and the queues that its decisions go to.

mod cues;
mod disk;
mod folder;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use mxf_klv::Event;
use mxf_recorder::{Command, Group, MERGED, Member, Output, Rules, Sample, When};
use parking_lot::{Condvar, Mutex};
use tracing::warn;

use crate::config::Input;
use crate::live::Message;
use crate::log::Throttle;
use crate::net::Endpoint;
use crate::queue::{Overflow, Producer, Sender};
use crate::relay;
use crate::run::Gateway;
use crate::stop::Stop;
use cues::Listener;
pub(crate) use folder::{Folder, open_all};

const TICK: Duration = Duration::from_millis(100);

/// Where one stream of a group goes.
struct Outlets {
    name: Arc<str>,
    /// One for each folder.
    disks: Vec<disk::Disk>,
    relays: Vec<Producer<Event>>,
}

struct State {
    group: Group,
    /// Empty once every input has ended, which closes the queues.
    outlets: Vec<Arc<Outlets>>,
    /// One for each input.
    listeners: Vec<Listener>,
    /// Whether live outputs carry the values of the group's data feeds.
    shares_data: bool,
    running: usize,
    faults: Throttle,
}

/// The lock is held only for pure computation and for queueing, so no input can hold up another.
pub(crate) struct Set {
    state: Mutex<State>,
    changed: Condvar,
    when: When,
}

/// One input's way into its group. Dropping it ends that input.
pub(crate) struct Feed {
    set: Arc<Set>,
    member: usize,
    /// Its own and the merged stream's.
    outlets: Vec<Arc<Outlets>>,
    is_file: bool,
    stop: Stop,
}

/// Starts the group `name`, and gives a feed for each of `inputs`.
pub(crate) fn start(
    gateway: &Gateway,
    name: &str,
    inputs: &[(&Input, &Endpoint)],
    folders: &[Folder],
) -> Result<(Arc<Set>, Vec<Feed>)> {
    let settings = &gateway.config.record;
    let open = |input: &str, is_recorded: bool, endpoints: &[&Endpoint]| -> Result<Arc<Outlets>> {
        // A TCP sender can be made to wait for the disk too, and may have room to; but not at a mirror's expense.
        let can_wait =
            |endpoint: &&Endpoint| endpoint.is_file() || (matches!(endpoint, Endpoint::Tcp(_)) && folders.len() == 1);
        let is_file = endpoints.iter().all(|endpoint| endpoint.is_file());
        let overflow = if endpoints.iter().all(can_wait) { Overflow::Wait } else { Overflow::DropNewest };
        let disks = folders
            .iter()
            .filter(|_| is_recorded)
            .map(|folder| disk::start(gateway, input, overflow, is_file, folder.clone()));
        Ok(Arc::new(Outlets {
            name: input.into(),
            disks: disks.collect::<Result<_>>()?,
            relays: relay::start(gateway, name, input, is_file)?,
        }))
    };
    let mut outlets: Vec<_> =
        inputs.iter().map(|(input, endpoint)| open(&input.name, true, &[endpoint])).collect::<Result<_>>()?;
    let is_relayed = gateway.config.relays.iter().any(|relay| relay.carries(name, MERGED));
    let merge = inputs.len() > 1 && (is_relayed || (settings.merge && !folders.is_empty()));
    if merge {
        outlets.push(open(MERGED, settings.merge, &inputs.iter().map(|(_, endpoint)| *endpoint).collect::<Vec<_>>())?);
    }

    // Takes are marked in the live output even if nothing records them.
    let rules = Rules { merge, ..settings.rules() };
    let members = inputs.iter().map(|(input, endpoint)| match endpoint.is_tracker() {
        true => Member::tracker(&input.name, input.delay),
        false => Member::stream(&input.name, !endpoint.is_file()),
    });
    let (when, needs_ticks) = (
        if folders.is_empty() { When::Never } else { rules.when },
        inputs.len() > 1 || rules.ignore_segments || inputs[0].1.is_tracker(),
    );
    let group = Group::new(
        name,
        rules,
        members.collect(),
        folders.iter().map(|folder| folder.next_take(name)).max().unwrap_or(1),
    );
    let state = State {
        group,
        outlets: outlets.clone(),
        listeners: inputs.iter().map(|_| Listener::default()).collect(),
        shares_data: !gateway.config.live.metadata.is_empty(),
        running: inputs.len(),
        faults: Throttle::new(format!("group {name}")),
    };
    let set = Arc::new(Set { state: Mutex::new(state), changed: Condvar::new(), when });
    if needs_ticks {
        let set = set.clone();
        gateway.runtime.spawn(async move {
            while set.update(|state| state.group.tick(SystemTime::now())) {
                tokio::time::sleep(TICK).await;
            }
        });
    }
    let feeds = inputs.iter().enumerate().map(|(member, (_, endpoint))| Feed {
        set: set.clone(),
        member,
        outlets: [&outlets[member]].into_iter().chain(outlets.get(inputs.len())).cloned().collect(),
        is_file: endpoint.is_file(),
        stop: gateway.stop.clone(),
    });
    Ok((set.clone(), feeds.collect()))
}

impl Set {
    /// The operator's switch. The error says why it would do nothing.
    pub(crate) fn set_rolling(&self, is_rolling: bool) -> Result<(), &'static str> {
        match self.when {
            When::Never => Err("Recording is off.\n"),
            When::Always => Err("With record.when = \"always\" there is nothing to start or stop.\n"),
            When::Flagged | When::Manual => {
                self.update(|state| state.group.set_rolling(is_rolling));
                Ok(())
            }
        }
    }

    /// Passes `message` to the live output of `input`, if that is a member.
    pub(crate) fn tell(&self, input: &str, message: Message) {
        let state = self.state.lock();
        let mut listeners = state.outlets.iter().zip(&state.listeners);
        listeners
            .find(|(outlets, _)| *outlets.name == *input)
            .into_iter()
            .for_each(|(_, own)| own.tell(message.clone()));
    }

    pub(crate) fn tell_all(&self, message: &Message) {
        self.state.lock().tell_pictures(message);
    }

    /// Says whether any input is still running.
    fn update(&self, change: impl FnOnce(&mut State)) -> bool {
        let mut state = self.state.lock();
        if state.running > 0 {
            change(&mut state);
            state.group.take().into_iter().for_each(|output| state.dispatch(output));
        }
        if state.running == 0 {
            state.outlets.clear();
        }
        self.changed.notify_all();
        state.running > 0
    }
}

impl State {
    fn dispatch(&mut self, output: Output) {
        match output {
            Output::Record(member, command) => {
                self.listeners.get_mut(member).into_iter().for_each(|listener| listener.follow(&command));
                let Outlets { name, disks, .. } = &*self.outlets[member];
                let size = if let Command::Write(_, unit) = &command { unit.size() } else { 0 };
                for disk in disks.iter().filter(|disk| disk.queue.push_now(command.clone(), size) > 0) {
                    disk.is_ok.set(0);
                    let cause = "the disk is not keeping up, and record.buffer_mib is used up";
                    let folder = disk.folder.display();
                    self.faults.warn("disk", format_args!("frames of {name} are being lost in {folder}: {cause}"));
                }
            }
            Output::Made(member, event) => self.relay(member, &event),
            Output::Warning(warning) => warn!("{warning}"),
        }
    }

    fn tell_pictures(&self, message: &Message) {
        self.listeners
            .iter()
            .filter(|listener| listener.has_picture)
            .for_each(|listener| listener.tell(message.clone()));
    }

    fn relay(&mut self, member: usize, event: &Event) {
        if let (Event::Unit(unit), Some(listener)) = (event, self.listeners.get_mut(member)) {
            listener.has_picture = unit.header.format().picture().is_some();
            if self.shares_data && !listener.has_picture {
                self.tell_pictures(&Message::Data(self.outlets[member].name.clone(), unit.clone()));
            }
        }
        let Outlets { name, relays, .. } = &*self.outlets[member];
        let Some(size) = relay::size(event) else { return };
        if relays.iter().map(|relay| relay.push_now(event.clone(), size)).sum::<u64>() > 0 {
            self.faults.warn("relay", format_args!("a relay of {name} is not keeping up, and skips ahead"));
        }
    }
}

impl Feed {
    pub(crate) fn attach(&self, live: Option<Sender<Message>>) {
        self.set.state.lock().listeners[self.member].live = live;
    }

    /// An input that can wait does so here: for room in its queues, and if it is a file, for the rest of its group.
    pub(crate) fn push(&self, event: &Event) {
        self.set.update(|state| {
            state.relay(self.member, event);
            state.group.push(self.member, event);
        });
        for outlets in &self.outlets {
            outlets.disks.iter().for_each(|disk| disk.queue.wait_for_room());
            outlets.relays.iter().for_each(Producer::wait_for_room);
        }
        if self.is_file {
            let mut state = self.set.state.lock();
            while state.group.is_ahead(self.member) && !self.stop.is_raised() {
                self.set.changed.wait_for(&mut state, TICK);
            }
        }
    }

    pub(crate) fn push_sample(&self, sample: Sample) {
        self.set.update(|state| state.group.push_sample(self.member, sample));
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        self.set.update(|state| {
            state.group.finish(self.member);
            state.running -= 1;
        });
    }
}
