//! What a group's inputs share behind one lock, and where each of its decisions goes.

use std::sync::Arc;

use mxf_klv::Event;
use mxf_recorder::{Command, Group, Output};
use parking_lot::{Condvar, Mutex};
use tracing::warn;

use super::markers::TakeMarker;
use super::outputs::StreamOutputs;
use super::setup::MemberSettings;
use crate::support::log::Throttle;
use crate::support::{Alarm, Alarms, Level, LiveControl};

/// The lock is held only to compute and to queue, so no input can hold up another.
pub(super) struct SharedGroup {
    pub state: Mutex<GroupState>,
    pub changed: Condvar,
}

impl SharedGroup {
    /// Makes `change`, and carries out what is decided. Says whether any input is still running.
    pub(super) fn update(&self, change: impl FnOnce(&mut GroupState)) -> bool {
        let mut state = self.state.lock();
        if state.running > 0 {
            change(&mut state);
            for output in state.group.take() {
                state.dispatch(output);
            }
        }
        if state.running == 0 {
            state.outputs.clear();
        }
        self.changed.notify_all();
        state.running > 0
    }
}

pub(super) struct GroupState {
    pub group: Group,
    /// Each member's, and then any merged stream's. It is emptied once every input has ended,
    /// which closes the queues.
    pub outputs: Vec<Arc<StreamOutputs>>,
    /// These two have an entry for each member there has been.
    pub members: Vec<MemberSettings>,
    pub markers: Vec<TakeMarker>,
    /// Whether live outputs carry the values of the group's data feeds.
    pub shares_data: bool,
    /// How many members have not ended.
    pub running: usize,
    pub is_switched_on: bool,
    pub has_timer: bool,
    pub faults: Throttle,
    pub alarms: Arc<Alarms>,
}

impl GroupState {
    fn dispatch(&mut self, output: Output) {
        match output {
            Output::Record(member, command) => self.record(member, &command),
            Output::Made(member, event) => self.pass_on(member, &event),
            Output::Warning(text) => {
                warn!("{text}");
                let advice = "Check the sources' timecode, frame rate and primary settings.";
                self.alarms.raise_briefly(
                    &text.clone(),
                    Alarm {
                        level: Level::Warning,
                        text,
                        advice,
                    },
                );
            }
        }
    }

    fn record(&mut self, member: usize, command: &Command) {
        if let Some(marker) = self.markers.get_mut(member) {
            marker.follow(command);
        }
        let StreamOutputs { name, disks, .. } = &*self.outputs[member];
        let size = match command {
            Command::Write(_, unit) => unit.size(),
            _ => 0,
        };
        for disk in disks {
            let dropped = disk.queue.push_now(command.clone(), size);
            if dropped == 0 {
                continue;
            }
            disk.is_ok.set(0);
            let folder = disk.folder.display();
            let cause = "the disk is not keeping up, and record.buffer_mib is used up";
            let text = format!("frames of {name} are being lost in {folder}: {cause}");
            self.faults.warn("disk", &text);
            let advice = "Stop any copying from that drive, or use a faster one.";
            self.alarms.raise_briefly(
                &format!("slow {name} {folder}"),
                Alarm {
                    level: Level::Critical,
                    text,
                    advice,
                },
            );
        }
    }

    /// The live outputs of the group's cameras.
    pub(super) fn live_pictures(&self) -> impl Iterator<Item = &Arc<dyn LiveControl>> {
        let cameras = self.markers.iter().filter(|marker| marker.has_picture);
        cameras.filter_map(|marker| marker.live.as_ref())
    }

    /// Hands a stream's event to its relays, and a data feed's unit to the cameras' live outputs.
    pub(super) fn pass_on(&mut self, member: usize, event: &Event) {
        let outputs = &self.outputs[member];
        if let Event::Unit(unit) = event
            && let Some(marker) = self.markers.get_mut(member)
        {
            marker.has_picture = unit.header.format().picture().is_some();
            if self.shares_data && !marker.has_picture {
                for live in self.live_pictures() {
                    live.share_data(outputs.name.clone(), unit.clone());
                }
            }
        }
        for relay in &outputs.relays {
            relay.push(event);
        }
    }
}
