//! Writes a picture format as a CDCI descriptor (ST 377-1, annexes F.4 and G).

use super::build::{HeaderBuilder, TrackOutline};
use super::geometry::{Extent, Scan};
use super::graph::SetId;
use super::model::{Property, class, dynamic, property};
use super::picture_format::{PictureFormat, PictureProfile};
use crate::fields::batch;
use crate::label::{self, Ul};
use crate::time::Rate;

const FULL_FRAME: u8 = 0;
const SEPARATE_FIELDS: u8 = 1;
const MIXED_FIELDS: u8 = 3;
const UNKNOWN: u8 = 0xff;
const COSITED: u8 = 0;
/// The colour siting for each chroma location of ITU-T H.273 that has one.
const SITINGS: [u8; 4] = [6, 3, COSITED, 1];
const MAX_LENGTH: u32 = 1 << 16;

impl HeaderBuilder {
    /// `None` if no picture can have this format.
    pub(super) fn add_picture_track(&mut self, format: &PictureFormat, element: Ul) -> Option<()> {
        if !fits(format.across) || !fits(format.down) || !(8..=16).contains(&format.depth) {
            return None;
        }
        let aspect = Rate::new(format.aspect.0, format.aspect.1)?;
        let coding = format.coding()?;
        let class = match format.profile {
            PictureProfile::Mpeg1 | PictureProfile::Mpeg2(_) => class::MPEG_DESCRIPTOR,
            _ => class::CDCI_DESCRIPTOR,
        };
        let descriptor = self.add_track(&TrackOutline {
            name: "Picture",
            definition: label::PICTURE_DEFINITION,
            element,
            container: format.container(self.rate),
            descriptor: class,
        });
        let mut put = |property, value: &[u8]| self.metadata.put(descriptor, property, value);
        put(property::PICTURE_CODING, &coding.0);
        put(property::ASPECT_RATIO, &aspect.to_bytes());
        put_scanning(format, &mut put);
        put_rectangles(format, &mut put);
        put_samples(format, &mut put);
        self.add_codec_items(descriptor, format);
        Some(())
    }

    /// ST 381-2, -3 and -5.
    fn add_codec_items(&mut self, descriptor: SetId, format: &PictureFormat) {
        match format.profile {
            PictureProfile::H264 {
                profile,
                constraints,
                reorder_depth,
            } => {
                let set = self.add_sub_descriptor(descriptor, label::AVC_SUB_DESCRIPTOR);
                let delay = reorder_depth.unwrap_or(UNKNOWN);
                self.put_dynamic(set, dynamic::AVC_DECODING_DELAY, &[delay]);
                self.put_dynamic(set, dynamic::AVC_PROFILE, &[profile]);
                self.put_dynamic(set, dynamic::AVC_CONSTRAINTS, &[constraints]);
            }
            PictureProfile::Hevc {
                profile,
                reorder_depth,
                ..
            } => {
                let set = self.add_sub_descriptor(descriptor, label::HEVC_SUB_DESCRIPTOR);
                self.put_dynamic(set, dynamic::HEVC_DECODING_DELAY, &[reorder_depth]);
                self.put_dynamic(set, dynamic::HEVC_PROFILE, &[profile]);
            }
            PictureProfile::Mpeg2(indication) => {
                let content_type = if format.is_interlaced() { 2 } else { 1 };
                self.put_dynamic(descriptor, dynamic::MPEG_CONTENT_TYPE, &[content_type]);
                self.put_dynamic(descriptor, dynamic::MPEG_PROFILE_AND_LEVEL, &[indication]);
            }
            _ => {}
        }
    }
}

fn fits(extent: Extent) -> bool {
    let end = extent.offset.saturating_add(extent.shown);
    extent.shown > 0 && end <= extent.stored && extent.stored <= MAX_LENGTH && !extent.is_reversed
}

fn frame_layout(format: &PictureFormat) -> u8 {
    if !format.is_interlaced() {
        FULL_FRAME
    } else if format.is_uncompressed() {
        MIXED_FIELDS
    } else {
        SEPARATE_FIELDS
    }
}

fn put_scanning(format: &PictureFormat, put: &mut impl FnMut(Property, &[u8])) {
    // In each map one line is odd and one even, which makes field 1 the upper one.
    let (standard, first_lines): (u8, [u32; 2]) = match (format.down.shown, format.is_interlaced())
    {
        (480 | 486, true) => (1, [20, 283]),
        (576, true) => (1, [23, 336]),
        (720, false) => (5, [26, 0]),
        (1080, true) => (4, [21, 584]),
        (1080, false) => (4, [42, 0]),
        (lines, true) => (0, [1, (lines / 2 + 1).next_multiple_of(2)]),
        (_, false) => (0, [1, 0]),
    };
    put(property::SIGNAL_STANDARD, &[standard]);
    put(property::FRAME_LAYOUT, &[frame_layout(format)]);
    let line_map = batch(4, first_lines.map(u32::to_be_bytes));
    put(property::VIDEO_LINE_MAP, &line_map);
    match format.scan {
        Scan::Interlaced => put(property::FIELD_DOMINANCE, &[1]),
        Scan::BottomFieldFirst => put(property::FIELD_DOMINANCE, &[2]),
        Scan::Unknown | Scan::Progressive => {}
    }
}

/// The sampled rectangle starts where the stored one does, and leaves out the codec's padding.
/// The padding of v210's lines is not counted as stored, since FFmpeg would show it.
fn put_rectangles(format: &PictureFormat, put: &mut impl FnMut(Property, &[u8])) {
    let across = format.across;
    let down = format.down;
    // With separate fields, the heights are one field's.
    let fields = if frame_layout(format) == SEPARATE_FIELDS {
        2
    } else {
        1
    };
    let top = down.offset / fields;
    let height = down.shown.div_ceil(fields);
    let items = [
        (property::STORED_WIDTH, across.stored),
        (property::STORED_HEIGHT, down.stored.div_ceil(fields)),
        (property::SAMPLED_WIDTH, across.offset + across.shown),
        (property::SAMPLED_HEIGHT, top + height),
        (property::SAMPLED_X_OFFSET, 0),
        (property::SAMPLED_Y_OFFSET, 0),
        (property::DISPLAY_WIDTH, across.shown),
        (property::DISPLAY_HEIGHT, height),
        (property::DISPLAY_X_OFFSET, across.offset),
        (property::DISPLAY_Y_OFFSET, top),
    ];
    for (property, value) in items {
        put(property, &value.to_be_bytes());
    }
}

fn put_samples(format: &PictureFormat, put: &mut impl FnMut(Property, &[u8])) {
    let scale = 1u32 << (format.depth - 8);
    let (black, white, chroma_values) = if format.is_full_range {
        (0, 256 * scale - 1, 256 * scale)
    } else {
        (16 * scale, 235 * scale, 224 * scale + 1)
    };
    let items = [
        (property::COMPONENT_DEPTH, format.depth.into()),
        (
            property::HORIZONTAL_SUBSAMPLING,
            format.subsampling.0.into(),
        ),
        (property::VERTICAL_SUBSAMPLING, format.subsampling.1.into()),
        (property::BLACK_LEVEL, black),
        (property::WHITE_LEVEL, white),
        (property::COLOUR_RANGE, chroma_values),
    ];
    for (property, value) in items {
        put(property, &value.to_be_bytes());
    }
    if format.alpha_depth > 0 {
        let depth = u32::from(format.alpha_depth);
        put(property::ALPHA_DEPTH, &depth.to_be_bytes());
    }
    let siting = if format.subsampling == (2, 2) {
        let known = SITINGS.get(usize::from(format.chroma_location));
        known.copied().unwrap_or(UNKNOWN)
    } else {
        COSITED
    };
    put(property::COLOUR_SITING, &[siting]);
    for (property, label) in format.colour.items() {
        put(property, &label.0);
    }
}
