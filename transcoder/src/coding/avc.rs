//! What an H.264 sequence parameter set says.

use h264_reader::nal::sps::SeqParameterSet;
use h264_reader::nal::{Nal, RefNal};
use mxf_klv::Colour;

use super::{Family, Parameters};

const UNSPECIFIED: u8 = 2;
const DEEPEST_REORDERING: u32 = 16;

pub(super) fn parse(nal: &[u8]) -> Option<SeqParameterSet> {
    SeqParameterSet::from_bits(RefNal::new(nal, &[], true).rbsp_bits()).ok()
}

/// All but the sets themselves.
pub(super) fn read(nal: &[u8]) -> Option<Parameters> {
    let sps = parse(nal)?;
    let (width, height) = sps.pixel_dimensions().ok()?;
    let vui = sps.vui_parameters.as_ref();
    let signal = vui.and_then(|vui| vui.video_signal_type.as_ref());
    let stated = |code| Some(code).filter(|&code| code != UNSPECIFIED);
    let colour = signal.and_then(|signal| signal.colour_description.as_ref()).map(|own| Colour {
        primaries: stated(own.colour_primaries),
        transfer: stated(own.transfer_characteristics),
        matrix: stated(own.matrix_coefficients),
    });
    let aspect = vui.and_then(|vui| vui.aspect_ratio_info.as_ref()?.get());
    Some(Parameters {
        family: Family::Avc,
        sequence_sets: Vec::new(),
        picture_sets: Vec::new(),
        profile_and_level: nal.get(1..4)?.into(),
        width: width.try_into().ok()?,
        height: height.try_into().ok()?,
        chroma_format: sps.chroma_info.chroma_format.to_u32() as u8,
        bit_depths: (sps.chroma_info.bit_depth_luma_minus8 + 8, sps.chroma_info.bit_depth_chroma_minus8 + 8),
        colour: colour.unwrap_or_default(),
        full_range: signal.is_some_and(|signal| signal.video_full_range_flag),
        pixel_aspect: aspect.filter(|&(across, down)| across > 0 && down > 0),
        reorder_depth: vui
            .and_then(|vui| Some(vui.bitstream_restrictions.as_ref()?.max_num_reorder_frames.min(DEEPEST_REORDERING))),
    })
}
