//! Whether two streams' pictures can share one index. An MXF index has one display order and one
//! set of key frames, and FFmpeg applies them to every picture track.

use mxf_klv::{Codec, Picture, Unit};

pub(super) fn has_picture(unit: &Unit) -> bool {
    unit.header.format().picture().is_some()
}

pub(super) fn may_be_long_gop(unit: &Unit) -> bool {
    let codec = unit.header.format().picture().map(|track| track.codec);
    matches!(codec, Some(Codec::H264 | Codec::Hevc | Codec::Mpeg2))
}

/// A damaged unit says nothing reliable about its picture.
pub(super) fn known_picture(unit: &Unit) -> Option<Picture> {
    if unit.is_damaged {
        None
    } else {
        Some(unit.picture)
    }
}

/// Whether the index entries made for `indexed` are true of `other` too, wherever both are known.
pub(super) fn are_in_step(indexed: &[Option<Picture>], other: &[Option<Picture>]) -> bool {
    indexed.iter().zip(other).all(|pair| match pair {
        (Some(indexed), Some(other)) => is_in_step(*indexed, *other),
        _ => true,
    })
}

fn is_in_step(indexed: Picture, other: Picture) -> bool {
    let can_start_there =
        !indexed.is_key() || (other.is_key() && other.precharge() <= indexed.precharge());
    indexed.display_offset == other.display_offset && can_start_there
}
