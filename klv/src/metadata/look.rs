//! What a picture descriptor says that a decoder needs and the essence may not: colours, and the layout of bare pixels.

use super::model::{Property, property};
use super::set::Set;

/// Bytes 9 to 12 of the labels for transfer, coding equations and primaries.
const COLOUR_LABELS: [u8; 4] = [0x04, 0x01, 0x01, 0x01];
/// Each label's 14th byte, and the code that ITU-T H.273 has for it.
const TRANSFERS: &[(u8, u8)] =
    &[(1, 5), (2, 1), (3, 7), (4, 1), (5, 12), (6, 8), (7, 17), (8, 11), (9, 14), (10, 16), (11, 18)];
const MATRICES: &[(u8, u8)] = &[(1, 6), (2, 1), (3, 7), (4, 8), (6, 9)];
const PRIMARIES: &[(u8, u8)] = &[(1, 6), (2, 5), (3, 1), (4, 9), (5, 10), (6, 12)];
/// Bytes 9 to 16 of the coding label for 8-bit 4:2:2 with luma first.
const YUY2_CODING: [u8; 8] = [0x04, 0x01, 0x02, 0x01, 0x01, 0x02, 0x01, 0x02];

/// Code points of ITU-T H.273, where they are stated.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs, reason = "the fields are named for the code points")]
pub struct Colour {
    pub primaries: Option<u8>,
    pub transfer: Option<u8>,
    pub matrix: Option<u8>,
}

impl Colour {
    pub(super) fn read(descriptor: &Set) -> Colour {
        let code = |property: Property, kind: u8, codes: &[(u8, u8)]| {
            let label = descriptor.label(property)?.0;
            let is_of_kind = label[8..12] == COLOUR_LABELS && label[12] == kind;
            codes.iter().find(|(byte, _)| is_of_kind && *byte == label[13]).map(|&(_, code)| code)
        };
        Colour {
            transfer: code(property::TRANSFER, 1, TRANSFERS),
            matrix: code(property::CODING_EQUATIONS, 2, MATRICES),
            primaries: code(property::PRIMARIES, 3, PRIMARIES),
        }
    }

    /// This, with what it leaves open taken from `other`.
    pub fn or(self, other: Colour) -> Colour {
        Colour {
            primaries: self.primaries.or(other.primaries),
            transfer: self.transfer.or(other.transfer),
            matrix: self.matrix.or(other.matrix),
        }
    }
}

/// How an uncompressed picture is stored (ST 384).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Raster {
    /// The order of its components.
    pub packing: Packing,
    /// A whole frame's width and height, as stored.
    pub size: (u32, u32),
    /// Bytes before the first pixel.
    pub start: u32,
}

/// The order of a pixel's components.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Packing {
    /// 8-bit 4:2:2, chroma first.
    Uyvy,
    /// 8-bit 4:2:2, luma first.
    Yuy2,
    /// 10-bit 4:2:2, three samples to a word.
    V210,
    /// A byte for each of these: `R`, `G`, `B`, and `A` for alpha or fill. Three components end in a zero.
    Rgb([u8; 4]),
}

impl Raster {
    /// `fields` is how many stored pictures make a frame.
    pub(super) fn read(descriptor: &Set, fields: u32) -> Option<Raster> {
        let number = |property| descriptor.number(property);
        let is_yuy2 = descriptor.label(property::PICTURE_CODING).is_some_and(|coding| coding.0[8..] == YUY2_CODING)
            || number(property::REVERSED_BYTE_ORDER) == Some(1);
        let packing = match descriptor.get(property::PIXEL_LAYOUT) {
            Some(layout) => Packing::Rgb(components(layout)?),
            None => match (number(property::HORIZONTAL_SUBSAMPLING)?, number(property::COMPONENT_DEPTH)?) {
                // GStreamer states the subsampling as a power of two, and no depth.
                (2, 8) | (1, 0) => {
                    if is_yuy2 {
                        Packing::Yuy2
                    } else {
                        Packing::Uyvy
                    }
                }
                (2, 10) => Packing::V210,
                _ => return None,
            },
        };
        let size = (number(property::STORED_WIDTH)?, number(property::STORED_HEIGHT)?.checked_mul(fields)?);
        Some(Raster { packing, size, start: number(property::IMAGE_START_OFFSET).unwrap_or(0) })
    }
}

/// A layout is pairs of a letter and a depth, up to a zero.
fn components(layout: &[u8]) -> Option<[u8; 4]> {
    let mut order = [0; 4];
    for (at, &[letter, depth]) in layout.as_chunks().0.iter().take_while(|[letter, _]| *letter != 0).enumerate() {
        *order.get_mut(at).filter(|_| depth == 8)? = if letter == b'F' { b'A' } else { letter };
    }
    Some(order)
}
