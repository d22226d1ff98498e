//! The JSON file that stands beside each recording.

use serde::{Deserialize, Serialize};

/// Raised only with a migration for the reports already written.
pub(crate) const FORMAT_VERSION: u32 = 1;

/// What a finished recording holds.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Report {
    /// The version of this format.
    pub format_version: u32,
    /// The recording's file name.
    pub file: String,
    /// The input's name.
    pub input: String,
    /// Edit units stored, `precharge` included.
    pub frames: u64,
    /// Units stored only so that the first one shown can be decoded.
    pub precharge: u64,
    /// The first frame shown.
    pub start_timecode: String,
    /// The last frame shown.
    pub last_timecode: String,
    /// Edit units a second, as `25` or `30000/1001`.
    pub edit_rate: String,
    /// Each track, in words.
    pub tracks: Vec<String>,
    /// The material package's UMID, in hexadecimal.
    pub umid: String,
    /// When the first unit arrived, in UTC.
    pub started: String,
    /// The recording's size.
    pub bytes: u64,
    /// Runs of stand-ins for units that did not arrive whole.
    pub damaged: Vec<Damage>,
}

/// A run of units that are not the sender's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Damage {
    /// The position of the first in the file.
    pub first: u64,
    /// How many.
    pub count: u64,
}
