//! From edit units to takes on disk.
//!
//! A [`Group`] decides, with no I/O, which units of a set's streams belong to which take. A
//! [`Recorder`] carries out its [`Command`]s for one stream, and a [`Catalog`] adds each closed
//! file to the checksums and the shot logs.
//!
//! ```
//! use mxf_recorder::{Group, Member, Output, Recorder, Rules, Storage, Volume};
//!
//! let folder = tempfile::tempdir()?;
//! let volume = Volume::new(folder.path(), Storage::default());
//! volume.prepare()?;
//! let mut recorder = Recorder::new(volume.into(), "cam");
//! let mut group = Group::new("main", Rules::default(), vec![Member::stream("cam", true)], 1);
//! let mut reader = mxf_klv::Reader::default();
//! while let Some(event) = reader.next_event() {
//!     group.push(0, &event);
//! }
//! group.finish(0);
//! for output in group.take() {
//!     if let Output::Record(_, command) = output {
//!         println!("{:?}", recorder.apply([command]));
//!     }
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod catalog;
mod deprecated;
mod error;
mod local_time;
mod store;
mod take;

pub use catalog::{Catalog, Marks, Note, Verdict, recordings, spreadsheet_text, verify};
#[allow(deprecated)]
pub use deprecated::{Protocol, Sample};
pub use error::Error;
pub use store::{
    Adjustment, Adjustments, Damage, Outcome, Recorder, Recovery, Report, Storage, Template,
    Volume, recover,
};
pub use take::{Command, Group, MERGED, Member, Output, Rules, Take, When};
