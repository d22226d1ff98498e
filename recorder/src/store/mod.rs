//! Recordings and their reports on disk.

mod adjustments;
mod atomic;
mod file;
mod journal;
mod late_damage;
mod name;
mod recorder;
mod recover;
mod report;
mod retry_buffer;
mod syncer;
mod volume;

pub use adjustments::{Adjustment, Adjustments};
pub(crate) use atomic::replace;
pub use name::Template;
pub use recorder::{Outcome, Recorder};
pub use recover::{Recovery, recover};
pub use report::{Damage, Report};
pub use volume::{Storage, Volume};
