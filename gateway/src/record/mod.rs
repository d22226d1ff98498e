//! A group's take logic, shared by its inputs' threads, and the queues that its decisions go to.

mod cues;
mod disk;
mod feed;
mod folder;
mod outlets;
mod state;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use mxf_recorder::{Group, MERGED, Member, Rules, When};
use parking_lot::{Condvar, Mutex};

use crate::config::Input;
use crate::live::Message;
use crate::log::Throttle;
use crate::net::Endpoint;
use crate::run::Gateway;
use cues::Listener;
pub(crate) use feed::Feed;
pub(crate) use folder::{Folder, open_all};
use outlets::Outlets;
use state::State;

const TICK: Duration = Duration::from_millis(100);

/// The lock is held only for pure computation and for queueing, so no input can hold up another.
pub(crate) struct Set {
    name: String,
    state: Mutex<State>,
    changed: Condvar,
    /// `Never` if there is no folder, although takes are still marked in the live output.
    when: When,
    /// Whether there is a merged stream once there are two members.
    merges: bool,
}

fn member_for(input: &Input, endpoint: &Endpoint) -> Member {
    if endpoint.is_tracker() {
        Member::tracker(&input.name, input.delay)
    } else {
        Member::stream(&input.name, !endpoint.is_file())
    }
}

/// Starts the group `name`, and gives a feed for each of `inputs`. It goes on from `former`'s switch and take number.
pub(crate) fn start(
    gateway: &Gateway,
    name: &str,
    inputs: &[(&Input, &Endpoint)],
    folders: &[Folder],
    former: Option<&Set>,
) -> Result<(Arc<Set>, Vec<Feed>)> {
    let settings = &gateway.config.record;
    let merges = gateway
        .config
        .relays
        .iter()
        .any(|relay| relay.carries(name, MERGED))
        || (settings.merge && !folders.is_empty());
    let listed = || {
        folders
            .iter()
            .map(|folder| folder.next_take(name))
            .max()
            .unwrap_or(1)
    };
    let first_take = former.map_or_else(listed, |former| former.state.lock().group.next_take());
    let members = inputs
        .iter()
        .map(|(input, endpoint)| member_for(input, endpoint))
        .collect();
    let outlets = inputs
        .iter()
        .map(|(input, endpoint)| Outlets::open(gateway, (name, &input.name), &[endpoint], folders));
    let state = State {
        group: Group::new(
            name,
            Rules {
                merge: merges,
                ..settings.rules()
            },
            members,
            first_take,
        ),
        outlets: outlets.collect::<Result<_>>()?,
        members: inputs
            .iter()
            .map(|&(input, endpoint)| (input.clone(), endpoint.clone()))
            .collect(),
        listeners: inputs.iter().map(|_| Listener::default()).collect(),
        shares_data: !gateway.config.live.metadata.is_empty(),
        running: inputs.len(),
        is_rolling: false,
        is_ticking: false,
        faults: Throttle::new(format!("group {name}")),
        alarms: gateway.alarms.clone(),
    };
    let when = if folders.is_empty() {
        When::Never
    } else {
        settings.when
    };
    let set = Arc::new(Set {
        name: name.into(),
        state: Mutex::new(state),
        changed: Condvar::new(),
        when,
        merges,
    });
    let merged = set.open_merged(
        gateway,
        inputs.iter().map(|(_, endpoint)| *endpoint).collect(),
        folders,
    )?;
    let mut state = set.state.lock();
    state.outlets.extend(merged);
    let feeds = (0..inputs.len())
        .map(|member| set.feed(gateway, &mut state, member))
        .collect();
    drop(state);
    // Under the new settings there may be no switch.
    let _ = set.set_rolling(former.and_then(Set::switch) == Some(true));
    Ok((set, feeds))
}

impl Set {
    /// Takes an input into a group that is running. One that comes back under its name has its old place.
    pub(crate) fn add(
        self: &Arc<Self>,
        gateway: &Gateway,
        (input, endpoint): (&Input, &Endpoint),
        folders: &[Folder],
    ) -> Result<Feed> {
        let kind = |input: &Input, endpoint: &Endpoint| {
            (
                input.name.clone(),
                input.delay,
                std::mem::discriminant(endpoint),
            )
        };
        let members = self.state.lock().members.clone();
        if let Some(member) = members
            .iter()
            .position(|(own, at)| kind(own, at) == kind(input, endpoint))
        {
            let mut state = self.state.lock();
            anyhow::ensure!(state.running > 0, "the group {} has ended", self.name);
            state.group.revive(member);
            state.running += 1;
            return Ok(self.feed(gateway, &mut state, member));
        }
        // Under another protocol it is a new member, and the old one must not go on leading.
        self.retire(&input.name);
        let own = Outlets::open(gateway, (&self.name, &input.name), &[endpoint], folders)?;
        let merged = if let [(_, first)] = &members[..] {
            self.open_merged(gateway, vec![first, endpoint], folders)?
        } else {
            None
        };
        let mut state = self.state.lock();
        anyhow::ensure!(state.running > 0, "the group {} has ended", self.name);
        state.group.add(member_for(input, endpoint));
        state.outlets.insert(members.len(), own);
        state.outlets.extend(merged);
        state.members.push((input.clone(), endpoint.clone()));
        state.listeners.push(Listener::default());
        state.running += 1;
        Ok(self.feed(gateway, &mut state, members.len()))
    }

    fn open_merged(
        &self,
        gateway: &Gateway,
        endpoints: Vec<&Endpoint>,
        folders: &[Folder],
    ) -> Result<Option<Arc<Outlets>>> {
        let folders = if gateway.config.record.merge {
            folders
        } else {
            &[]
        };
        (self.merges && endpoints.len() > 1)
            .then(|| Outlets::open(gateway, (&self.name, MERGED), &endpoints, folders))
            .transpose()
    }

    fn feed(self: &Arc<Self>, gateway: &Gateway, state: &mut State, member: usize) -> Feed {
        let (count, endpoint) = (state.members.len(), &state.members[member].1);
        let needs_ticks =
            count > 1 || gateway.config.record.ignore_segments || endpoint.is_tracker();
        if needs_ticks && !std::mem::replace(&mut state.is_ticking, true) {
            let set = self.clone();
            gateway.runtime.spawn(async move {
                while set.update(|state| state.group.tick(SystemTime::now())) {
                    tokio::time::sleep(TICK).await;
                }
            });
        }
        let outlets = [&state.outlets[member]]
            .into_iter()
            .chain(state.outlets.get(count))
            .cloned()
            .collect();
        Feed {
            set: self.clone(),
            member,
            outlets,
            is_file: endpoint.is_file(),
            stop: gateway.stop.clone(),
        }
    }

    /// The input `name` has been stopped, and the others are to go on without it.
    pub(crate) fn retire(&self, name: &str) {
        self.update(|State { members, group, .. }| {
            members
                .iter()
                .enumerate()
                .filter(|(_, (input, _))| input.name == name)
                .for_each(|(member, _)| group.retire(member));
        });
    }

    pub(crate) fn is_running(&self) -> bool {
        self.state.lock().running > 0
    }

    /// The number of the take that is rolling.
    pub(crate) fn take(&self) -> Option<u32> {
        self.state
            .lock()
            .listeners
            .iter()
            .filter_map(Listener::take)
            .max()
            .filter(|_| self.when != When::Never)
    }

    pub(crate) fn members_in_take(&self) -> Vec<String> {
        let state = self.state.lock();
        let members = state
            .members
            .iter()
            .zip(&state.listeners)
            .filter(|(_, own)| own.is_busy() && self.when != When::Never);
        members.map(|((input, _), _)| input.name.clone()).collect()
    }

    /// The operator's switch; `None` if it would do nothing.
    pub(crate) fn switch(&self) -> Option<bool> {
        matches!(self.when, When::Flagged | When::Manual).then(|| self.state.lock().is_rolling)
    }

    /// The error says why it would do nothing.
    pub(crate) fn set_rolling(&self, is_rolling: bool) -> Result<(), &'static str> {
        match self.when {
            When::Never => Err("recording is off"),
            When::Always => Err("with record.when = \"always\" there is nothing to start or stop"),
            When::Flagged | When::Manual => {
                self.update(|state| {
                    state.is_rolling = is_rolling;
                    state.group.set_rolling(is_rolling);
                });
                Ok(())
            }
        }
    }

    pub(crate) fn share_data(&self, shares_data: bool) {
        self.state.lock().shares_data = shares_data;
    }

    pub(crate) fn tell_all(&self, message: &Message) {
        self.state.lock().tell_pictures(message);
    }

    /// Says whether any input is still running.
    fn update(&self, change: impl FnOnce(&mut State)) -> bool {
        let mut state = self.state.lock();
        if state.running > 0 {
            change(&mut state);
            state
                .group
                .take()
                .into_iter()
                .for_each(|output| state.dispatch(output));
        }
        if state.running == 0 {
            state.outlets.clear();
        }
        self.changed.notify_all();
        state.running > 0
    }
}
