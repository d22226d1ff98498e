//! What a sequence parameter set says or is to say, in the same terms for H.264 and HEVC.

use mxf_klv::HevcSequence;

use crate::appearance::VideoSignal;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum CodecFamily {
    Avc,
    Hevc(HevcSequence),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct SpsInfo {
    pub family: CodecFamily,
    pub profile_and_level: Vec<u8>,
    pub width: u16,
    pub height: u16,
    pub chroma_format: u8,
    pub luma_depth: u8,
    pub chroma_depth: u8,
    pub signal: VideoSignal,
    pub pixel_aspect: Option<(u16, u16)>,
    /// The most frames that a picture is shown ahead of where it is stored, if the stream says.
    pub reorder_depth: Option<u32>,
}

/// What a sequence parameter set is to say after it has been rewritten.
#[derive(PartialEq)]
pub(super) struct SpsOverrides {
    pub signal: VideoSignal,
    pub pixel_aspect: Option<(u16, u16)>,
    /// Pixels to take off the left, right, top and bottom, beyond those that it takes off already.
    pub margins: [u32; 4],
}

impl SpsOverrides {
    /// Adds the margins to a set's `coded` offsets, which count chroma samples in one of `fields`.
    pub(super) fn crop_offsets(&self, coded: [u32; 4], chroma_format: u8, fields: u32) -> [u32; 4] {
        let across = if matches!(chroma_format, 1 | 2) { 2 } else { 1 };
        let down = if chroma_format == 1 {
            2 * fields
        } else {
            fields
        };
        let units = [across, across, down, down];
        std::array::from_fn(|side| coded[side].saturating_add(self.margins[side] / units[side]))
    }
}
