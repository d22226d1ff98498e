//! What a group's lock guards, and where each of its decisions goes.

use super::cues::Listener;
use super::outlets::Outlets;
use crate::config::Input;
use crate::live::Message;
use crate::log::Throttle;
use crate::net::Endpoint;
use crate::relay;
use crate::status::{A_WHILE, Alarms, Level};
use mxf_klv::Event;
use mxf_recorder::{Command, Group, Output};
use std::sync::Arc;
use tracing::warn;

pub(super) struct State {
    pub group: Group,
    /// Each member's, and then any merged stream's. Empty once every input has ended, which closes the queues.
    pub outlets: Vec<Arc<Outlets>>,
    /// One of each for each member there has been.
    pub members: Vec<(Input, Endpoint)>,
    pub listeners: Vec<Listener>,
    /// Whether live outputs carry the values of the group's data feeds.
    pub shares_data: bool,
    pub running: usize,
    pub is_rolling: bool,
    pub is_ticking: bool,
    pub faults: Throttle,
    pub alarms: Arc<Alarms>,
}

impl State {
    pub(super) fn dispatch(&mut self, output: Output) {
        match output {
            Output::Record(member, command) => {
                self.listeners
                    .get_mut(member)
                    .into_iter()
                    .for_each(|listener| listener.follow(&command));
                let Outlets { name, disks, .. } = &*self.outlets[member];
                let size = if let Command::Write(_, unit) = &command {
                    unit.size()
                } else {
                    0
                };
                for disk in disks
                    .iter()
                    .filter(|disk| disk.queue.push_now(command.clone(), size) > 0)
                {
                    disk.is_ok.set(0);
                    let cause = "the disk is not keeping up, and record.buffer_mib is used up";
                    let folder = disk.folder.display();
                    let text = format!("frames of {name} are being lost in {folder}: {cause}");
                    self.alarms.raise(
                        &format!("slow {name} {folder}"),
                        Level::Critical,
                        &text,
                        "Stop any copying from that drive, or use a faster one.",
                        A_WHILE,
                    );
                    self.faults.warn("disk", text);
                }
            }
            Output::Made(member, event) => self.relay(member, &event),
            Output::Warning(warning) => {
                warn!("{warning}");
                self.alarms.raise(
                    &warning,
                    Level::Warning,
                    &warning,
                    "Check the sources' timecode, frame rate and primary settings.",
                    A_WHILE,
                );
            }
        }
    }

    pub(super) fn tell_pictures(&self, message: &Message) {
        self.listeners
            .iter()
            .filter(|listener| listener.has_picture)
            .for_each(|listener| listener.tell(message.clone()));
    }

    pub(super) fn relay(&mut self, member: usize, event: &Event) {
        if let (Event::Unit(unit), Some(listener)) = (event, self.listeners.get_mut(member)) {
            listener.has_picture = unit.header.format().picture().is_some();
            if self.shares_data && !listener.has_picture {
                self.tell_pictures(&Message::Data(
                    self.outlets[member].name.clone(),
                    unit.clone(),
                ));
            }
        }
        let Outlets { name, relays, .. } = &*self.outlets[member];
        let Some(size) = relay::size(event) else {
            return;
        };
        if relays
            .iter()
            .map(|relay| relay.push_now(event.clone(), size))
            .sum::<u64>()
            > 0
        {
            self.faults.warn(
                "relay",
                format_args!("a relay of {name} is not keeping up, and skips ahead"),
            );
        }
    }
}
