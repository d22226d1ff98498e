//! A picture's colour, aspect ratio and cropping. Where the descriptor and the bitstream both state
//! them, the descriptor wins.

use std::ops::RangeInclusive;

use mxf_klv::{Codec, Colour, Extent, Rate, Track};

// Code points of ITU-T H.273.
pub(crate) const RGB: u8 = 0;
pub(crate) const BT_709: u8 = 1;
pub(crate) const UNSPECIFIED: u8 = 2;
pub(crate) const BT_601: u8 = 6;
pub(crate) const BT_2020: u8 = 9;
pub(crate) const PQ: u8 = 16;
pub(crate) const HLG: u8 = 18;

/// Code points that MXF has one label for.
const ALIKE_TRANSFERS: &[&[u8]] = &[&[1, 6, 14, 15], &[4, 5]];
const ALIKE_MATRICES: &[&[u8]] = &[&[5, 6]];
const ALIKE_PRIMARIES: &[&[u8]] = &[&[6, 7]];
/// Beyond this, an aspect ratio is wrong.
const MAX_ASPECT: u32 = 8;

/// What a visual sample entry says about how its pictures are shown.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Appearance {
    pub signal: VideoSignal,
    /// A pixel's width over its height, unless it is square.
    pub pixel_aspect: Option<Rate>,
}

/// What a picture's samples mean.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct VideoSignal {
    pub colour: Colour,
    pub is_full_range: bool,
}

impl VideoSignal {
    /// From primaries, transfer and matrix, in the order of every bitstream.
    pub(crate) fn from_codes(codes: [u8; 3], is_full_range: bool) -> VideoSignal {
        let [primaries, transfer, matrix] = codes.map(|code| (code != UNSPECIFIED).then_some(code));
        VideoSignal {
            colour: Colour {
                primaries,
                transfer,
                matrix,
            },
            is_full_range,
        }
    }

    pub(crate) fn codes(self) -> [u8; 3] {
        let Colour {
            primaries,
            transfer,
            matrix,
        } = self.colour;
        [primaries, transfer, matrix].map(|code| code.unwrap_or(UNSPECIFIED))
    }

    pub(crate) fn is_rgb(self) -> bool {
        self.colour.matrix == Some(RGB)
    }

    pub(crate) fn is_hdr(self) -> bool {
        matches!(self.colour.transfer, Some(PQ | HLG))
    }

    /// The bitstream's signal, overruled by what `track`'s descriptor states.
    pub(crate) fn as_described(self, track: &Track) -> VideoSignal {
        let coded = self.colour;
        let described = track.colour;
        // Whether the planes are RGB is a fact of the coding, which no label changes.
        let matrix = if self.is_rgb() || described.matrix == Some(RGB) {
            coded.matrix
        } else {
            choose(described.matrix, coded.matrix, ALIKE_MATRICES)
        };
        let primaries = choose(described.primaries, coded.primaries, ALIKE_PRIMARIES);
        let transfer = choose(described.transfer, coded.transfer, ALIKE_TRANSFERS);
        // ProRes decodes to Y'CbCr even when it was made from RGB, so the levels of that RGB say
        // nothing of it.
        let range = if track.is_rgb && track.codec == Codec::ProRes {
            None
        } else {
            track.is_full_range
        };
        VideoSignal {
            colour: Colour {
                primaries,
                transfer,
                matrix,
            },
            is_full_range: range.unwrap_or(self.is_full_range),
        }
    }
}

/// The descriptor's code point, unless its label stands for the coded one too.
fn choose(described: Option<u8>, coded: Option<u8>, alike: &[&[u8]]) -> Option<u8> {
    match (described, coded) {
        (Some(one), Some(other))
            if alike
                .iter()
                .any(|group| group.contains(&one) && group.contains(&other)) =>
        {
            coded
        }
        _ => described.or(coded),
    }
}

/// The descriptor's aspect ratio, unless it is absurd.
pub(crate) fn display_aspect(track: &Track) -> Option<(u32, u32)> {
    track
        .aspect
        .filter(|&(across, down)| across / down < MAX_ASPECT && down / across < MAX_ASPECT)
}

/// The lengths of a decoded picture that the display rectangle is to be cut from, if it is less
/// than the stored one. A shorter picture has been cropped by its decoder, or is coded narrower
/// than it is described, as DVCPRO HD is.
pub(crate) fn croppable_lengths(extent: Extent) -> Option<RangeInclusive<u32>> {
    let end = extent.offset.checked_add(extent.shown)?;
    if extent.shown >= extent.stored || end > extent.stored {
        return None;
    }
    Some(end..=extent.stored)
}
