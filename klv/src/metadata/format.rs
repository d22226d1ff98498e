//! What the essence is, read from the file package's tracks and descriptors.

use std::fmt;

use super::codec::Media;
use super::graph::{MetadataGraph, SetId};
use super::model::{class, property};
use super::set::LocalSet;
use super::track::Track;
use crate::fault::{Cause, check_limit};
use crate::label::{self, Ul};
use crate::time::Rate;

/// Faster than any camera records to a stream. Clip-wrapped sound states its sample rate here.
const FASTEST_EDIT_RATE: u32 = 1000;
const LONGEST_UNIT_SECONDS: u64 = 10;

/// The shape of a stream. A change in it starts a new file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Format {
    /// Edit units a second.
    pub rate: Rate,
    /// The essence tracks, in the file package's order.
    pub tracks: Vec<Track>,
}

impl Format {
    pub(super) fn read(metadata: &MetadataGraph) -> Result<Format, Cause> {
        let descriptors = metadata.descriptor_ids();
        let (mut tracks, mut rates) = (Vec::new(), Vec::new());
        for id in metadata.essence_track_ids() {
            let set = &metadata.sets[id];
            let descriptor = metadata.descriptor_of(set, &descriptors).map(|id| &metadata.sets[id]);
            if descriptor.and_then(|d| d.label(property::ESSENCE_CONTAINER)).is_some_and(is_clip_wrapped) {
                return Err(Cause::Unsupported("its essence is clip-wrapped, not frame-wrapped"));
            }
            rates.push(set.rate(property::EDIT_RATE).ok_or(Cause::BadHeader("a track has no valid edit rate"))?);
            tracks.push(Track::read(set, metadata.definition(set), descriptor));
        }
        // A frame-wrapped sound track may count in samples, so without a picture the slowest track decides.
        let picture = tracks.iter().position(Track::is_picture).map(|at| rates[at]);
        let rate = picture.or(rates.into_iter().min_by_key(|rate| rate.rounded()));
        let rate = rate.ok_or(Cause::Unsupported("it describes no essence track"))?;
        check_limit("the edit rate", rate.rounded().into(), FASTEST_EDIT_RATE.into())?;
        check_limit(
            "an edit unit's length in seconds",
            (rate.denominator() / rate.numerator()).into(),
            LONGEST_UNIT_SECONDS,
        )?;
        Ok(Format { rate, tracks })
    }

    /// A content package holds its items in this order (ST 379-2): system, picture, sound, data.
    pub(crate) fn item_order(&self, key: &Ul) -> u8 {
        match self.tracks.iter().find(|track| track.holds(key)).map(|track| track.media) {
            _ if key.is_system_item() => 0,
            Some(Media::Picture { .. }) => 1,
            Some(Media::Sound { .. }) => 2,
            _ => 3,
        }
    }

    /// The first picture track.
    pub fn picture(&self) -> Option<&Track> {
        self.tracks.iter().find(|track| track.is_picture())
    }
}

impl MetadataGraph {
    pub(super) fn definition(&self, track: &LocalSet) -> Ul {
        let sequence = self.child(track, property::SEQUENCE);
        sequence.and_then(|sequence| sequence.label(property::DATA_DEFINITION)).unwrap_or_default()
    }

    /// The file package's picture, sound and data tracks.
    pub(super) fn essence_track_ids(&self) -> Vec<SetId> {
        let mut ids = self.child_ids(&self.sets[self.file], property::TRACKS);
        ids.retain(|&id| {
            let track = &self.sets[id];
            track.is(class::TIMELINE_TRACK) && !self.definition(track).shares(&label::TIMECODE_DEFINITION, 12)
        });
        ids
    }

    pub(super) fn descriptor_of(&self, track: &LocalSet, descriptors: &[SetId]) -> Option<SetId> {
        let linked = |&&id: &&SetId| self.sets[id].get(property::LINKED_TRACK) == track.get(property::TRACK_ID);
        descriptors.iter().find(linked).or(descriptors.first().filter(|_| descriptors.len() == 1)).copied()
    }
}

fn is_clip_wrapped(container: Ul) -> bool {
    container.shares(&label::GENERIC_CONTAINER, 13)
        && matches!(
            container.0[13..],
            [0x04 | 0x05 | 0x0f | 0x10 | 0x1f | 0x20, _, 0x02] | [0x06, 0x02 | 0x04, _] | [0x0c | 0x11 | 0x1c, 0x02, _]
        )
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} fps", self.rate)?;
        for alike in self.tracks.chunk_by(|a, b| (a.codec, a.media) == (b.codec, b.media)) {
            match alike.len() {
                1 => write!(f, ", {}", alike[0])?,
                count => write!(f, ", {count} x {}", alike[0])?,
            }
        }
        Ok(())
    }
}
