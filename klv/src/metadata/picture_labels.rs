//! The container and coding labels of a picture format, from the SMPTE labels register.

use super::picture_format::{PictureFormat, PictureProfile};
use crate::label::{self, Ul};
use crate::time::Rate;

const CONSTRAINT_SET_1: u8 = 0x40;
/// In the profiles above High, this flag means that all pictures are intra.
const CONSTRAINT_SET_3: u8 = 0x10;
/// From Proxy to 4444 XQ, in the order of their labels.
const PRORES_CODES: [&[u8; 4]; 6] = [b"apco", b"apcs", b"apcn", b"apch", b"ap4h", b"ap4x"];

impl PictureFormat {
    /// Byte 15 of the key of a frame-wrapped element.
    pub(super) fn element_type(&self) -> u8 {
        match self.profile {
            PictureProfile::Uyvy | PictureProfile::V210 => 0x02,
            PictureProfile::ProRes(_) => 0x17,
            _ => 0x05,
        }
    }

    pub(super) fn container(&self, rate: Rate) -> Ul {
        match self.profile {
            PictureProfile::H264 { .. } => label::AVC_CONTAINER,
            PictureProfile::Hevc { .. } => label::HEVC_CONTAINER,
            PictureProfile::Mpeg1 | PictureProfile::Mpeg2(_) => label::MPEG2_CONTAINER,
            PictureProfile::ProRes(_) => label::PRORES_CONTAINER,
            PictureProfile::Uyvy | PictureProfile::V210 => {
                let mut container = label::UNCOMPRESSED_CONTAINER;
                if let Some(line_format) = self.line_format(rate) {
                    container.0[14..].copy_from_slice(&line_format);
                }
                container
            }
        }
    }

    /// `None` for a ProRes code that we do not know.
    pub(super) fn coding(&self) -> Option<Ul> {
        let (version, tail) = match self.profile {
            PictureProfile::H264 {
                profile,
                constraints,
                ..
            } => h264_coding(profile, constraints),
            PictureProfile::Hevc {
                profile, is_intra, ..
            } => (13, self.hevc_coding(profile, is_intra)),
            PictureProfile::Mpeg1 => (3, [0x01, 0x10, 0x02, 0]),
            PictureProfile::Mpeg2(indication) => self.mpeg2_coding(indication),
            PictureProfile::ProRes(code) => {
                let index = PRORES_CODES.iter().position(|known| **known == code)?;
                (13, [0x03, 0x06, 1 + index as u8, 0])
            }
            PictureProfile::Uyvy => return Some(label::UYVY_CODING),
            PictureProfile::V210 => return Some(label::V210_CODING),
        };
        Some(label::COMPRESSED_PICTURE.with_tail(version, tail))
    }

    /// The range extensions share one profile number, so the samples tell them apart.
    fn hevc_coding(&self, profile: u8, is_intra: bool) -> [u8; 4] {
        let chroma = match self.subsampling {
            (2, 2) => 0x41,
            (2, 1) => 0x42,
            _ => 0x43,
        };
        let depth = match (profile, self.depth) {
            (1 | 3, _) => 0x10,
            (2, _) => 0x20,
            (_, ..=12) if chroma == 0x41 && !is_intra => 0x30,
            (_, ..=8) if chroma != 0x42 => 0x10,
            (_, ..=10) => 0x20,
            (_, ..=12) => 0x30,
            _ => return [0x01, 0x46, 0x50, 1],
        };
        let family = if is_intra { chroma + 3 } else { chroma };
        [0x01, family, depth, 1]
    }

    /// The long-GOP label, which allows pictures that are all intra too. A profile and level that
    /// have no label get that of a decoder which plays them.
    fn mpeg2_coding(&self, profile_and_level: u8) -> (u8, [u8; 4]) {
        let (version, family, long_gop) = match profile_and_level {
            0x48 | 0x4a | 0x58 => (3, 0x01, 0x11),
            0x85 => (3, 0x02, 0x03),
            0x46 => (8, 0x05, 0x03),
            0x18 => (9, 0x06, 0x03),
            0x14 => (9, 0x07, 0x03),
            0x16 => (9, 0x08, 0x03),
            _ if self.subsampling == (2, 2) => (3, 0x03, 0x03),
            _ => (3, 0x04, 0x03),
        };
        (version, [0x01, family, long_gop, 0])
    }

    /// The end of the container label for a standard uncompressed picture (ST 384).
    fn line_format(&self, rate: Rate) -> Option<[u8; 2]> {
        let size = (self.across.shown, self.down.shown);
        let rate = (rate.numerator(), rate.denominator());
        Some(match (size, self.is_interlaced(), rate) {
            ((720, 486), true, (30000, 1001)) => [1, 0x01],
            ((720, 576), true, (25, 1)) => [1, 0x05],
            ((1920, 1080), true, (25, 1)) => [2, 0x29],
            ((1920, 1080), true, (30000, 1001)) => [2, 0x39],
            ((1920, 1080), true, (30, 1)) => [2, 0x49],
            ((1920, 1080), false, (24000, 1001)) => [2, 0x01],
            ((1920, 1080), false, (24, 1)) => [2, 0x11],
            ((1920, 1080), false, (25, 1)) => [2, 0x21],
            ((1920, 1080), false, (30000, 1001)) => [2, 0x31],
            ((1920, 1080), false, (30, 1)) => [2, 0x41],
            ((1920, 1080), false, (50, 1)) => [2, 0x51],
            ((1920, 1080), false, (60000, 1001)) => [2, 0x59],
            ((1920, 1080), false, (60, 1)) => [2, 0x61],
            ((1280, 720), false, (24000, 1001)) => [3, 0x01],
            ((1280, 720), false, (24, 1)) => [3, 0x05],
            ((1280, 720), false, (25, 1)) => [3, 0x09],
            ((1280, 720), false, (30000, 1001)) => [3, 0x11],
            ((1280, 720), false, (30, 1)) => [3, 0x15],
            ((1280, 720), false, (50, 1)) => [3, 0x19],
            ((1280, 720), false, (60000, 1001)) => [3, 0x21],
            ((1280, 720), false, (60, 1)) => [3, 0x25],
            _ => return None,
        })
    }
}

/// The registry version, and the end of the label.
fn h264_coding(profile: u8, constraints: u8) -> (u8, [u8; 4]) {
    let is_intra = constraints & CONSTRAINT_SET_3 != 0;
    let (version, family, member) = match profile {
        66 if constraints & CONSTRAINT_SET_1 != 0 => (13, 0x31, 0x11),
        66 => (13, 0x31, 0x10),
        77 => (13, 0x31, 0x20),
        88 => (13, 0x31, 0x30),
        100 => (13, 0x31, 0x40),
        110 if is_intra => (10, 0x32, 0x20),
        110 => (13, 0x31, 0x50),
        122 if is_intra => (10, 0x32, 0x30),
        122 => (13, 0x31, 0x60),
        244 if is_intra => (13, 0x32, 0x40),
        244 => (13, 0x31, 0x70),
        44 => (13, 0x32, 0x50),
        // The node above the profiles.
        _ => return (10, [0x01, 0x30, 0, 0]),
    };
    (version, [0x01, family, member, 1])
}
