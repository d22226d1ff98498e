//! What is running at one moment, for those that only look: the origin, the API and the page.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::RwLock;

use crate::config::{Config, Input};
use crate::live::Message;
use crate::net::Endpoint;
use crate::origin::Channel;
use crate::push::Target;
use crate::queue::Sender;
use crate::record::Set;
use crate::status::{Disk, Monitor};

/// One input.
pub(crate) struct Member {
    pub settings: Input,
    pub endpoint: Endpoint,
    /// The URL, with the port that the system chose if it was 0.
    pub location: String,
    pub monitor: Arc<Monitor>,
    pub channel: Option<Arc<Channel>>,
    pub live: Option<Sender<Message>>,
}

#[derive(Default)]
pub(crate) struct Listing {
    pub config: Arc<Config>,
    /// In the config's order.
    pub members: Vec<Arc<Member>>,
    pub sets: BTreeMap<String, Arc<Set>>,
    pub targets: Vec<Arc<Target>>,
    pub disks: Vec<Arc<Disk>>,
}

impl Listing {
    pub(crate) fn member(&self, name: &str) -> Option<&Arc<Member>> {
        self.members
            .iter()
            .find(|member| member.settings.name == name)
    }
}

#[derive(Clone, Default)]
pub(crate) struct Roster(Arc<RwLock<Arc<Listing>>>);

impl Roster {
    pub(crate) fn now(&self) -> Arc<Listing> {
        self.0.read().clone()
    }

    /// How a message to the operator names `input` now. A label changes while its input runs.
    pub(crate) fn title_of(&self, input: &str) -> String {
        self.now().config.title_of(input)
    }

    pub(super) fn publish(&self, listing: Listing) {
        *self.0.write() = Arc::new(listing);
    }
}
