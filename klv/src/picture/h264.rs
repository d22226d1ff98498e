//! H.264 picture type and picture order count (ITU-T H.264, 8.2.1).

use h264_reader::Context;
use h264_reader::nal::pps::{PicParamSetId, PicParameterSet};
use h264_reader::nal::slice::{
    DecRefPicMarking, Field, FieldPic, MemoryManagementControlOperation, PicOrderCountLsb,
    SliceFamily, SliceHeader,
};
use h264_reader::nal::sps::{PicOrderCntType, SeqParameterSet};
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

/// PicOrderCntMsb and pic_order_cnt_lsb.
#[derive(Clone, Copy, Default)]
struct ExplicitCount {
    msb: i64,
    lsb: i64,
}

/// FrameNumOffset and frame_num.
#[derive(Clone, Copy, Default)]
struct FrameNumber {
    offset: i64,
    frame_num: i64,
}

#[derive(Default)]
pub(super) struct H264Parser {
    parameters: Context,
    /// The order count of the last reference picture.
    previous_count: ExplicitCount,
    previous_frame: FrameNumber,
    /// The parameter set and frame_num of the last reference picture.
    last_reference: Option<(PicParamSetId, i64)>,
}

fn is_slice(first_byte: u8) -> bool {
    matches!(first_byte & 0x1f, SLICE | PARTITION_A | IDR_SLICE)
}

impl H264Parser {
    /// Reads as far as the first slice header. Of a field pair that is the first field, which
    /// orders the frame.
    pub(super) fn read(
        &mut self,
        element: &[u8],
        labelled_intra: bool,
    ) -> Result<CodedPicture, &'static str> {
        let mut has_parameters = false;
        let max_length = |first_byte| {
            if is_slice(first_byte) {
                SLICE_HEADER_BYTES
            } else {
                usize::MAX
            }
        };
        for bytes in nal_prefixes(element, max_length) {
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
                    let picture = Picture {
                        has_parameters,
                        is_idr: kind == IDR_SLICE,
                        ..Picture::default()
                    };
                    return match self.read_slice(&nal, picture) {
                        Some(coded) => Ok(coded),
                        // AVC-Intra may leave its parameter sets out, and needs no ordering.
                        None if picture.is_idr || labelled_intra => {
                            Ok(CodedPicture::new(picture, None))
                        }
                        None => Err("has no readable slice header"),
                    };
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
        let sps = self.parameters.sps_by_id(pps.seq_parameter_set_id)?;
        h264_skip::picture(sps, pps, frame_num + 1, count)
    }

    fn read_slice(&mut self, nal: &RefNal<'_>, mut picture: Picture) -> Option<CodedPicture> {
        let header = nal.header().ok()?;
        let (slice, sps, pps) =
            SliceHeader::from_bits(&self.parameters, &mut nal.rbsp_bits(), header, None).ok()?;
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
            self.previous_count = ExplicitCount::default();
            self.previous_frame = FrameNumber::default();
        }
        let is_reference = header.nal_ref_idc() != 0;
        let frame_num = i64::from(slice.frame_num);
        if self.previous_frame.frame_num > frame_num {
            self.previous_frame.offset += 1 << sps.log2_max_frame_num();
        }
        self.previous_frame.frame_num = frame_num;
        let frames_since_restart = self.previous_frame.offset + frame_num;
        let mut count = match &sps.pic_order_cnt {
            PicOrderCntType::TypeZero {
                log2_max_pic_order_cnt_lsb_minus4,
            } => {
                let wrap = 16 << log2_max_pic_order_cnt_lsb_minus4;
                let (top, to_bottom) = explicit_count(&slice, self.previous_count, wrap)?;
                if is_reference {
                    self.previous_count = top;
                }
                top.msb + top.lsb + to_bottom.min(0)
            }
            cycle @ PicOrderCntType::TypeOne { .. } => {
                cyclic_count(&slice, cycle, frames_since_restart, is_reference)?
            }
            PicOrderCntType::TypeTwo => {
                if is_reference {
                    self.last_reference = Some((pps.pic_parameter_set_id, frame_num));
                }
                return Some(CodedPicture::new(picture, None));
            }
        };

        let clears_references = clears_references(&slice);
        if clears_references {
            self.previous_count = ExplicitCount::default();
            self.previous_frame = FrameNumber::default();
            count = 0;
        }
        if is_reference {
            self.last_reference = Some((pps.pic_parameter_set_id, self.previous_frame.frame_num));
        }
        let order = PictureOrder {
            count,
            restarts: picture.is_idr || clears_references,
            depth: reorder_depth(sps),
            consecutive: false,
        };
        Some(CodedPicture::new(picture, Some(order)))
    }
}

/// Whether the slice has memory management control operation 5, which restarts the counts.
fn clears_references(slice: &SliceHeader) -> bool {
    let Some(DecRefPicMarking::Adaptive(operations)) = &slice.dec_ref_pic_marking else {
        return false;
    };
    operations.iter().any(|operation| {
        matches!(
            operation,
            MemoryManagementControlOperation::AllRefPicturesUnused
        )
    })
}

/// The top field's count, and the bottom field's distance from it (8.2.1.1).
fn explicit_count(
    slice: &SliceHeader,
    previous: ExplicitCount,
    wrap: i64,
) -> Option<(ExplicitCount, i64)> {
    let (lsb, to_bottom) = match *slice.pic_order_cnt_lsb.as_ref()? {
        PicOrderCountLsb::Frame(lsb) => (i64::from(lsb), 0),
        PicOrderCountLsb::FieldsAbsolute {
            pic_order_cnt_lsb,
            delta_pic_order_cnt_bottom,
        } => (pic_order_cnt_lsb.into(), delta_pic_order_cnt_bottom.into()),
        PicOrderCountLsb::FieldsDelta(_) => return None,
    };
    let carry =
        i64::from(previous.lsb - lsb >= wrap / 2) - i64::from(lsb - previous.lsb > wrap / 2);
    let msb = previous.msb + carry * wrap;
    Some((ExplicitCount { msb, lsb }, to_bottom))
}

/// The count of a stream whose sequence parameter set states a cycle of offsets (8.2.1.2).
fn cyclic_count(
    slice: &SliceHeader,
    cycle: &PicOrderCntType,
    frame: i64,
    is_reference: bool,
) -> Option<i64> {
    let PicOrderCntType::TypeOne {
        offset_for_non_ref_pic,
        offset_for_top_to_bottom_field,
        offsets_for_ref_frame,
        ..
    } = cycle
    else {
        return None;
    };
    let Some(PicOrderCountLsb::FieldsDelta(deltas)) = slice.pic_order_cnt_lsb else {
        return None;
    };
    let sum = |offsets: &[i32]| offsets.iter().copied().map(i64::from).sum::<i64>();
    let references = (frame - i64::from(!is_reference)).max(0) as usize;
    let cycle_length = offsets_for_ref_frame.len();
    let cycles = references.checked_div(cycle_length).unwrap_or(0);
    let within_cycle = references.checked_rem(cycle_length).unwrap_or(0);
    let cycle_start = (cycles as i64).checked_mul(sum(offsets_for_ref_frame))?;
    if cycle_start.unsigned_abs() >= 1 << 60 {
        return None;
    }
    let mut expected = cycle_start + sum(&offsets_for_ref_frame[..within_cycle]);
    if !is_reference {
        expected += i64::from(*offset_for_non_ref_pic);
    }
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
    let vui = sps.vui_parameters.as_ref();
    let depth = match vui.and_then(|vui| vui.bitstream_restrictions.as_ref()) {
        Some(restrictions) => restrictions.max_num_reorder_frames,
        None if sps.max_num_ref_frames == 0 => 0,
        None => picture_buffer_frames(sps).max(sps.max_num_ref_frames),
    };
    depth.min(LARGEST_PICTURE_BUFFER) as usize
}

/// How many frames the decoded picture buffer holds at the stream's level.
fn picture_buffer_frames(sps: &SeqParameterSet) -> u32 {
    match sps.level().limits() {
        Some(limits) => {
            (u64::from(limits.max_dpb_mbs) / h264_skip::macroblocks_in_frame(sps)) as u32
        }
        None => LARGEST_PICTURE_BUFFER,
    }
}
