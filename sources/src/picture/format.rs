//! Turns the numbers of a sequence header into a picture format.

use std::sync::Arc;

use mxf_klv::{Colour, Extent, PictureFormat, PictureProfile, Rate};

const MAX_LENGTH: u32 = 16_384;
/// In ITU-T H.273.
const UNSPECIFIED: u8 = 2;

/// What a sequence header says.
#[derive(Clone)]
pub(super) struct Sequence {
    /// Its scan is unknown if the pictures have to tell.
    pub format: PictureFormat,
    pub rate: Option<Rate>,
}

/// Pictures of square pixels, less `crop` at the left, right, top and bottom; `None` at an absurd
/// size.
pub(super) fn cropped(
    profile: PictureProfile,
    (width, height): (u32, u32),
    [left, right, top, bottom]: [u32; 4],
) -> Option<PictureFormat> {
    let mut format = PictureFormat::new(profile, width, height);
    crop(&mut format.across, left, right)?;
    crop(&mut format.down, top, bottom)?;
    set_pixel_aspect(&mut format, (1, 1));
    Some(format)
}

/// As [`cropped`], for a picture that is padded to whole macroblocks, in each field if it has two.
pub(super) fn padded(
    profile: PictureProfile,
    (width, height): (u32, u32),
    has_fields: bool,
) -> Option<PictureFormat> {
    let stored_width = width.next_multiple_of(16);
    let stored_height = height.next_multiple_of(if has_fields { 32 } else { 16 });
    let padding = [0, stored_width - width, 0, stored_height - height];
    cropped(profile, (stored_width, stored_height), padding)
}

fn crop(extent: &mut Extent, before: u32, after: u32) -> Option<()> {
    extent.offset = before;
    extent.shown = extent.stored.checked_sub(before)?.checked_sub(after)?;
    (extent.shown > 0 && extent.stored <= MAX_LENGTH).then_some(())
}

/// A ratio with a zero in it changes nothing.
pub(super) fn set_pixel_aspect(format: &mut PictureFormat, (across, down): (u16, u16)) {
    let width = format.across.shown * u32::from(across);
    let height = format.down.shown * u32::from(down);
    if let Some(ratio) = Rate::new(width, height) {
        format.aspect = (ratio.numerator(), ratio.denominator());
    }
}

/// For a `chroma_format_idc`. Decoders give monochrome the planes of 4:2:0.
pub(super) fn subsampling(chroma_format: u32) -> (u8, u8) {
    match chroma_format {
        2 => (2, 1),
        3 => (1, 1),
        _ => (2, 2),
    }
}

/// In luma samples, the offsets of a window that counts chroma samples in each of so many fields.
pub(super) fn luma_offsets(offsets: [u32; 4], chroma_format: u32, fields: u32) -> [u32; 4] {
    let across = if matches!(chroma_format, 1 | 2) { 2 } else { 1 };
    let down = if chroma_format == 1 {
        2 * fields
    } else {
        fields
    };
    let [left, right, top, bottom] = offsets;
    [
        left.saturating_mul(across),
        right.saturating_mul(across),
        top.saturating_mul(down),
        bottom.saturating_mul(down),
    ]
}

pub(super) fn colour([primaries, transfer, matrix]: [u8; 3]) -> Colour {
    let stated = |code| (code != UNSPECIFIED).then_some(code);
    Colour {
        primaries: stated(primaries),
        transfer: stated(transfer),
        matrix: stated(matrix),
    }
}

/// As [`colour`], for the codecs in which a matrix of zero does not mean RGB.
pub(super) fn ycbcr_colour(codes: [u8; 3]) -> Colour {
    colour(codes.map(|code| if code == 0 { UNSPECIFIED } else { code }))
}

/// Keeps the same `Arc` if nothing has changed.
pub(super) fn update(current: &mut Option<Arc<PictureFormat>>, new: PictureFormat) {
    if current.as_deref() != Some(&new) {
        *current = Some(Arc::new(new));
    }
}
