//! One essence track, as its set and its descriptor describe it.

use std::fmt;

use super::codec::{Codec, Media};
use super::colour::{self, Colour};
use super::geometry::{Geometry, Scan};
use super::model::property;
use super::pcm::{AES3_CHANNELS, PcmLayout};
use super::raster::Raster;
use super::set::LocalSet;
use crate::label::{self, Ul};
use crate::time::Rate;
use crate::triplet::Klv;

/// One essence track.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Track {
    /// The last four bytes of its elements' key.
    pub number: u32,
    /// The sender's name for it.
    pub name: Option<String>,
    /// How its elements are coded.
    pub codec: Codec,
    /// What they hold.
    pub media: Media,
    /// A picture's width and height as displayed, such as 16 and 9.
    pub aspect: Option<(u32, u32)>,
    /// What a picture's descriptor says of its colours.
    pub colour: Colour,
    /// Whether a picture's black and white are at the ends of the code range, if its descriptor
    /// says.
    pub is_full_range: Option<bool>,
    /// Whether a picture's descriptor lays out red, green and blue.
    pub is_rgb: bool,
    /// Which part of a picture is shown, and how it is scanned.
    pub geometry: Geometry,
    /// How an uncompressed picture is stored, if it is in a way that we know.
    pub raster: Option<Raster>,
    /// The picture coding label, which tells profiles apart.
    pub(crate) coding: Option<Ul>,
    /// How uncompressed sound is stored, if it is in a way that we know.
    pcm: Option<PcmLayout>,
}

impl Track {
    pub(super) fn read(track: &LocalSet, definition: Ul, descriptor: Option<&LocalSet>) -> Track {
        let number = |property| descriptor.and_then(|set| set.number(property));
        let label = |property| descriptor.and_then(|set| set.label(property));
        let geometry = descriptor.map(Geometry::read).unwrap_or_default();
        let media = if definition.is(&label::PICTURE_DEFINITION) {
            Media::Picture {
                width: geometry.across.shown,
                height: geometry.down.shown,
                interlaced: matches!(geometry.scan, Scan::Interlaced | Scan::BottomFieldFirst),
            }
        } else if definition.is(&label::SOUND_DEFINITION) {
            Media::Sound {
                sample_rate: descriptor
                    .and_then(|set| set.rate(property::AUDIO_RATE))
                    .map_or(0, Rate::rounded),
                channels: number(property::CHANNEL_COUNT).unwrap_or(0),
                bits: number(property::QUANTIZATION_BITS).unwrap_or(0),
            }
        } else {
            Media::Data
        };
        let aspect = descriptor.and_then(|set| set.rate(property::ASPECT_RATIO));
        let coding = label(property::PICTURE_CODING);
        let container = label(property::ESSENCE_CONTAINER).unwrap_or_default();
        let codec = Codec::identify(container, coding.or(label(property::SOUND_CODING)), media);
        let raster = match descriptor {
            Some(set) if codec == Codec::Uncompressed => Raster::read(set, &geometry),
            _ => None,
        };
        Track {
            number: track.number(property::TRACK_NUMBER).unwrap_or(0),
            name: track.text(property::TRACK_NAME),
            codec,
            media,
            aspect: aspect.map(|ratio| (ratio.numerator(), ratio.denominator())),
            colour: descriptor.map(Colour::read).unwrap_or_default(),
            raster,
            is_full_range: descriptor.and_then(colour::is_full_range),
            is_rgb: descriptor.is_some_and(colour::is_rgb),
            geometry,
            coding,
            pcm: descriptor.and_then(|set| PcmLayout::read(set, codec)),
        }
    }

    /// Whether this is a picture track.
    pub fn is_picture(&self) -> bool {
        matches!(self.media, Media::Picture { .. })
    }

    pub(crate) fn holds(&self, key: &Ul) -> bool {
        key.track_number() == self.number && !key.is_system_item()
    }

    /// Whether the coding label names one of H.264's intra-only profiles.
    pub fn is_avc_intra(&self) -> bool {
        self.coding
            .is_some_and(|coding| coding.0[12..14] == [0x01, 0x32])
    }

    /// How many channels [`Unit::samples`](crate::Unit::samples) can give: none, unless this is
    /// uncompressed sound.
    pub fn pcm_channels(&self) -> usize {
        match (self.pcm, self.media) {
            (Some(PcmLayout::Aes3), Media::Sound { channels, .. }) => {
                AES3_CHANNELS.min(channels as usize)
            }
            (Some(_), Media::Sound { channels, .. }) => channels as usize,
            _ => 0,
        }
    }

    /// An element of `count` silent samples to follow `model`, if this is uncompressed sound.
    pub(crate) fn silence(&self, count: usize, model: &[u8]) -> Option<Vec<u8>> {
        Some(self.pcm?.silence(count, self.pcm_channels(), model))
    }

    /// The samples of one channel in `elements`, which are this track's.
    pub(crate) fn samples<'a>(
        &self,
        elements: impl Iterator<Item = &'a Klv>,
        channel: usize,
    ) -> Vec<i32> {
        let channels = self.pcm_channels();
        let Some(pcm) = self.pcm else {
            return Vec::new();
        };
        if channel >= channels {
            return Vec::new();
        }
        let in_block = channel * pcm.width()..(channel + 1) * pcm.width();
        let blocks = elements.flat_map(|element| pcm.blocks(&element.value, channels));
        blocks
            .map(|block| pcm.sample(&block[in_block.clone()]))
            .collect()
    }
}

impl fmt::Display for Track {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.media {
            Media::Picture {
                width,
                height,
                interlaced,
            } => {
                let scan = if interlaced { 'i' } else { 'p' };
                write!(f, "{} {width}x{height}{scan}", self.codec)
            }
            Media::Sound {
                sample_rate,
                channels,
                bits,
            } => {
                write!(
                    f,
                    "{} {channels} ch {bits} bit {sample_rate} Hz",
                    self.codec
                )
            }
            Media::Data => write!(f, "{} data", self.codec),
        }
    }
}
