//! One input's way into its group.

use std::sync::Arc;
use std::time::SystemTime;

use mxf_klv::Event;
use mxf_klv::TrackerSample;

use super::outlets::Outlets;
use super::{Set, TICK};
use crate::live::Message;
use crate::queue::{Producer, Sender};
use crate::stop::Stop;

/// Dropping it ends that input.
pub(crate) struct Feed {
    pub(super) set: Arc<Set>,
    pub(super) member: usize,
    /// Its own and the merged stream's.
    pub(super) outlets: Vec<Arc<Outlets>>,
    pub(super) is_file: bool,
    pub(super) stop: Stop,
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
            outlets
                .disks
                .iter()
                .for_each(|disk| disk.queue.wait_for_room());
            outlets.relays.iter().for_each(Producer::wait_for_room);
        }
        if self.is_file {
            let mut state = self.set.state.lock();
            while state.group.is_ahead(self.member) && !self.stop.is_raised() {
                self.set.changed.wait_for(&mut state, TICK);
            }
        }
    }

    /// The input's first bytes have come.
    pub(crate) fn note_signal(&self) {
        self.set
            .update(|state| state.group.note_signal(self.member, SystemTime::now()));
    }

    /// Whether another input's take has frames that this one has yet to bring.
    pub(crate) fn is_behind(&self) -> bool {
        self.set.state.lock().group.is_behind(self.member)
    }

    pub(crate) fn push_sample(&self, sample: TrackerSample) {
        self.set
            .update(|state| state.group.push_sample(self.member, sample));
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
