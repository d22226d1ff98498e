//! What a visual sample entry says of the picture's look, which manifests repeat.

use mp4_atom::{Colr, Pasp};
use mxf_klv::Rate;

use super::tree::BoxRef;
use crate::appearance::{Appearance, UNSPECIFIED, VideoSignal};

/// `entry` holds the boxes after the entry's fields. Players need neither `colr` nor `pasp`, so a
/// bad one is ignored.
pub(super) fn read_appearance(entry: BoxRef<'_>) -> Appearance {
    let colr_boxes = entry.all::<Colr>().unwrap_or_default();
    let signal = colr_boxes.into_iter().find_map(signal_of);
    let pixel_aspect = match entry.one::<Pasp>() {
        Ok(pasp) if pasp.h_spacing != pasp.v_spacing => Rate::new(pasp.h_spacing, pasp.v_spacing),
        _ => None,
    };
    Appearance {
        signal: signal.unwrap_or_default(),
        pixel_aspect,
    }
}

fn signal_of(colr: Colr) -> Option<VideoSignal> {
    let Colr::Nclx {
        colour_primaries,
        transfer_characteristics,
        matrix_coefficients,
        full_range_flag,
    } = colr
    else {
        return None;
    };
    let codes = [
        colour_primaries,
        transfer_characteristics,
        matrix_coefficients,
    ];
    let codes = codes.map(|code| code.try_into().unwrap_or(UNSPECIFIED));
    Some(VideoSignal::from_codes(codes, full_range_flag))
}
