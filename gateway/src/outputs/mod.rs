//! Where edit units go: a folder for each output.

mod live;
mod package;
mod push;
mod record;
mod relay;

pub(crate) use live::{LiveHandles, LiveOutput, LiveSender, LiveSetup, SegmentOutputs};
pub(crate) use package::PackageWriter;
pub(crate) use push::{PushRoute, Pushers};
pub(crate) use record::{
    GroupMember, GroupRecorder, GroupSetup, MemberSettings, RecordFolders, RecordHandles,
    recover_all,
};
pub(crate) use relay::{Relay, RelayHandles, StreamSender, datagram_sender};
