//! What a picture descriptor says of colours and levels.

use super::model::{Property, property};
use super::set::LocalSet;
use crate::label::{self, Ul};

/// The labels that one of a descriptor's colour properties can have.
struct ColourLabels {
    property: Property,
    /// Their 13th byte.
    kind: u8,
    /// Each label's 14th byte, its registry version, and the code that ITU-T H.273 has for it. A
    /// byte or a code that is listed twice stands for its first entry.
    entries: &'static [(u8, u8, u8)],
}

const TRANSFERS: ColourLabels = ColourLabels {
    property: property::TRANSFER,
    kind: 1,
    entries: &[
        (1, 1, 5),
        (2, 1, 1),
        (2, 1, 6),
        (3, 1, 7),
        (4, 1, 1),
        (5, 6, 12),
        (6, 6, 8),
        (7, 8, 17),
        (8, 13, 11),
        (9, 14, 14),
        (9, 14, 15),
        (10, 13, 16),
        (11, 13, 18),
        (13, 13, 13),
    ],
};
const MATRICES: ColourLabels = ColourLabels {
    property: property::CODING_EQUATIONS,
    kind: 2,
    entries: &[
        (1, 1, 6),
        (1, 1, 5),
        (2, 1, 1),
        (3, 6, 7),
        (4, 13, 8),
        (5, 13, 0),
        (6, 13, 9),
    ],
};
const PRIMARIES: ColourLabels = ColourLabels {
    property: property::PRIMARIES,
    kind: 3,
    entries: &[
        (1, 6, 6),
        (1, 6, 7),
        (2, 6, 5),
        (3, 6, 1),
        (4, 13, 9),
        (5, 13, 10),
        (6, 13, 12),
    ],
};

impl ColourLabels {
    fn code(&self, descriptor: &LocalSet) -> Option<u8> {
        let stated = descriptor.label(self.property)?.0;
        if stated[8..12] != label::COLOUR.0[8..12] || stated[12] != self.kind {
            return None;
        }
        let &(_, _, code) = self.entries.iter().find(|entry| entry.0 == stated[13])?;
        Some(code)
    }

    fn item(&self, code: Option<u8>) -> Option<(Property, Ul)> {
        let &(byte, version, _) = self.entries.iter().find(|entry| Some(entry.2) == code)?;
        let value = label::COLOUR.with_tail(version, [self.kind, byte, 0, 0]);
        Some((self.property, value))
    }
}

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
        Colour {
            transfer: TRANSFERS.code(descriptor),
            matrix: MATRICES.code(descriptor),
            primaries: PRIMARIES.code(descriptor),
        }
    }

    /// A descriptor's items for those of the codes that have a label.
    pub(super) fn items(self) -> impl Iterator<Item = (Property, Ul)> {
        let items = [
            TRANSFERS.item(self.transfer),
            MATRICES.item(self.matrix),
            PRIMARIES.item(self.primaries),
        ];
        items.into_iter().flatten()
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
