//! What the essence is, read from the file package's tracks and descriptors.

use std::fmt;

use super::codec::Media;
use super::graph::MetadataGraph;
use super::model::property;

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
        let mut tracks = Vec::new();
        let mut rates = Vec::new();
        for id in metadata.essence_track_ids() {
            let set = &metadata.sets[id];
            let descriptor = metadata
                .descriptor_of(set, &descriptors)
                .map(|id| &metadata.sets[id]);
            let container = descriptor.and_then(|set| set.label(property::ESSENCE_CONTAINER));
            if container.is_some_and(is_clip_wrapped) {
                return Err(Cause::Unsupported(
                    "its essence is clip-wrapped, not frame-wrapped",
                ));
            }
            let rate = set.rate(property::EDIT_RATE);
            rates.push(rate.ok_or(Cause::BadHeader("a track has no valid edit rate"))?);
            tracks.push(Track::read(set, metadata.definition(set), descriptor));
        }
        // A frame-wrapped sound track may count in samples, so without a picture the slowest track
        // decides.
        let rate = match tracks.iter().position(Track::is_picture) {
            Some(picture) => Some(rates[picture]),
            None => rates.into_iter().min_by_key(|rate| rate.rounded()),
        };
        let rate = rate.ok_or(Cause::Unsupported("it describes no essence track"))?;
        check_limit(
            "the edit rate",
            rate.rounded().into(),
            FASTEST_EDIT_RATE.into(),
        )?;
        check_limit(
            "an edit unit's length in seconds",
            (rate.denominator() / rate.numerator()).into(),
            LONGEST_UNIT_SECONDS,
        )?;
        Ok(Format { rate, tracks })
    }

    /// A content package holds its items in this order (ST 379-2): system, picture, sound, data.
    pub(crate) fn item_order(&self, key: &Ul) -> u8 {
        if key.is_system_item() {
            return 0;
        }
        match self.track_of(key).map(|track| track.media) {
            Some(Media::Picture { .. }) => 1,
            Some(Media::Sound { .. }) => 2,
            _ => 3,
        }
    }

    /// The track whose elements have `key`.
    pub(crate) fn track_of(&self, key: &Ul) -> Option<&Track> {
        self.tracks.iter().find(|track| track.holds(key))
    }

    /// The first picture track.
    pub fn picture(&self) -> Option<&Track> {
        self.tracks.iter().find(|track| track.is_picture())
    }
}

fn is_clip_wrapped(container: Ul) -> bool {
    container.shares(&label::GENERIC_CONTAINER, 13)
        && matches!(
            container.0[13..],
            [0x04 | 0x05 | 0x0f | 0x10 | 0x1f | 0x20, _, 0x02]
                | [0x06, 0x02 | 0x04, _]
                | [0x0c | 0x11 | 0x1c, 0x02, _]
        )
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} fps", self.rate)?;
        for alike in self
            .tracks
            .chunk_by(|a, b| (a.codec, a.media) == (b.codec, b.media))
        {
            match alike.len() {
                1 => write!(f, ", {}", alike[0])?,
                count => write!(f, ", {count} x {}", alike[0])?,
            }
        }
        Ok(())
    }
}
