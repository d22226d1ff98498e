//! H.264 picture type and picture order count (ITU-T H.264, 8.2.1).

use h264_reader::Context;
use h264_reader::nal::pps::{PicParamSetId, PicParameterSet};
use h264_reader::nal::slice::{
    DecRefPicMarking, Field, FieldPic, MemoryManagementControlOperation, PicOrderCountLsb, SliceFamily, SliceHeader,
};
use h264_reader::nal::sps::{FrameMbsFlags, PicOrderCntType, SeqParameterSet};
use h264_reader::nal::{Nal, RefNal};

use super::coded::{CodedPicture, PictureOrder};
use super::h264_skip;
use super::nal::nal_prefixes;
use super::properties::{Access, Picture, PictureKind};

const SLICE: u8 = 1;
const PARTITION_A: u8 = 2;
const IDR_SLICE: u8 = 5;
const SPS: u8 = 7;
const PPS: u8 = 8;
/// More than a slice header takes, even with two full weight tables.
const SLICE_HEADER_BYTES: usize = 2048;
const LARGEST_PICTURE_BUFFER: u32 = 16;

#[derive(Default)]
pub(super) struct H264Parser {
    parameters: Context,
    /// PicOrderCntMsb and pic_order_cnt_lsb of the last reference picture.
    previous_count: (i64, i64),
    /// FrameNumOffset and frame_num of the last picture.
    previous_frame: (i64, i64),
    /// The parameter set and frame_num of the last reference picture.
    last_reference: Option<(PicParamSetId, i64)>,
}

fn is_slice(first_byte: u8) -> bool {
    matches!(first_byte & 0x1f, SLICE | PARTITION_A | IDR_SLICE)
}

impl H264Parser {
    /// Reads as far as the first slice header. Of a field pair that is the first field, which orders the frame.
    pub(super) fn read(&mut self, element: &[u8], labelled_intra: bool) -> Result<CodedPicture, &'static str> {
        let mut has_parameters = false;
        for bytes in nal_prefixes(element, |first| if is_slice(first) { SLICE_HEADER_BYTES } else { usize::MAX }) {
            let nal = RefNal::new(bytes, &[], true);
            match bytes[0] & 0x1f {
                SPS => {
                    has_parameters = true;
                    if let Ok(sps) = SeqParameterSet::from_bits(nal.rbsp_bits()) {
                        self.parameters.put_seq_param_set(sps);
                    }
                }
                PPS => {
                    if let Ok(pps) = PicParameterSet::from_bits(&self.parameters, nal.rbsp_bits()) {
                        self.parameters.put_pic_param_set(pps);
                    }
                }
                kind if is_slice(kind) => {
                    let picture = Picture { has_parameters, is_idr: kind == IDR_SLICE, ..Picture::default() };
                    // AVC-Intra may leave its parameter sets out, and needs no ordering.
                    let intra = (picture.is_idr || labelled_intra).then_some(CodedPicture::new(picture, None));
                    return self.read_slice(&nal, picture).or(intra).ok_or("has no readable slice header");
                }
                _ => {}
            }
        }
        // A stand-in has no slice.
        Ok(CodedPicture::unplaced(false))
    }

    pub(super) fn repeat(&self, count: i64) -> Option<Vec<u8>> {
        let (id, frame_num) = self.last_reference?;
        let pps = self.parameters.pps_by_id(id)?;
        h264_skip::picture(self.parameters.sps_by_id(pps.seq_parameter_set_id)?, pps, frame_num + 1, count)
    }

    fn read_slice(&mut self, nal: &RefNal<'_>, mut picture: Picture) -> Option<CodedPicture> {
        let header = nal.header().ok()?;
        let (slice, sps, pps) = SliceHeader::from_bits(&self.parameters, &mut nal.rbsp_bits(), header, None).ok()?;
        picture.kind = match slice.slice_type.family {
            SliceFamily::I | SliceFamily::SI => PictureKind::I,
            SliceFamily::P | SliceFamily::SP => PictureKind::P,
            SliceFamily::B => PictureKind::B,
        };
        picture.access = match picture.kind {
            _ if picture.is_idr || sps.max_num_ref_frames == 0 => Access::Closed,
            PictureKind::I if picture.has_parameters => Access::Open,
            _ => Access::None,
        };

        if picture.is_idr {
            (self.previous_count, self.previous_frame) = ((0, 0), (0, 0));
        }
        let is_reference = header.nal_ref_idc() != 0;
        let frame_num = i64::from(slice.frame_num);
        let (previous_offset, previous_num) = self.previous_frame;
        let frame_offset = previous_offset + if previous_num > frame_num { 1 << sps.log2_max_frame_num() } else { 0 };
        self.previous_frame = (frame_offset, frame_num);
        let mut count = match &sps.pic_order_cnt {
            PicOrderCntType::TypeZero { log2_max_pic_order_cnt_lsb_minus4 } => {
                let (msb, lsb, to_bottom) =
                    explicit_count(&slice, self.previous_count, 16 << log2_max_pic_order_cnt_lsb_minus4)?;
                if is_reference {
                    self.previous_count = (msb, lsb);
                }
                msb + lsb + to_bottom.min(0)
            }
            cycle @ PicOrderCntType::TypeOne { .. } => {
                cyclic_count(&slice, cycle, frame_offset + frame_num, is_reference)?
            }
            PicOrderCntType::TypeTwo => return Some(CodedPicture::new(picture, None)),
        };

        let clears_references = matches!(&slice.dec_ref_pic_marking, Some(DecRefPicMarking::Adaptive(operations))
            if operations.iter().any(|o| matches!(o, MemoryManagementControlOperation::AllRefPicturesUnused)));
        if clears_references {
            (self.previous_count, self.previous_frame, count) = ((0, 0), (0, 0), 0);
        }
        if is_reference {
            self.last_reference = Some((pps.pic_parameter_set_id, if clears_references { 0 } else { frame_num }));
        }
        let restarts = picture.is_idr || clears_references;
        Some(CodedPicture::new(
            picture,
            Some(PictureOrder { count, restarts, depth: reorder_depth(sps), consecutive: false }),
        ))
    }
}

/// 8.2.1.1: the high part, the low part, and the bottom field's distance from the top's.
fn explicit_count(slice: &SliceHeader, (previous_msb, previous_lsb): (i64, i64), wrap: i64) -> Option<(i64, i64, i64)> {
    let (lsb, to_bottom) = match *slice.pic_order_cnt_lsb.as_ref()? {
        PicOrderCountLsb::Frame(lsb) => (i64::from(lsb), 0),
        PicOrderCountLsb::FieldsAbsolute { pic_order_cnt_lsb, delta_pic_order_cnt_bottom } => {
            (pic_order_cnt_lsb.into(), delta_pic_order_cnt_bottom.into())
        }
        PicOrderCountLsb::FieldsDelta(_) => return None,
    };
    let carry = i64::from(previous_lsb - lsb >= wrap / 2) - i64::from(lsb - previous_lsb > wrap / 2);
    Some((previous_msb + carry * wrap, lsb, to_bottom))
}

/// 8.2.1.2.
fn cyclic_count(slice: &SliceHeader, cycle: &PicOrderCntType, frame: i64, is_reference: bool) -> Option<i64> {
    let PicOrderCntType::TypeOne {
        offset_for_non_ref_pic, offset_for_top_to_bottom_field, offsets_for_ref_frame, ..
    } = cycle
    else {
        return None;
    };
    let Some(PicOrderCountLsb::FieldsDelta(deltas)) = slice.pic_order_cnt_lsb else {
        return None;
    };
    let sum = |offsets: &[i32]| offsets.iter().copied().map(i64::from).sum::<i64>();
    let references = (frame - i64::from(!is_reference)).max(0) as usize;
    let cycles = references.checked_div(offsets_for_ref_frame.len()).unwrap_or(0);
    let within = references.checked_rem(offsets_for_ref_frame.len()).unwrap_or(0);
    let expected =
        (cycles as i64).checked_mul(sum(offsets_for_ref_frame)).filter(|count| count.unsigned_abs() < 1 << 60)?
            + sum(&offsets_for_ref_frame[..within])
            + if is_reference { 0 } else { i64::from(*offset_for_non_ref_pic) };
    let to_bottom = i64::from(*offset_for_top_to_bottom_field);
    let first_field = match slice.field_pic {
        FieldPic::Frame => (to_bottom + i64::from(deltas[1])).min(0),
        FieldPic::Field(Field::Top) => 0,
        FieldPic::Field(Field::Bottom) => to_bottom,
    };
    Some(expected + i64::from(deltas[0]) + first_field)
}

/// max_num_reorder_frames, or what E.2.1 infers without it.
fn reorder_depth(sps: &SeqParameterSet) -> usize {
    let stated = sps.vui_parameters.as_ref().and_then(|vui| vui.bitstream_restrictions.as_ref());
    let inferred = || {
        let fields = if sps.frame_mbs_flags == FrameMbsFlags::Frames { 1 } else { 2 };
        let macroblocks = (u64::from(sps.pic_width_in_mbs_minus1) + 1)
            .saturating_mul((u64::from(sps.pic_height_in_map_units_minus1) + 1) * fields);
        let by_level = sps.level().limits().map(|limits| (u64::from(limits.max_dpb_mbs) / macroblocks) as u32);
        if sps.max_num_ref_frames == 0 {
            0
        } else {
            by_level.unwrap_or(LARGEST_PICTURE_BUFFER).max(sps.max_num_ref_frames)
        }
    };
    stated.map_or_else(inferred, |limits| limits.max_num_reorder_frames).min(LARGEST_PICTURE_BUFFER) as usize
}
