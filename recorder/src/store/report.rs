//! The JSON file that stands beside each recording.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::error::{Error, Locate};

/// Far more than the longest list of damage in one file.
const LARGEST_REPORT: u64 = 64 << 20;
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
    /// The input's group.
    pub group: String,
    /// The same in all of the group's files of one take.
    pub take: u32,
    /// From 1, and one more at each roll-over.
    pub part: u32,
    /// The sender's name for the clip.
    pub clip_name: Option<String>,
    /// Edit units stored, `precharge` included.
    pub frames: u64,
    /// Units stored only so that the first one shown can be decoded.
    pub precharge: u64,
    /// The first frame shown.
    pub start_timecode: String,
    /// The last frame shown.
    pub last_timecode: String,
    /// The frame after it, which is how edit lists state an end.
    pub end_timecode: String,
    /// Edit units a second, as `25` or `30000/1001`.
    pub edit_rate: String,
    /// Each track, in words.
    pub tracks: Vec<String>,
    /// How many of them are picture tracks.
    pub picture_tracks: u32,
    /// Channels in all sound tracks.
    pub sound_channels: u32,
    /// The material package's UMID, in hexadecimal.
    pub umid: String,
    /// When the first unit arrived, in UTC.
    pub started: String,
    /// The recording's size.
    pub bytes: u64,
    /// The XXH64 of the recording as read back, in hexadecimal, once that is done.
    pub xxh64: Option<String>,
    /// Runs of stand-ins for units that did not arrive whole.
    pub damaged: Vec<Damage>,
}

impl Report {
    /// The report of the recording at `path`.
    pub fn of(recording: &Path) -> Result<Report, Error> {
        let path = recording.with_extension("json");
        let read = || -> io::Result<Report> {
            let mut bytes = Vec::new();
            File::open(&path)?.take(LARGEST_REPORT).read_to_end(&mut bytes)?;
            Ok(serde_json::from_slice(&bytes)?)
        };
        read().trying_to("read", &path)
    }

    pub(crate) fn write(&self, recording: &Path) -> Result<(), Error> {
        let text = serde_json::to_string_pretty(self).map_err(io::Error::from).trying_to("describe", recording)?;
        super::replace(&recording.with_extension("json"), format!("{text}\n").as_bytes())
    }

    pub(super) fn add_unit(&mut self, is_stand_in: bool) {
        match self.damaged.last_mut() {
            _ if !is_stand_in => {}
            Some(run) if run.first + run.count == self.frames => run.count += 1,
            _ => self.damaged.push(Damage { first: self.frames, count: 1 }),
        }
        self.frames += 1;
    }
}

/// A run of units that are not the sender's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Damage {
    /// The position of the first in the file.
    pub first: u64,
    /// How many.
    pub count: u64,
}
