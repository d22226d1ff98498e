//! Recordings and their reports on disk.

mod atomic;
mod backlog;
mod doubts;
mod file;
mod journal;
mod name;
mod recorder;
mod recover;
mod report;
mod syncer;
mod volume;

pub(crate) use atomic::replace;
pub use name::Template;
pub use recorder::{Outcome, Recorder};
pub use recover::{Recovery, recover};
pub use report::{Damage, Report};
pub use volume::{Storage, Volume};
