//! Black H.264 pictures under a stream's own sequence parameter set, so that filler needs no other
//! header.
//!
//! An IDR's first macroblock is raw samples, and all others are predicted from it. The pictures
//! after it skip every macroblock. They use a picture parameter set of their own, which turns CABAC
//! off (ITU-T H.264, 7.3).

use std::io::{self, Write};

use bytes::Bytes;
use h264_reader::nal::sps::{FrameMbsFlags, PicOrderCntType, SeqParameterSet};
use h264_reader::rbsp::{BitWrite, BitWriter, ByteWriter};

use super::avc;
use super::parameter_sets::ParameterSets;
use super::sps::CodecFamily;

/// Far from the few that encoders use.
const PICTURE_SET_ID: u32 = 63;
const PPS: u8 = 0x68;
const IDR_SLICE: u8 = 0x65;
const REFERENCE_SLICE: u8 = 0x41;
const ALL_I: u32 = 7;
const ALL_P: u32 = 5;
const I_PCM: u32 = 25;
/// Intra 16x16 with DC prediction, and nothing coded but its DC block.
const I_16X16_DC: u32 = 3;
const NO_DEBLOCKING: u32 = 1;
/// Level 6.2.
const MAX_MACROBLOCKS: u32 = 139_264;

type Bits = BitWriter<Vec<u8>>;

pub(crate) struct BlackEncoder {
    sps: SeqParameterSet,
    macroblocks_per_row: u32,
    macroblock_count: u32,
    pub picture_set: Vec<u8>,
    /// Two IDRs in a row must differ in their id.
    keys: [Bytes; 2],
    keys_given: usize,
    pictures_since_key: u32,
}

fn nal(header: u8, write: impl FnOnce(&mut Bits) -> io::Result<()>) -> Option<Vec<u8>> {
    let mut bits = BitWriter::new(Vec::new());
    write(&mut bits).ok()?;
    bits.write_rbsp_trailing_bits().ok()?;
    let mut escaped = ByteWriter::new(vec![header]);
    escaped.write_all(&bits.into_writer()).ok()?;
    Some(escaped.into_writer())
}

impl BlackEncoder {
    /// `None` unless the stream is 4:2:0 or 4:2:2 H.264.
    pub(crate) fn new(parameter_sets: &ParameterSets) -> Option<BlackEncoder> {
        if parameter_sets.sps.family != CodecFamily::Avc
            || !matches!(parameter_sets.sps.chroma_format, 1 | 2)
        {
            return None;
        }
        let sps = avc::parse(parameter_sets.sequence_sets.first()?)?;
        let fields = if sps.frame_mbs_flags == FrameMbsFlags::Frames {
            1
        } else {
            2
        };
        let macroblocks_per_row = sps.pic_width_in_mbs_minus1.checked_add(1)?;
        let map_units_down = sps.pic_height_in_map_units_minus1.checked_add(1)?;
        let macroblock_count = map_units_down
            .checked_mul(fields)?
            .checked_mul(macroblocks_per_row)?;
        if macroblock_count > MAX_MACROBLOCKS {
            return None;
        }
        let picture_set = nal(PPS, |bits| {
            bits.write_ue(PICTURE_SET_ID)?;
            bits.write_ue(sps.seq_parameter_set_id.id().into())?;
            // CAVLC; one slice group and one reference; no weights; no change of quantiser;
            // deblocking can be turned off.
            bits.write::<14, u16>(0b00_111_000_111_100)
        })?;

        let mut black = BlackEncoder {
            sps,
            macroblocks_per_row,
            macroblock_count,
            picture_set,
            keys: Default::default(),
            keys_given: 0,
            pictures_since_key: 0,
        };
        let key =
            |id| nal(IDR_SLICE, |bits| black.write_key(bits, id, parameter_sets)).map(Bytes::from);
        black.keys = [key(0xfffe)?, key(0xffff)?];
        Some(black)
    }

    /// The next picture, and whether it is a key frame. The first after any other stream's must be.
    pub(crate) fn next(&mut self, wants_key: bool) -> (Bytes, bool) {
        let key_index = self.keys_given % 2;
        if wants_key || self.sps.max_num_ref_frames == 0 {
            self.keys_given += 1;
            self.pictures_since_key = 0;
        } else {
            self.pictures_since_key += 1;
            if let Some(slice) = self.skipped_slice() {
                return (slice.into(), false);
            }
        }
        (self.keys[key_index].clone(), true)
    }

    /// A slice that repeats the picture before.
    fn skipped_slice(&self) -> Option<Vec<u8>> {
        nal(REFERENCE_SLICE, |bits| {
            self.write_header(bits, self.pictures_since_key, None)?;
            bits.write_ue(self.macroblock_count)
        })
    }

    fn write_header(&self, bits: &mut Bits, number: u32, idr_id: Option<u32>) -> io::Result<()> {
        let low_bits = |bits: &mut Bits, width: u8, value: u32| {
            bits.write_var(width.into(), value & ((1 << width) - 1))
        };
        let first_macroblock = 0;
        bits.write_ue(first_macroblock)?;
        bits.write_ue(if idr_id.is_some() { ALL_I } else { ALL_P })?;
        bits.write_ue(PICTURE_SET_ID)?;
        low_bits(bits, self.sps.log2_max_frame_num(), number)?;
        if self.sps.frame_mbs_flags != FrameMbsFlags::Frames {
            bits.write_bit(false)?;
        }
        if let Some(id) = idr_id {
            bits.write_ue(id)?;
        }
        match self.sps.pic_order_cnt {
            PicOrderCntType::TypeZero {
                log2_max_pic_order_cnt_lsb_minus4: extra_bits,
            } => low_bits(bits, 4 + extra_bits, 2 * number)?,
            PicOrderCntType::TypeOne {
                delta_pic_order_always_zero_flag: false,
                ..
            } => bits.write_se(0)?,
            _ => {}
        }
        // The flags for reference lists and marking, all off.
        bits.write_var(if idr_id.is_some() { 2 } else { 3 }, 0u8)?;
        bits.write_se(0)?;
        bits.write_ue(NO_DEBLOCKING)
    }

    fn write_key(
        &self,
        bits: &mut Bits,
        id: u32,
        parameter_sets: &ParameterSets,
    ) -> io::Result<()> {
        self.write_header(bits, 0, Some(id))?;
        let has_pairs = self.sps.frame_mbs_flags
            == FrameMbsFlags::Fields {
                mb_adaptive_frame_field_flag: true,
            };
        for address in 0..self.macroblock_count {
            if has_pairs && address % 2 == 0 {
                bits.write_bit(false)?;
            }
            if address == 0 {
                write_raw_block(bits, parameter_sets)?;
                continue;
            }
            bits.write_ue(I_16X16_DC)?;
            // DC prediction of chroma, and no change of quantiser.
            bits.write_ue(0)?;
            bits.write_ue(0)?;
            // No coefficients. The code for that differs next to the raw macroblock, which counts
            // as having all of them (9.2.1).
            let second_neighbour = if has_pairs {
                2
            } else {
                self.macroblocks_per_row
            };
            if address == 1 || address == second_neighbour {
                bits.write::<6, u8>(0b11)?;
            } else {
                bits.write_bit(true)?;
            }
        }
        Ok(())
    }
}

fn write_raw_block(bits: &mut Bits, parameter_sets: &ParameterSets) -> io::Result<()> {
    bits.write_ue(I_PCM)?;
    while bits.writer().is_none() {
        bits.write_bit(false)?;
    }
    let luma_depth = u32::from(parameter_sets.sps.luma_depth);
    let chroma_depth = u32::from(parameter_sets.sps.chroma_depth);
    let black: u32 = if parameter_sets.sps.signal.is_full_range {
        1
    } else {
        16 << (luma_depth - 8)
    };
    for _ in 0..256 {
        bits.write_var(luma_depth, black)?;
    }
    for _ in 0..128 * u32::from(parameter_sets.sps.chroma_format) {
        bits.write_var(chroma_depth, 1u32 << (chroma_depth - 1))?;
    }
    Ok(())
}
