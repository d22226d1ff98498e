//! A group of inputs that are recorded together: starts it, and lets inputs come and go.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use mxf_recorder::{Group, MERGED, Rules, When};
use mxf_transcoder::Cue;
use parking_lot::{Condvar, Mutex};

use super::markers::TakeMarker;
use super::member::GroupMember;
use super::outputs::StreamOutputs;
use super::setup::{GroupSetup, MemberSettings};
use super::shared::{GroupState, SharedGroup};
use crate::config::Endpoint;
use crate::support::GroupControl;
use crate::support::log::Throttle;

const TICK: Duration = Duration::from_millis(100);

pub(crate) struct GroupRecorder {
    name: String,
    shared: Arc<SharedGroup>,
    /// `Never` if there is no folder, although takes are still marked in the live output.
    when: When,
    /// Whether there is a merged stream once there are two members.
    merges: bool,
}

impl GroupRecorder {
    /// Also gives each member's way in. The group goes on from `former`'s switch and take number.
    pub(crate) fn start(
        name: &str,
        members: &[MemberSettings],
        setup: &GroupSetup<'_>,
        former: Option<&GroupRecorder>,
    ) -> Result<(GroupRecorder, Vec<GroupMember>)> {
        let folders = setup.folders.current();
        let merges = setup.has_merged_relay || (setup.settings.merge && !folders.is_empty());
        let first_take = match former {
            Some(former) => former.shared.state.lock().group.next_take(),
            None => setup.folders.next_take(name),
        };
        let mut outputs = Vec::new();
        for member in members {
            outputs.push(StreamOutputs::open(
                &member.name,
                &[&member.endpoint],
                folders,
                setup,
            )?);
        }
        if merges && members.len() > 1 {
            let endpoints: Vec<_> = members.iter().map(|member| &member.endpoint).collect();
            outputs.push(open_merged(&endpoints, setup)?);
        }
        let rules = Rules {
            merge: merges,
            ..setup.settings.rules()
        };
        let state = GroupState {
            group: Group::new(
                name,
                rules,
                members.iter().map(MemberSettings::to_member).collect(),
                first_take,
            ),
            outputs,
            members: members.to_vec(),
            markers: members.iter().map(|_| TakeMarker::default()).collect(),
            shares_data: false,
            running: members.len(),
            is_switched_on: false,
            has_timer: false,
            faults: Throttle::new(format!("group {name}")),
            alarms: setup.handles.alarms.clone(),
        };
        let recorder = GroupRecorder {
            name: name.into(),
            shared: Arc::new(SharedGroup {
                state: Mutex::new(state),
                changed: Condvar::new(),
            }),
            when: if folders.is_empty() {
                When::Never
            } else {
                setup.settings.when
            },
            merges,
        };
        let mut ways_in = Vec::new();
        for index in 0..members.len() {
            ways_in.push(recorder.admit(&mut recorder.shared.state.lock(), index, setup));
        }
        let was_switched_on = former.and_then(GroupRecorder::switch) == Some(true);
        // Under the new settings there may be no switch.
        let _ = recorder.set_switch(was_switched_on);
        Ok((recorder, ways_in))
    }

    /// Takes an input into the running group. One that comes back under its name has its old place.
    pub(crate) fn add(
        &self,
        member: &MemberSettings,
        setup: &GroupSetup<'_>,
    ) -> Result<GroupMember> {
        let known = self.shared.state.lock().members.clone();
        if let Some(index) = known
            .iter()
            .position(|former| former.is_same_member(member))
        {
            let mut state = self.shared.state.lock();
            ensure!(state.running > 0, "the group {} has ended", self.name);
            state.group.revive(index);
            state.running += 1;
            return Ok(self.admit(&mut state, index, setup));
        }
        // Under another protocol it is a new member, and the old one must not go on leading.
        self.retire(&member.name);
        let outputs = StreamOutputs::open(
            &member.name,
            &[&member.endpoint],
            setup.folders.current(),
            setup,
        )?;
        let merged = match &known[..] {
            [first] if self.merges => {
                Some(open_merged(&[&first.endpoint, &member.endpoint], setup)?)
            }
            _ => None,
        };
        let mut state = self.shared.state.lock();
        ensure!(state.running > 0, "the group {} has ended", self.name);
        state.group.add(member.to_member());
        state.outputs.insert(known.len(), outputs);
        state.outputs.extend(merged);
        state.members.push(member.clone());
        state.markers.push(TakeMarker::default());
        state.running += 1;
        Ok(self.admit(&mut state, known.len(), setup))
    }

    fn admit(&self, state: &mut GroupState, index: usize, setup: &GroupSetup<'_>) -> GroupMember {
        let count = state.members.len();
        let endpoint = &state.members[index].endpoint;
        let needs_timer = count > 1 || setup.settings.ignore_segments || endpoint.is_tracker();
        if needs_timer && !state.has_timer {
            state.has_timer = true;
            setup.runtime.spawn(keep_time(self.shared.clone()));
        }
        let mut outputs = vec![state.outputs[index].clone()];
        if let Some(merged) = state.outputs.get(count) {
            outputs.push(merged.clone());
        }
        GroupMember {
            shared: self.shared.clone(),
            index,
            outputs,
            is_file: endpoint.is_file(),
            stop: setup.handles.stop.clone(),
        }
    }

    /// The input `name` has been stopped, and the others are to go on without it.
    pub(crate) fn retire(&self, name: &str) {
        self.shared.update(|state| {
            for (index, member) in state.members.iter().enumerate() {
                if member.name == name {
                    state.group.retire(index);
                }
            }
        });
    }

    pub(crate) fn is_running(&self) -> bool {
        self.shared.state.lock().running > 0
    }

    pub(crate) fn members_in_take(&self) -> Vec<String> {
        if self.when == When::Never {
            return Vec::new();
        }
        let state = self.shared.state.lock();
        let busy = state
            .members
            .iter()
            .zip(&state.markers)
            .filter(|(_, marker)| marker.is_busy());
        busy.map(|(member, _)| member.name.clone()).collect()
    }

    /// Whether the cameras' live outputs are to carry the values of the group's data feeds.
    pub(crate) fn share_data(&self, shares_data: bool) {
        self.shared.state.lock().shares_data = shares_data;
    }
}

impl GroupControl for GroupRecorder {
    fn take(&self) -> Option<u32> {
        if self.when == When::Never {
            return None;
        }
        self.shared
            .state
            .lock()
            .markers
            .iter()
            .filter_map(TakeMarker::take_number)
            .max()
    }

    fn switch(&self) -> Option<bool> {
        match self.when {
            When::Flagged | When::Manual => Some(self.shared.state.lock().is_switched_on),
            When::Always | When::Never => None,
        }
    }

    fn set_switch(&self, is_on: bool) -> Result<(), &'static str> {
        match self.when {
            When::Never => Err("recording is off"),
            When::Always => Err("with record.when = \"always\" there is nothing to start or stop"),
            When::Flagged | When::Manual => {
                self.shared.update(|state| {
                    state.is_switched_on = is_on;
                    state.group.set_rolling(is_on);
                });
                Ok(())
            }
        }
    }

    fn cue(&self, cue: &Cue) {
        for live in self.shared.state.lock().live_pictures() {
            live.cue(cue.clone());
        }
    }
}

/// The merged stream may be made only for a relay, and is then not recorded.
fn open_merged(endpoints: &[&Endpoint], setup: &GroupSetup<'_>) -> Result<Arc<StreamOutputs>> {
    let folders = if setup.settings.merge {
        setup.folders.current()
    } else {
        &[]
    };
    StreamOutputs::open(MERGED, endpoints, folders, setup)
}

/// Lets time pass in a group for as long as it has an input.
async fn keep_time(shared: Arc<SharedGroup>) {
    while shared.update(|state| state.group.tick(SystemTime::now())) {
        tokio::time::sleep(TICK).await;
    }
}
