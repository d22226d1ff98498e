//! What a picture descriptor says of colours and levels.

use super::model::{Property, property};
use super::set::LocalSet;

/// Bytes 9 to 12 of the labels for transfer, coding equations and primaries.
const COLOUR_LABELS: [u8; 4] = [0x04, 0x01, 0x01, 0x01];
/// Each label's 14th byte, and the code that ITU-T H.273 has for it.
const TRANSFERS: &[(u8, u8)] = &[
    (1, 5),
    (2, 1),
    (3, 7),
    (4, 1),
    (5, 12),
    (6, 8),
    (7, 17),
    (8, 11),
    (9, 14),
    (10, 16),
    (11, 18),
    (13, 13),
];
const MATRICES: &[(u8, u8)] = &[(1, 6), (2, 1), (3, 7), (4, 8), (5, 0), (6, 9)];
const PRIMARIES: &[(u8, u8)] = &[(1, 6), (2, 5), (3, 1), (4, 9), (5, 10), (6, 12)];

/// Code points of ITU-T H.273, where they are stated.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs, reason = "the fields are named for the code points")]
pub struct Colour {
    pub primaries: Option<u8>,
    pub transfer: Option<u8>,
    pub matrix: Option<u8>,
}

impl Colour {
    pub(super) fn read(descriptor: &LocalSet) -> Colour {
        let code = |property: Property, kind: u8, codes: &[(u8, u8)]| {
            let label = descriptor.label(property)?.0;
            if label[8..12] != COLOUR_LABELS || label[12] != kind {
                return None;
            }
            codes
                .iter()
                .find(|(byte, _)| *byte == label[13])
                .map(|&(_, code)| code)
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

/// Whether black and white are at the ends of the code range, if the descriptor gives their levels.
pub(super) fn is_full_range(descriptor: &LocalSet) -> Option<bool> {
    let level = |cdci, rgba| {
        descriptor
            .number(cdci)
            .or(descriptor.number(rgba))
            .map(u64::from)
    };
    let black = level(property::BLACK_LEVEL, property::COMPONENT_MINIMUM);
    let white = level(property::WHITE_LEVEL, property::COMPONENT_MAXIMUM);
    // Limited range has black at a fifteenth of white. That holds at any depth, which some writers
    // misstate.
    match (black, white) {
        (Some(black), Some(white)) if black < white => Some(32 * black < white),
        (Some(black), None) => Some(black == 0),
        (None, Some(white)) if white > 0 => Some((white + 1).is_power_of_two()),
        _ => None,
    }
}

/// Whether this is an RGBA descriptor, and not one of those in which GStreamer lays out Y, U and V.
pub(super) fn is_rgb(descriptor: &LocalSet) -> bool {
    descriptor
        .get(property::PIXEL_LAYOUT)
        .is_some_and(|layout| !layout.iter().step_by(2).any(|&letter| letter == b'U'))
}
