//! What a decoder will make of a picture, as far as filters must know it beforehand.

use bytes::Bytes;
use mxf_klv::{Codec, Colour, Packing, Track};

use crate::appearance::{BT_601, BT_709, BT_2020, RGB, UNSPECIFIED, VideoSignal};
use crate::coding::ParameterSets;

/// Standard definition, with the lines that D-10 stores above the picture.
const MAX_SD_WIDTH: u32 = 1024;
const MAX_SD_HEIGHT: u32 = 608;
/// MPEG-2's sequence header and its extensions are within this many bytes, quantiser matrices and
/// all.
const MPEG2_HEADERS: usize = 512;
const JPEG_2000_START: [u8; 4] = [0xff, 0x4f, 0xff, 0x51];
/// The profiles of digital cinema, whose X'Y'Z' FFmpeg turns into RGB.
const CINEMA_PROFILES: [[u8; 2]; 2] = [[0, 3], [0, 4]];

#[derive(Clone, Copy, PartialEq)]
pub(super) struct DecodedFormat {
    /// Its matrix is always known.
    pub signal: VideoSignal,
    /// The depth of a picture that is decoded as if its Y', Cb and Cr were R, G and B.
    pub disguised_depth: Option<u8>,
    /// Whether it is ProRes with a picture for each field.
    pub is_coded_as_fields: bool,
}

impl DecodedFormat {
    /// `stream_sets` are the stream's parameter sets, if it has any.
    pub(super) fn read(
        track: &Track,
        picture: Option<&Bytes>,
        stream_sets: Option<&ParameterSets>,
    ) -> DecodedFormat {
        let picture = picture.map_or(&[][..], |picture| picture);
        let is_described_rgb = track.is_rgb || track.colour.matrix == Some(RGB);
        let coded = match track.codec {
            Codec::Mpeg2 => mpeg2_signal(picture),
            Codec::ProRes => prores_signal(picture),
            Codec::Dnx => dnx_signal(picture),
            Codec::Jpeg2000 | Codec::Uncompressed if is_described_rgb => Some(with_matrix(RGB)),
            _ => stream_sets.map(|stream_sets| stream_sets.sps.signal),
        };
        let mut signal = coded.unwrap_or_default().as_described(track);
        let is_sd = track.geometry.across.shown <= MAX_SD_WIDTH
            && track.geometry.down.shown <= MAX_SD_HEIGHT;
        let usual_matrix = match signal.colour.primaries {
            Some(BT_2020) => BT_2020,
            None if signal.is_hdr() => BT_2020,
            _ if is_sd => BT_601,
            _ => BT_709,
        };
        signal.colour.matrix.get_or_insert(usual_matrix);

        let packing = track.raster.map(|raster| raster.packing);
        let mut disguised_depth = None;
        if track.codec == Codec::Jpeg2000 && is_cinema(picture) {
            signal = VideoSignal::from_codes([BT_709, BT_709, RGB], true);
        } else if track.codec == Codec::Jpeg2000 && !signal.is_rgb() {
            disguised_depth = depth_of_full_chroma(picture);
        } else if matches!(packing, Some(Packing::Rgb(_))) && !signal.is_rgb() {
            disguised_depth = Some(8);
        }
        let is_coded_as_fields = track.codec == Codec::ProRes && has_prores_fields(picture);
        DecodedFormat {
            signal,
            disguised_depth,
            is_coded_as_fields,
        }
    }
}

/// RGB is full-range unless a descriptor says otherwise.
fn with_matrix(matrix: u8) -> VideoSignal {
    VideoSignal {
        colour: Colour {
            matrix: Some(matrix),
            ..Colour::default()
        },
        is_full_range: matrix == RGB,
    }
}

/// MPEG-2 and ProRes use the code points of H.273, but for zero.
fn limited_range(codes: [u8; 3]) -> VideoSignal {
    VideoSignal::from_codes(
        codes.map(|code| if code == 0 { UNSPECIFIED } else { code }),
        false,
    )
}

/// From the sequence display extension (ITU-T H.262, 6.2.2.4).
fn mpeg2_signal(picture: &[u8]) -> Option<VideoSignal> {
    picture
        .windows(8)
        .take(MPEG2_HEADERS)
        .find_map(|bytes| match *bytes {
            [0, 0, 1, 0xb5, kind, primaries, transfer, matrix] if kind & 0xf1 == 0x21 => {
                Some(limited_range([primaries, transfer, matrix]))
            }
            _ => None,
        })
}

/// From the frame header (RDD 36).
fn prores_signal(picture: &[u8]) -> Option<VideoSignal> {
    picture.get(22..)?.first_chunk().copied().map(limited_range)
}

fn has_prores_fields(picture: &[u8]) -> bool {
    picture.get(20).is_some_and(|flags| flags & 0x0c != 0)
}

/// From the header's colour volume and colour format (ST 2019-1).
fn dnx_signal(picture: &[u8]) -> Option<VideoSignal> {
    let flags = picture.get(0x2c)?;
    let is_444 = flags & 0x40 != 0;
    match flags >> 1 & 3 {
        _ if is_444 && flags & 1 == 0 => Some(with_matrix(RGB)),
        0 => Some(with_matrix(BT_709)),
        1 | 2 => Some(with_matrix(BT_2020)),
        _ => None,
    }
}

fn is_cinema(codestream: &[u8]) -> bool {
    let profile = codestream.get(6..).and_then(<[u8]>::first_chunk);
    codestream.starts_with(&JPEG_2000_START)
        && profile.is_some_and(|profile| CINEMA_PROFILES.contains(profile))
}

/// A bare codestream names no colour space, and FFmpeg takes one without subsampling for RGB (ITU-T
/// T.800, A.5.1).
fn depth_of_full_chroma(codestream: &[u8]) -> Option<u8> {
    match *codestream.strip_prefix(&JPEG_2000_START)?.get(36..)? {
        [0, 3 | 4, depth, 1, 1, _, 1, 1, ..] => Some((depth & 0x7f) + 1),
        _ => None,
    }
}
