//! From edit units to takes on disk.
//!
//! A [`Cutter`] decides, with no I/O, which units belong to which take. A [`Recorder`] carries out its
//! [`Command`]s in one folder, and is meant for a thread of its own.
//!
//! ```
//! use mxf_recorder::{Cutter, Recorder, Rules};
//!
//! let folder = tempfile::tempdir()?;
//! let mut recorder = Recorder::new(folder.path(), "cam")?;
//! let mut cutter = Cutter::new(Rules::default());
//! let mut reader = mxf_klv::Reader::default();
//! while let Some(event) = reader.next_event() {
//!     for outcome in recorder.apply(cutter.push(&event)) {
//!         println!("{outcome:?}");
//!     }
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod cutter;
mod error;
mod file;
mod name;
mod recorder;
mod report;

pub use cutter::{Command, Cutter, Rules, When};
pub use error::Error;
pub use recorder::{Outcome, Recorder};
pub use report::{Damage, Report};
