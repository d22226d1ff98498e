//! What the essence is, read from the file package's tracks and descriptors.

use std::fmt;

use super::geometry::{Geometry, Scan};
use super::graph::{Metadata, SetId};
use super::look::{self, Colour};
use super::model::{class, property};
use super::pcm::Pcm;
use super::raster::Raster;
use super::set::Set;
use crate::fault::{Cause, cap};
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
    /// Whether a picture's black and white are at the ends of the code range, if its descriptor says.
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
    pub(super) pcm: Option<Pcm>,
}

/// The kind of a track, with what its descriptor says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(
    missing_docs,
    reason = "the fields are named for the descriptor's properties"
)]
pub enum Media {
    /// The size is a whole frame's, as displayed.
    Picture {
        width: u32,
        height: u32,
        interlaced: bool,
    },
    Sound {
        sample_rate: u32,
        channels: u32,
        bits: u32,
    },
    Data,
}

/// The codings that the gateway can tell apart. An `Unknown` one is recorded all the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the variants are the codecs' names")]
pub enum Codec {
    H264,
    Hevc,
    /// Or its forerunner, MPEG-1.
    Mpeg2,
    ProRes,
    Dnx,
    Jpeg2000,
    JpegXs,
    ArriRaw,
    Uncompressed,
    /// Interleaved, under the BWF or the AES3 mapping.
    Pcm,
    /// ST 436 ancillary packets.
    Anc,
    /// RDD 47 text.
    Isxd,
    Unknown,
    /// DV and DVCPRO, whose frames may hold sound too.
    Dv,
    /// D-10's element of eight AES3 channels (ST 331).
    Aes3,
    ALaw,
    /// Layers I to III.
    MpegAudio,
    Ac3,
    Aac,
}

impl Format {
    pub(super) fn read(metadata: &Metadata) -> Result<Format, Cause> {
        let descriptors = metadata.descriptor_ids();
        let (mut tracks, mut rates) = (Vec::new(), Vec::new());
        for id in metadata.essence_track_ids() {
            let set = &metadata.sets[id];
            let descriptor = metadata
                .descriptor_of(set, &descriptors)
                .map(|id| &metadata.sets[id]);
            if descriptor
                .and_then(|d| d.label(property::ESSENCE_CONTAINER))
                .is_some_and(is_clip_wrapped)
            {
                return Err(Cause::Unsupported(
                    "its essence is clip-wrapped, not frame-wrapped",
                ));
            }
            rates.push(
                set.rate(property::EDIT_RATE)
                    .ok_or(Cause::BadHeader("a track has no valid edit rate"))?,
            );
            tracks.push(Track::read(set, metadata.definition(set), descriptor));
        }
        // A frame-wrapped sound track may count in samples, so without a picture the slowest track decides.
        let picture = tracks
            .iter()
            .position(Track::is_picture)
            .map(|at| rates[at]);
        let rate = picture.or(rates.into_iter().min_by_key(|rate| rate.rounded()));
        let rate = rate.ok_or(Cause::Unsupported("it describes no essence track"))?;
        cap(
            "the edit rate",
            rate.rounded().into(),
            FASTEST_EDIT_RATE.into(),
        )?;
        cap(
            "an edit unit's length in seconds",
            (rate.denominator() / rate.numerator()).into(),
            LONGEST_UNIT_SECONDS,
        )?;
        Ok(Format { rate, tracks })
    }

    /// A content package holds its items in this order (ST 379-2): system, picture, sound, data.
    pub(crate) fn item_order(&self, key: &Ul) -> u8 {
        match self
            .tracks
            .iter()
            .find(|track| track.holds(key))
            .map(|track| track.media)
        {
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

impl Metadata {
    pub(super) fn definition(&self, track: &Set) -> Ul {
        let sequence = self.child(track, property::SEQUENCE);
        sequence
            .and_then(|sequence| sequence.label(property::DATA_DEFINITION))
            .unwrap_or_default()
    }

    /// The file package's picture, sound and data tracks.
    pub(super) fn essence_track_ids(&self) -> Vec<SetId> {
        let mut ids = self.child_ids(&self.sets[self.file], property::TRACKS);
        ids.retain(|&id| {
            let track = &self.sets[id];
            track.is(class::TIMELINE_TRACK)
                && !self
                    .definition(track)
                    .shares(&label::TIMECODE_DEFINITION, 12)
        });
        ids
    }

    pub(super) fn descriptor_of(&self, track: &Set, descriptors: &[SetId]) -> Option<SetId> {
        let linked = |&&id: &&SetId| {
            self.sets[id].get(property::LINKED_TRACK) == track.get(property::TRACK_ID)
        };
        descriptors
            .iter()
            .find(linked)
            .or(descriptors.first().filter(|_| descriptors.len() == 1))
            .copied()
    }
}

impl Track {
    fn read(track: &Set, definition: Ul, descriptor: Option<&Set>) -> Track {
        let number = |property| descriptor.and_then(|d| d.number(property));
        let label = |property| descriptor.and_then(|d| d.label(property));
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
                    .and_then(|d| d.rate(property::AUDIO_RATE))
                    .map_or(0, Rate::rounded),
                channels: number(property::CHANNEL_COUNT).unwrap_or(0),
                bits: number(property::QUANTIZATION_BITS).unwrap_or(0),
            }
        } else {
            Media::Data
        };
        let aspect = descriptor.and_then(|d| d.rate(property::ASPECT_RATIO));
        let coding = label(property::PICTURE_CODING);
        let container = label(property::ESSENCE_CONTAINER).unwrap_or_default();
        let codec = Codec::identify(container, coding.or(label(property::SOUND_CODING)), media);
        Track {
            number: track.number(property::TRACK_NUMBER).unwrap_or(0),
            name: track.text(property::TRACK_NAME),
            codec,
            media,
            aspect: aspect.map(|ratio| (ratio.numerator(), ratio.denominator())),
            colour: descriptor.map(Colour::read).unwrap_or_default(),
            raster: descriptor
                .filter(|_| codec == Codec::Uncompressed)
                .and_then(|own| Raster::read(own, &geometry)),
            is_full_range: descriptor.and_then(look::is_full_range),
            is_rgb: descriptor.is_some_and(look::is_rgb),
            geometry,
            coding,
            pcm: descriptor.and_then(|own| Pcm::read(own, codec)),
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

impl Codec {
    fn identify(container: Ul, coding: Option<Ul>, media: Media) -> Codec {
        if container.is(&label::ISXD_CONTAINER) {
            return Codec::Isxd;
        }
        if !container.shares(&label::GENERIC_CONTAINER, 13) {
            return Codec::Unknown;
        }
        let mpeg_family = coding
            .filter(|c| c.shares(&label::COMPRESSED_PICTURE, 12) && c.0[12] == 1)
            .map(|c| c.0[13] >> 4);
        let compressed_sound = coding.filter(|coding| coding.shares(&label::COMPRESSED_SOUND, 12));
        match (container.0[13], media) {
            // The MPEG mapping carries several codecs; only the coding label tells which.
            (0x04, Media::Picture { .. }) => match mpeg_family {
                None | Some(0 | 1) => Codec::Mpeg2,
                Some(3) => Codec::H264,
                Some(4) => Codec::Hevc,
                Some(_) => Codec::Unknown,
            },
            (0x01, Media::Picture { .. }) => Codec::Mpeg2,
            (0x01, Media::Sound { .. }) => Codec::Aes3,
            (0x02, _) => Codec::Dv,
            (0x04, Media::Sound { .. }) => {
                compressed_sound.map_or(Codec::MpegAudio, Codec::of_compressed_sound)
            }
            (0x05, _) => Codec::Uncompressed,
            // Data such as Dolby E in the place of samples would play as loud noise.
            (0x06, _) if compressed_sound.is_some() => Codec::Unknown,
            (0x06, _) => Codec::Pcm,
            (0x0a, _) => Codec::ALaw,
            (0x0c, _) => Codec::Jpeg2000,
            (0x0e, _) => Codec::Anc,
            (0x0f | 0x10, _) => Codec::H264,
            (0x11, _) => Codec::Dnx,
            (0x1c, _) => Codec::ProRes,
            (0x1f | 0x20, _) => Codec::Hevc,
            (0x21, _) => Codec::JpegXs,
            (0x22, _) => Codec::ArriRaw,
            _ => Codec::Unknown,
        }
    }

    fn of_compressed_sound(coding: Ul) -> Codec {
        match coding.0[12..15] {
            [0x03, 0x02, 0x01] => Codec::Ac3,
            [0x03, 0x02, 0x04..=0x06] => Codec::MpegAudio,
            [0x03, 0x03, 0x01] => Codec::Aac,
            _ => Codec::Unknown,
        }
    }
}

impl fmt::Display for Codec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Codec::H264 => "H.264",
            Codec::Hevc => "HEVC",
            Codec::Mpeg2 => "MPEG-2",
            Codec::ProRes => "ProRes",
            Codec::Dnx => "DNx",
            Codec::Jpeg2000 => "JPEG 2000",
            Codec::JpegXs => "JPEG XS",
            Codec::ArriRaw => "ARRIRAW",
            Codec::Uncompressed => "uncompressed",
            Codec::Pcm => "PCM",
            Codec::Anc => "ANC",
            Codec::Isxd => "ISXD",
            Codec::Unknown => "unknown",
            Codec::Dv => "DV",
            Codec::Aes3 => "AES3",
            Codec::ALaw => "A-law",
            Codec::MpegAudio => "MPEG audio",
            Codec::Ac3 => "AC-3",
            Codec::Aac => "AAC",
        })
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
                write!(
                    f,
                    "{} {width}x{height}{}",
                    self.codec,
                    if interlaced { 'i' } else { 'p' }
                )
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
