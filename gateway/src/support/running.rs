//! What is running at one moment. `app` publishes it, and `http` reads it.

use std::collections::BTreeMap;
use std::sync::Arc;

use mxf_cloud::Destination;
use parking_lot::RwLock;

use super::controls::{GroupControl, LiveControl};
use super::disk_monitor::DiskMonitor;
use super::input_monitor::InputMonitor;
use super::segment_store::SegmentStore;

pub(crate) struct RunningInput {
    pub name: String,
    pub group: String,
    /// The URL, with the port that the system chose if it was 0.
    pub location: String,
    pub is_tracker: bool,
    pub monitor: Arc<InputMonitor>,
    pub segments: Option<Arc<SegmentStore>>,
    pub live: Option<Arc<dyn LiveControl>>,
}

#[derive(Default)]
pub(crate) struct RunningParts {
    /// In the config's order.
    pub inputs: Vec<Arc<RunningInput>>,
    pub groups: BTreeMap<String, Arc<dyn GroupControl>>,
    pub destinations: Vec<Arc<Destination>>,
    pub disks: Vec<Arc<DiskMonitor>>,
}

impl RunningParts {
    pub(crate) fn input(&self, name: &str) -> Option<&Arc<RunningInput>> {
        self.inputs.iter().find(|input| input.name == name)
    }
}

/// A value that is replaced whole, so that a reader never holds a lock while it works.
#[derive(Default)]
pub(crate) struct Published<T>(Arc<RwLock<Arc<T>>>);

impl<T> Clone for Published<T> {
    fn clone(&self) -> Published<T> {
        Published(self.0.clone())
    }
}

impl<T> Published<T> {
    pub(crate) fn current(&self) -> Arc<T> {
        self.0.read().clone()
    }

    pub(crate) fn publish(&self, value: Arc<T>) {
        *self.0.write() = value;
    }
}
