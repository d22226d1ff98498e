//! From edit units to CMAF tracks, and from those to DASH and HLS manifests.
//!
//! A [`Packager`] rewraps H.264 and has an `ffmpeg` child turn PCM into AAC. A [`Presentation`] lists what it made.
//!
//! ```
//! use mxf_transcoder::{GroupClock, Output, Packager, Presentation, Settings};
//!
//! let mut packager = Packager::new(Settings::default(), GroupClock::default());
//! let mut presentation = Presentation::new(None);
//! // For each unit that a reader yields: packager.push(unit).
//! packager.end_run();
//! for output in packager.take() {
//!     if let Output::Segment(segment) = output {
//!         presentation.add(&segment);
//!     }
//! }
//! assert_eq!(presentation.master_playlist(), None);
//! ```

mod avc;
mod boxes;
mod child;
mod clock;
mod cutter;
mod frame;
mod manifest;
mod packager;
mod run;
mod segmenter;
mod settings;
mod sound;
mod track;
mod video;

pub use clock::GroupClock;
pub use manifest::{Presentation, Reload};
pub use packager::{Output, Packager};
pub use settings::{Rung, Settings, VideoMode};
pub use track::{Period, Segment, Track};
