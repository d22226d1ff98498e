//! The kinds of essence, and the labels that identify their codecs.

use std::fmt;

use crate::label::{self, Ul};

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

impl Codec {
    pub(super) fn identify(container: Ul, coding: Option<Ul>, media: Media) -> Codec {
        if container.is(&label::ISXD_CONTAINER) {
            return Codec::Isxd;
        }
        if !container.shares(&label::GENERIC_CONTAINER, 13) {
            return Codec::Unknown;
        }
        let mpeg_coding = coding
            .filter(|coding| coding.shares(&label::COMPRESSED_PICTURE, 12) && coding.0[12] == 1);
        let mpeg_family = mpeg_coding.map(|coding| coding.0[13] >> 4);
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
