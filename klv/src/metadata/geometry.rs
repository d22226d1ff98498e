//! What a picture descriptor says of rectangles and scanning (ST 377-1, annex G).

use super::model::property;
use super::set::LocalSet;
use crate::fields::{batch_items, unsigned};

const FULL_FRAME: u32 = 0;
const SEPARATE_FIELDS: u32 = 1;
const MIXED_FIELDS: u32 = 3;
const SEGMENTED_FRAME: u32 = 4;
const SECOND_FIELD: u32 = 2;

/// Which part of a stored frame is shown, and how it is scanned.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Geometry {
    /// In pixels.
    pub across: Extent,
    /// In the lines of a whole frame.
    pub down: Extent,
    /// Whether a frame is two fields.
    pub scan: Scan,
    /// Where the fields are stored one after the other: which of the two has the frame's top line.
    pub(super) upper_field: Option<usize>,
}

/// The display rectangle within the stored one, along one axis.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Extent {
    /// The stored rectangle's length.
    pub stored: u32,
    /// Where the display rectangle starts in it.
    pub offset: u32,
    /// The display rectangle's length.
    pub shown: u32,
    /// Whether it is stored from right to left, or from bottom to top.
    pub is_reversed: bool,
}

/// When a frame's lines were taken.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scan {
    /// The descriptor does not know.
    #[default]
    Unknown,
    /// All at once.
    Progressive,
    /// In two fields. The descriptor has the top one first, but so has that of a writer who did not
    /// look.
    Interlaced,
    /// In two fields, the bottom one first.
    BottomFieldFirst,
}

impl Geometry {
    pub(super) fn read(descriptor: &LocalSet) -> Geometry {
        let size = |property| descriptor.number(property).filter(|&size| size > 0);
        let offset = |property| i64::from(descriptor.number(property).unwrap_or(0).cast_signed());
        let layout = descriptor.number(property::FRAME_LAYOUT);
        let has_separate_fields = matches!(layout, Some(SEPARATE_FIELDS | SEGMENTED_FRAME));
        // Codes from 4 on swap the axes, which is not followed.
        let direction = descriptor
            .number(property::SCANNING_DIRECTION)
            .filter(|&code| code < 4)
            .unwrap_or(0);

        // The display rectangle's offset counts from the sampled one, and that one's from the
        // stored.
        let stored_width = size(property::STORED_WIDTH).unwrap_or(0);
        let left = offset(property::SAMPLED_X_OFFSET) + offset(property::DISPLAY_X_OFFSET);
        let across = Extent {
            stored: stored_width,
            offset: left.try_into().unwrap_or(0),
            shown: size(property::DISPLAY_WIDTH)
                .or(size(property::SAMPLED_WIDTH))
                .unwrap_or(stored_width),
            is_reversed: direction & 1 != 0,
        };
        let stored_height = size(property::STORED_HEIGHT).unwrap_or(0);
        let shown_height = size(property::DISPLAY_HEIGHT)
            .or(size(property::SAMPLED_HEIGHT))
            .unwrap_or(stored_height);
        let top = offset(property::SAMPLED_Y_OFFSET) + offset(property::DISPLAY_Y_OFFSET);
        let in_frame = |lines: u32| {
            if has_separate_fields {
                lines.saturating_mul(2)
            } else {
                lines
            }
        };
        let down = Extent {
            stored: in_frame(stored_height),
            offset: in_frame(top.try_into().unwrap_or(0)),
            shown: in_frame(shown_height),
            is_reversed: direction & 2 != 0,
        };

        let is_field_1_lower = is_field_1_lower(descriptor);
        let is_field_2_first = descriptor.number(property::FIELD_DOMINANCE) == Some(SECOND_FIELD);
        let scan = match layout {
            Some(SEPARATE_FIELDS | MIXED_FIELDS) if is_field_1_lower != is_field_2_first => {
                Scan::BottomFieldFirst
            }
            Some(SEPARATE_FIELDS | MIXED_FIELDS) => Scan::Interlaced,
            // GStreamer calls every compressed picture a full frame. Its descriptors are known by
            // their depth of zero.
            Some(FULL_FRAME) if descriptor.number(property::COMPONENT_DEPTH) == Some(0) => {
                Scan::Unknown
            }
            Some(_) => Scan::Progressive,
            None => Scan::Unknown,
        };
        Geometry {
            across,
            down,
            scan,
            upper_field: has_separate_fields.then_some(is_field_1_lower.into()),
        }
    }
}

/// The line map has each field's first line. Field 1 is the lower one if both are odd, or both
/// even.
fn is_field_1_lower(descriptor: &LocalSet) -> bool {
    let line_map = descriptor.get(property::VIDEO_LINE_MAP).unwrap_or_default();
    let mut lines = batch_items(line_map).filter_map(unsigned);
    match (lines.next(), lines.next()) {
        (Some(first @ 1..), Some(second @ 1..)) => first % 2 == second % 2,
        _ => false,
    }
}
