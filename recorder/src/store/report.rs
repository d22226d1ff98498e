//! The JSON file that stands beside each recording.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::sync::{Mutex, PoisonError};

use jiff::Timestamp;
use mxf_klv::{Identity, Media, Timecode, Unit};
use serde::{Deserialize, Serialize};

use super::adjustments::Adjustments;
use super::atomic::replace;
use crate::error::{Error, PathContext};
use crate::take::Take;

/// Far more than the longest list of damage in one file.
const MAX_REPORT_BYTES: u64 = 64 << 20;
/// Raised only with a migration for the reports already written.
const FORMAT_VERSION: u32 = 1;

/// A report gets its checksum on one thread, and damage that is found late on another.
static UPDATE_LOCK: Mutex<()> = Mutex::new(());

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
    /// Units stored after the last one shown, which that one needs. `frames` includes them.
    #[serde(default)]
    pub rollout: u64,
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
    /// Runs of units that did not arrive whole, or whose place is not certain.
    pub damaged: Vec<Damage>,
    /// Whether the file was finished after a crash or a failed write, so that the take may have
    /// gone on.
    pub recovered: bool,
    /// For a merged file: the inputs' tracks that it could not hold, in words. Their own files have
    /// them.
    #[serde(default)]
    pub left_out: Vec<String>,
    /// Where the timecode came from, unless that was an MXF stream's own header.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub timecode_source: Option<String>,
    /// What was done to give a source that is not MXF a constant rate, with its sound in step.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub adjustments: Option<Adjustments>,
}

impl Report {
    /// The report of the recording at `path`.
    pub fn of(recording: &Path) -> Result<Report, Error> {
        let path = recording.with_extension("json");
        let read = || -> io::Result<Report> {
            let mut bytes = Vec::new();
            File::open(&path)?
                .take(MAX_REPORT_BYTES)
                .read_to_end(&mut bytes)?;
            Ok(serde_json::from_slice(&bytes)?)
        };
        read().trying_to("read", &path)
    }

    /// Lists `damage` in the report of a closed recording. Gives the report, unless it had all that
    /// already.
    pub(super) fn amend(recording: &Path, damage: Damage) -> Result<Option<Report>, Error> {
        let _guard = UPDATE_LOCK.lock().unwrap_or_else(PoisonError::into_inner);
        let mut report = Report::of(recording)?;
        let before = report.damaged_frames();
        report.damaged.push(damage);
        report.normalize_damage();
        if report.damaged_frames() == before {
            return Ok(None);
        }
        report.write(recording)?;
        Ok(Some(report))
    }

    /// Writes this with its checksum, and with any damage that has been listed since it was made.
    pub(crate) fn write_summed(&mut self, recording: &Path, xxh64: String) -> Result<(), Error> {
        let _guard = UPDATE_LOCK.lock().unwrap_or_else(PoisonError::into_inner);
        self.xxh64 = Some(xxh64);
        if let Ok(stored) = Report::of(recording) {
            self.damaged.extend(stored.damaged);
        }
        self.normalize_damage();
        self.write(recording)
    }

    pub(super) fn write(&self, recording: &Path) -> Result<(), Error> {
        let text = serde_json::to_string_pretty(self)
            .map_err(io::Error::from)
            .trying_to("describe", recording)?;
        let path = recording.with_extension("json");
        replace(&path, format!("{text}\n").as_bytes())
    }

    /// For a file that starts with `first`, and has no units yet.
    pub(super) fn new(
        recording: &Path,
        take: &Take,
        input: &str,
        first: &Unit,
        identity: &Identity,
    ) -> Report {
        let format = first.header.format();
        let precharge = first.picture.precharge();
        let file_name = recording.file_name().unwrap_or_default();
        let picture_tracks = format.tracks.iter().filter(|track| track.is_picture());
        let umid = identity.material_umid();
        let started = Timestamp::try_from(first.arrival).unwrap_or_default();
        Report {
            format_version: FORMAT_VERSION,
            file: file_name.to_string_lossy().into_owned(),
            input: input.to_owned(),
            group: take.group.clone(),
            take: take.number,
            part: take.part,
            clip_name: first.header.clip_name(),
            frames: 0,
            precharge: precharge as u64,
            rollout: 0,
            start_timecode: first.timecode.plus(precharge).to_string(),
            last_timecode: String::new(),
            end_timecode: String::new(),
            edit_rate: format.rate.to_string(),
            tracks: format.tracks.iter().map(ToString::to_string).collect(),
            picture_tracks: picture_tracks.count() as u32,
            sound_channels: sound_channels(first),
            umid: umid.iter().map(|byte| format!("{byte:02x}")).collect(),
            started: format!("{started:.3}"),
            bytes: 0,
            xxh64: None,
            damaged: Vec::new(),
            recovered: false,
            left_out: first.header.left_out().to_vec(),
            timecode_source: first
                .conversion
                .map(|conversion| conversion.timecode_source.to_string()),
            adjustments: None,
        }
    }

    /// Counts the file's next unit.
    pub(super) fn add(&mut self, unit: &Unit) {
        if let Some(conversion) = &unit.conversion {
            let adjustments = self.adjustments.get_or_insert_default();
            adjustments.add(self.frames, conversion);
        }
        self.rollout = if unit.picture.is_rollout {
            self.rollout + 1
        } else {
            0
        };
        self.frames += 1;
    }

    /// How many frames a player shows.
    pub fn frames_shown(&self) -> u64 {
        self.frames
            .saturating_sub(self.precharge)
            .saturating_sub(self.rollout)
    }

    /// For a file of `frames` units that ends with `last`.
    pub(super) fn end(&mut self, frames: u64, last: Timecode, bytes: u64) {
        let last = last.plus(-(self.rollout as i64));
        self.frames = frames;
        self.bytes = bytes;
        self.xxh64 = None;
        self.last_timecode = last.to_string();
        self.end_timecode = last.plus(1).to_string();
        self.normalize_damage();
    }

    /// Puts the runs in order, and joins them.
    fn normalize_damage(&mut self) {
        let frames = self.frames;
        self.damaged.retain(|run| run.first < frames);
        for run in &mut self.damaged {
            run.count = run.count.min(frames - run.first);
        }
        self.damaged.sort_by_key(|run| run.first);
        self.damaged.dedup_by(|later, earlier| {
            let touches = later.first <= earlier.first + earlier.count;
            if touches {
                let later_end = later.first + later.count;
                earlier.count = earlier.count.max(later_end - earlier.first);
            }
            touches
        });
    }

    /// How many units are listed as damaged.
    pub fn damaged_frames(&self) -> u64 {
        self.damaged
            .iter()
            .fold(0, |sum, run| sum.saturating_add(run.count))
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

fn sound_channels(unit: &Unit) -> u32 {
    let mut total: u32 = 0;
    for track in &unit.header.format().tracks {
        if let Media::Sound { channels, .. } = track.media {
            total = total.saturating_add(channels);
        }
    }
    total
}
