//! What a group is started with.

use anyhow::Result;
use jiff::SignedDuration;
use mxf_recorder::Member;
use tokio::runtime::Handle;

use super::folder::RecordFolders;
use super::handles::RecordHandles;
use crate::config::{Endpoint, RecordSettings};
use crate::support::UnitConsumer;

/// Starts the relays of the stream with this name, given whether that is made only of files.
type StartRelays<'a> = dyn Fn(&str, bool) -> Result<Vec<Box<dyn UnitConsumer>>> + 'a;

pub(crate) struct GroupSetup<'a> {
    pub settings: &'a RecordSettings,
    pub folders: &'a RecordFolders,
    /// Relays hang on the group, since it makes the trackers' streams and the merged one.
    pub start_relays: &'a StartRelays<'a>,
    pub has_merged_relay: bool,
    pub handles: &'a RecordHandles,
    /// For the group's timer.
    pub runtime: &'a Handle,
}

/// One input of a group.
#[derive(Clone)]
pub(crate) struct MemberSettings {
    pub name: String,
    pub endpoint: Endpoint,
    /// For a tracker.
    pub delay: SignedDuration,
}

impl MemberSettings {
    pub(super) fn to_member(&self) -> Member {
        if self.endpoint.is_tracker() {
            Member::tracker(&self.name, self.delay)
        } else {
            Member::stream(&self.name, !self.endpoint.is_file())
        }
    }

    /// Whether `other` can take this one's place in a running group. Its address may differ.
    pub(super) fn is_same_member(&self, other: &MemberSettings) -> bool {
        let protocol = |member: &MemberSettings| std::mem::discriminant(&member.endpoint);
        self.name == other.name && self.delay == other.delay && protocol(self) == protocol(other)
    }
}
