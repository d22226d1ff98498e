//! Recording: each group's take logic, and the threads that write and list its files.

mod disk;
mod folder;
mod group;
mod handles;
mod markers;
mod member;
mod outputs;
mod recover;
mod setup;
mod shared;

pub(crate) use folder::RecordFolders;
pub(crate) use group::GroupRecorder;
pub(crate) use handles::RecordHandles;
pub(crate) use member::GroupMember;
pub(crate) use recover::recover_all;
pub(crate) use setup::{GroupSetup, MemberSettings};
