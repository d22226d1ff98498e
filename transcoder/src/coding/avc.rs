//! Reads and rewrites H.264 sequence parameter sets.

use h264_reader::nal::sps::{
    AspectRatioInfo, ColourDescription, FrameCropping, FrameMbsFlags, SeqParameterSet, VideoFormat,
    VideoSignalType,
};
use h264_reader::nal::{Nal, NalHeader, RefNal, WritableNal};

use super::sps::{CodecFamily, SpsInfo, SpsOverrides};
use crate::appearance::{UNSPECIFIED, VideoSignal};

const MAX_REORDER_DEPTH: u32 = 16;

pub(super) fn parse(nal: &[u8]) -> Option<SeqParameterSet> {
    SeqParameterSet::from_bits(RefNal::new(nal, &[], true).rbsp_bits()).ok()
}

pub(super) fn read(nal: &[u8]) -> Option<SpsInfo> {
    let sps = parse(nal)?;
    let (width, height) = sps.pixel_dimensions().ok()?;
    let vui = sps.vui_parameters.as_ref();
    let signal = vui.and_then(|vui| vui.video_signal_type.as_ref());
    let codes = match signal.and_then(|signal| signal.colour_description.as_ref()) {
        Some(colour) => [
            colour.colour_primaries,
            colour.transfer_characteristics,
            colour.matrix_coefficients,
        ],
        None => [UNSPECIFIED; 3],
    };
    let aspect = vui.and_then(|vui| vui.aspect_ratio_info.as_ref()?.get());
    let restrictions = vui.and_then(|vui| vui.bitstream_restrictions.as_ref());
    let reorder_depth = restrictions.map(|stated| stated.max_num_reorder_frames);
    Some(SpsInfo {
        family: CodecFamily::Avc,

        profile_and_level: nal.get(1..4)?.into(),
        width: width.try_into().ok()?,
        height: height.try_into().ok()?,
        chroma_format: sps.chroma_info.chroma_format.to_u32() as u8,
        luma_depth: sps.chroma_info.bit_depth_luma_minus8 + 8,
        chroma_depth: sps.chroma_info.bit_depth_chroma_minus8 + 8,
        signal: VideoSignal::from_codes(
            codes,
            signal.is_some_and(|signal| signal.video_full_range_flag),
        ),
        pixel_aspect: aspect.filter(|&(across, down)| across > 0 && down > 0),
        reorder_depth: reorder_depth.map(|depth| depth.min(MAX_REORDER_DEPTH)),
    })
}

/// `None` unless `nal` is a well-formed sequence parameter set.
pub(super) fn rewrite_sps(nal: &[u8], wanted: &SpsOverrides) -> Option<Vec<u8>> {
    let mut sps = parse(nal)?;
    let crop = sps.frame_cropping.map_or([0; 4], |crop| {
        [
            crop.left_offset,
            crop.right_offset,
            crop.top_offset,
            crop.bottom_offset,
        ]
    });
    let fields = if sps.frame_mbs_flags == FrameMbsFlags::Frames {
        1
    } else {
        2
    };
    let offsets = wanted.crop_offsets(crop, sps.chroma_info.chroma_format.to_u32() as u8, fields);
    let [left_offset, right_offset, top_offset, bottom_offset] = offsets;
    sps.frame_cropping = (offsets != [0; 4]).then_some(FrameCropping {
        left_offset,
        right_offset,
        top_offset,
        bottom_offset,
    });

    let vui = sps.vui_parameters.get_or_insert_default();
    vui.aspect_ratio_info = wanted
        .pixel_aspect
        .map(|(across, down)| AspectRatioInfo::Extended(across, down));
    let [
        colour_primaries,
        transfer_characteristics,
        matrix_coefficients,
    ] = wanted.signal.codes();
    vui.video_signal_type = Some(VideoSignalType {
        video_format: VideoFormat::Unspecified,
        video_full_range_flag: wanted.signal.is_full_range,
        colour_description: Some(ColourDescription {
            colour_primaries,
            transfer_characteristics,
            matrix_coefficients,
        }),
    });
    let mut rewritten = Vec::new();
    sps.write_with_header(NalHeader::new(*nal.first()?).ok()?, &mut rewritten)
        .ok()?;
    Some(rewritten)
}
