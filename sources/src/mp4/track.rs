//! Reads a `trak`: what it holds, where its samples are, and how its times map to the movie's.

use std::io;
use std::sync::Arc;

use mp4_atom::Trex;
use mxf_klv::Rate;

use super::boxes::{BoxType, Mp4Box, malformed};
use super::description::{self, Description};
use super::fragments::FragmentCursor;
use super::samples::SampleCursor;
use super::table::TableCursor;
use crate::packet::Time;

pub(super) const PICTURE: BoxType = *b"vide";
pub(super) const SOUND: BoxType = *b"soun";
pub(super) const TIMECODE: BoxType = *b"tmcd";

const MAX_DESCRIPTIONS: usize = 256;
const SECOND: i128 = 1_000_000_000;
/// About 70 years. No sum of a few times that are within it can overflow.
const MAX_TIME: i128 = 1 << 61;

/// What all tracks of a movie share.
pub(super) struct MovieHeader {
    pub timescale: u32,
    /// `Some` if the file may have fragments.
    pub fragment_defaults: Option<Arc<[Trex]>>,
}

/// The start of an edit list. Its end is not kept to, since no picture is ever dropped.
#[derive(Clone, Copy, Default)]
pub(super) struct Edit {
    /// The movie's time at which the track starts.
    delay: Time,
    /// The track's time that is presented then.
    pub media_start: i64,
    /// Whether the list goes on to cut or repeat the track.
    pub has_cuts: bool,
}

pub(super) struct Track {
    pub timescale: Rate,
    pub edit: Edit,
    pub first_entry: Mp4Box,
    /// Empty for a timecode track.
    pub descriptions: Vec<Description>,
    pub samples: SampleCursor,
}

/// The kind of track that `trak` is.
pub(super) fn handler_of(trak: &Mp4Box) -> Option<BoxType> {
    let handler = trak.child(b"mdia")?.child(b"hdlr")?;
    handler.body.get(8..)?.first_chunk().copied()
}

impl Track {
    pub(super) fn read(trak: &Mp4Box, handler: BoxType, movie: &MovieHeader) -> io::Result<Track> {
        let mdia = trak.require(b"mdia")?;
        let mdhd = mdia.require(b"mdhd")?;
        let timescale = Rate::new(mdhd.field_after_dates()?, 1).ok_or_else(|| mdhd.unreadable())?;
        let minf = mdia.require(b"minf")?;
        if is_in_another_file(&minf) {
            return Err(malformed("its media is in another file"));
        }
        let stbl = minf.require(b"stbl")?;
        let stsd = stbl.require(b"stsd")?;
        let first_entry = stsd.boxes_after(8).next();
        let first_entry = first_entry.ok_or_else(|| stsd.unreadable())?;
        let is_iso_version_1 = stsd.number(0, 1)? == 1;
        let mut descriptions = Vec::new();
        for entry in stsd.boxes_after(8).take(MAX_DESCRIPTIONS) {
            descriptions.push(match handler {
                PICTURE => description::read_picture(&entry)?,
                SOUND => description::read_sound(&entry, is_iso_version_1, timescale.numerator())?,
                _ => break,
            });
        }

        let mut table = TableCursor::new(&stbl)?;
        if let Some(frame_bytes) = descriptions.first().and_then(|first| first.frame_bytes) {
            table.correct_size(frame_bytes);
        }
        let id = trak.require(b"tkhd")?.field_after_dates()?;
        let defaults = movie.fragment_defaults.clone();
        let fragments = defaults.map(|defaults| FragmentCursor::new(id, defaults));
        let edit = match trak.child(b"edts").and_then(|edts| edts.child(b"elst")) {
            Some(list) => read_edit(&list, movie.timescale)?,
            None => Edit::default(),
        };
        Ok(Track {
            timescale,
            edit,
            first_entry,
            descriptions,
            samples: SampleCursor::new(table, fragments),
        })
    }

    /// The movie's time for a time of this track.
    pub(super) fn movie_time(&self, media_time: i64) -> Time {
        let ticks = i128::from(media_time) - i128::from(self.edit.media_start);
        self.edit.delay + nanoseconds(ticks, self.timescale.numerator())
    }
}

/// Rounds down.
fn nanoseconds(ticks: i128, timescale: u32) -> Time {
    let time = (ticks * SECOND).div_euclid(timescale.max(1).into());
    time.clamp(-MAX_TIME, MAX_TIME) as Time
}

fn is_in_another_file(minf: &Mp4Box) -> bool {
    const SELF_CONTAINED: u64 = 1;
    let references = minf.child(b"dinf").and_then(|dinf| dinf.child(b"dref"));
    let Some(first) = references.and_then(|list| list.boxes_after(8).next()) else {
        return false;
    };
    let flags = first.number(0, 4).unwrap_or(SELF_CONTAINED);
    flags & SELF_CONTAINED == 0 && first.body.len() > 4
}

fn read_edit(list: &Mp4Box, movie_timescale: u32) -> io::Result<Edit> {
    let field_bytes = if list.number(0, 1)? == 1 { 8 } else { 4 };
    let sign_shift = 64 - 8 * field_bytes;
    let mut edit = Edit::default();
    let mut empty_ticks = 0;
    let mut has_started = false;
    for index in 0..list.number(4, 4)? as usize {
        let row = 8 + index * (2 * field_bytes + 4);
        let duration = list.number(row, field_bytes)?;
        let stated = list.number(row + field_bytes, field_bytes)?;
        let media_time = stated.cast_signed() << sign_shift >> sign_shift;
        let is_empty = media_time == -1;
        match (has_started, is_empty) {
            (false, true) => empty_ticks += i128::from(duration),
            (false, false) => edit.media_start = media_time,
            (true, false) => edit.has_cuts = true,
            (true, true) => {}
        }
        has_started |= !is_empty;
    }
    edit.delay = nanoseconds(empty_ticks, movie_timescale);
    Ok(edit)
}
