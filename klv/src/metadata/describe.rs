//! Whole headers for pictures and sound that did not come in MXF.

use super::build::DataTrack;
use super::header::Header;
use crate::label::Ul;
use crate::time::Rate;

/// What a picture descriptor is to say.
#[derive(Clone, Debug, PartialEq)]
pub struct PictureFormat {}

/// A frame-wrapped track to describe.
#[derive(Clone, Debug, PartialEq)]
pub enum EssenceTrack {
    /// Pictures.
    Picture(PictureFormat),
    /// Interleaved PCM of 24 bits, low byte first.
    Sound {
        /// Samples a second.
        sample_rate: u32,
        /// How many channels.
        channels: u32,
    },
    /// Data.
    Data(DataTrack),
}

impl Header {
    /// A header for a stream of `tracks` that starts at midnight, and the key of each track's
    /// elements; `None` without tracks, or at an absurd rate.
    pub fn for_essence(_tracks: &[EssenceTrack], _rate: Rate) -> Option<(Header, Vec<Ul>)> {
        None
    }
}
