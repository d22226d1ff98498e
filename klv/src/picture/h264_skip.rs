//! Writes an H.264 picture that skips every macroblock, and so repeats the last reference picture.
//! Nothing refers to it, and it uses the stream's own parameter sets, so it can stand in for a
//! missing one (ITU-T H.264, 7.3.3 and 7.3.4).

use std::io::{self, Write};

use h264_reader::nal::pps::PicParameterSet;
use h264_reader::nal::sps::{FrameMbsFlags, PicOrderCntType, SeqParameterSet};
use h264_reader::rbsp::{BitWrite, BitWriter, ByteWriter};

/// An access unit delimiter, and the start of a slice that is no reference.
const START: [u8; 11] = [0, 0, 0, 1, 0x09, 0xf0, 0, 0, 0, 1, 0x01];
const ALL_P: u32 = 5;
const NO_DEBLOCKING: u32 = 1;
/// Level 6.2.
const MAX_MACROBLOCKS: u64 = 139_264;
/// With this quantiser and `cabac_init_idc` 2, a skip starts as the probable symbol in state 44
/// (9.3.1.1, table 9-13).
const QUANTISER: i32 = 51;
const CABAC_INIT: u32 = 2;
/// `rangeTabLPS` from that state to the last (table 9-44).
#[rustfmt::skip]
const IMPROBABLE_RANGES: [[u32; 4]; 19] = [
    [14, 18, 21, 24], [14, 17, 20, 23], [13, 16, 19, 22], [12, 15, 18, 21], [12, 14, 17, 20],
    [11, 14, 16, 19], [11, 13, 15, 18], [10, 12, 15, 17], [10, 12, 14, 16], [9, 11, 13, 15],
    [9, 11, 12, 14], [8, 10, 12, 14], [8, 9, 11, 13], [7, 9, 11, 12], [7, 9, 10, 12],
    [7, 8, 10, 11], [6, 8, 9, 11], [6, 7, 9, 10], [6, 7, 8, 9],
];

type RbspWriter = BitWriter<Vec<u8>>;

/// The access unit with this `frame_num` and order `count`; `None` if the stream uses a tool that
/// this does not cover.
pub(super) fn picture(
    sps: &SeqParameterSet,
    pps: &PicParameterSet,
    frame_num: i64,
    count: i64,
) -> Option<Vec<u8>> {
    let count_width = match sps.pic_order_cnt {
        PicOrderCntType::TypeZero {
            log2_max_pic_order_cnt_lsb_minus4,
        } => Some(4 + log2_max_pic_order_cnt_lsb_minus4),
        PicOrderCntType::TypeOne { .. } => return None,
        PicOrderCntType::TypeTwo => None,
    };
    let macroblocks = macroblocks_in_frame(sps);
    if pps.slice_groups.is_some()
        || sps.chroma_info.separate_colour_plane_flag
        || macroblocks > MAX_MACROBLOCKS
    {
        return None;
    }
    let write = || {
        let mut bits = BitWriter::new(Vec::new());
        write_header(&mut bits, sps, pps, frame_num, count, count_width)?;
        if pps.entropy_coding_mode_flag {
            let has_pairs = sps.frame_mbs_flags
                == FrameMbsFlags::Fields {
                    mb_adaptive_frame_field_flag: true,
                };
            write_skip_flags(&mut bits, macroblocks, has_pairs)?;
        } else {
            bits.write_ue(macroblocks as u32)?;
        }
        bits.write_rbsp_trailing_bits()?;
        let mut escaped = ByteWriter::new(START.to_vec());
        escaped.write_all(&bits.into_writer())?;
        io::Result::Ok(escaped.into_writer())
    };
    write().ok()
}

pub(super) fn macroblocks_in_frame(sps: &SeqParameterSet) -> u64 {
    let fields = if sps.frame_mbs_flags == FrameMbsFlags::Frames {
        1
    } else {
        2
    };
    let rows = (u64::from(sps.pic_height_in_map_units_minus1) + 1) * fields;
    let columns = u64::from(sps.pic_width_in_mbs_minus1) + 1;
    rows.saturating_mul(columns)
}

fn write_low_bits(bits: &mut RbspWriter, value: i64, width: u8) -> io::Result<()> {
    bits.write_var(width.into(), value.rem_euclid(1 << width) as u32)
}

fn write_header(
    bits: &mut RbspWriter,
    sps: &SeqParameterSet,
    pps: &PicParameterSet,
    frame_num: i64,
    count: i64,
    count_width: Option<u8>,
) -> io::Result<()> {
    bits.write_ue(0)?; // first_mb_in_slice
    bits.write_ue(ALL_P)?;
    bits.write_ue(pps.pic_parameter_set_id.id().into())?;
    write_low_bits(bits, frame_num, sps.log2_max_frame_num())?;
    if sps.frame_mbs_flags != FrameMbsFlags::Frames {
        bits.write_bit(false)?; // field_pic_flag
    }
    if let Some(width) = count_width {
        write_low_bits(bits, count, width)?;
        if pps.bottom_field_pic_order_in_frame_present_flag {
            bits.write_se(0)?;
        }
    }
    if pps.redundant_pic_cnt_present_flag {
        bits.write_ue(0)?;
    }
    bits.write_bit(true)?; // num_ref_idx_active_override_flag
    bits.write_ue(0)?;
    bits.write_bit(false)?; // ref_pic_list_modification_flag_l0
    if pps.weighted_pred_flag {
        // The denominators for luma and chroma, and then a flag for each that says there is no
        // weight.
        let planes = if sps.chroma_info.chroma_array_type() == 0 {
            1
        } else {
            2
        };
        for _ in 0..planes {
            bits.write_ue(0)?;
        }
        bits.write_var(planes, 0u8)?;
    }
    if pps.entropy_coding_mode_flag {
        bits.write_ue(CABAC_INIT)?;
    }
    bits.write_se((QUANTISER - 26).saturating_sub(pps.pic_init_qp_minus26))?;
    if pps.deblocking_filter_control_present_flag {
        bits.write_ue(NO_DEBLOCKING)?;
    }
    Ok(())
}

/// Each bin but the last is the probable one, which leaves the low end of the coder's interval at
/// zero (9.3.4.2). So the code is a zero for each doubling of the range, and then a value in the
/// part of it that ends the slice.
fn write_skip_flags(bits: &mut RbspWriter, macroblocks: u64, has_pairs: bool) -> io::Result<()> {
    while bits.writer().is_none() {
        bits.write_bit(true)?;
    }
    let mut range: u32 = 510;

    for address in 0..macroblocks {
        let state = (address as usize).min(IMPROBABLE_RANGES.len() - 1);
        let improbable = IMPROBABLE_RANGES[state][(range >> 6 & 3) as usize];
        range = renormalise(bits, range - improbable)?;
        let has_end_flag = !has_pairs || address % 2 == 1;
        if has_end_flag && address + 1 < macroblocks {
            range = renormalise(bits, range - 2)?;
        }
    }
    // The value has nine bits, of which the last is the stop bit (9.3.4.5).
    bits.write_var(8, (range - 2) >> 1)
}

/// Doubles a range that has fallen below 256, and writes the bit that this shifts out.
fn renormalise(bits: &mut RbspWriter, range: u32) -> io::Result<u32> {
    if range >= 256 {
        return Ok(range);
    }
    bits.write_bit(false)?;
    Ok(2 * range)
}
