//! One input's way into its group.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mxf_klv::{Event, TrackerSample};

use super::outputs::StreamOutputs;
use super::shared::SharedGroup;
use crate::support::{LiveControl, Stop, UnitConsumer};

/// How often a file that waits for its group looks whether it has been stopped.
const LOOK_EVERY: Duration = Duration::from_millis(100);

/// Dropping it tells the group that the input has ended.
pub(crate) struct GroupMember {
    pub(super) shared: Arc<SharedGroup>,
    /// Its place in the group.
    pub(super) index: usize,
    /// Its own and the merged stream's.
    pub(super) outputs: Vec<Arc<StreamOutputs>>,
    pub(super) is_file: bool,
    pub(super) stop: Stop,
}

impl GroupMember {
    /// The input's takes are marked in `live` from now on.
    pub(crate) fn attach(&self, live: Option<Arc<dyn LiveControl>>) {
        self.shared.state.lock().markers[self.index].live = live;
    }
}

impl UnitConsumer for GroupMember {
    fn push(&self, event: &Event) {
        self.shared.update(|state| {
            state.pass_on(self.index, event);
            state.group.push(self.index, event);
        });
    }

    /// A file also waits for the rest of its group.
    fn wait_for_room(&self) {
        for outputs in &self.outputs {
            outputs.wait_for_room();
        }
        if self.is_file {
            let mut state = self.shared.state.lock();
            while state.group.is_ahead(self.index) && !self.stop.is_raised() {
                self.shared.changed.wait_for(&mut state, LOOK_EVERY);
            }
        }
    }

    fn push_sample(&self, sample: &TrackerSample) {
        self.shared
            .update(|state| state.group.push_sample(self.index, sample.clone()));
    }

    fn note_signal(&self) {
        self.shared
            .update(|state| state.group.note_signal(self.index, SystemTime::now()));
    }

    /// Whether another input's take has frames that this one has yet to bring.
    fn needs_more(&self) -> bool {
        self.shared.state.lock().group.is_behind(self.index)
    }
}

impl Drop for GroupMember {
    fn drop(&mut self) {
        self.shared.update(|state| {
            state.group.finish(self.index);
            state.running -= 1;
        });
    }
}
