//! From edit units to CMAF tracks, and from those to DASH and HLS manifests.
//!
//! A [`Packager`] rewraps or transcodes the picture, and has an `ffmpeg` child turn PCM into AAC. A
//! [`Presentation`] lists what it made.
//!
//! ```
//! use mxf_transcoder::{GroupClock, LiveSettings, Naming, Output, Packager, Presentation};
//!
//! let settings = LiveSettings::default();
//! let mut packager = Packager::with_settings(settings, GroupClock::default(), false);
//! let mut presentation = Presentation::new(None, Naming::default());
//! // For each unit that a reader yields: packager.push(unit, now).
//! packager.end_run();
//! for output in packager.take() {
//!     if let Output::Segment(segment) = output {
//!         presentation.add(&segment);
//!     }
//! }
//! assert!(!presentation.is_playable());
//! ```

mod appearance;
mod boxes;
mod clock;
mod coding;
mod deprecated;
pub mod duration;
mod error;
#[doc(hidden)]
pub mod ffmpeg;
mod frame;
#[doc(hidden)]
pub mod fuzzing;
mod manifest;
mod numbering;
mod output;
mod packager;
mod run;
mod segment;
mod segment_writer;
mod segmenter;
mod settings;
mod sound;
mod timed;
mod track;
mod video;
mod video_config;

pub use boxes::{Demuxer, box_head};
pub use clock::GroupClock;
#[allow(deprecated, reason = "released names stay available")]
pub use deprecated::Settings;
pub use error::CmafError;
pub use manifest::{Naming, Presentation, Reload, Scheme};
pub use numbering::Numbering;
pub use output::Output;
pub use packager::Packager;
pub use segment::{Outline, Period, Segment, Timing};
pub use settings::{ClockSource, LiveSettings, Metadata, Mix, Rung, VideoMode};
pub use timed::{Cue, Splice, Topic};
pub use track::{Kind, Track};
