//! Black H.264 pictures under a stream's own sequence parameter set, so that filler needs no other header.
//!
//! An IDR's first macroblock is raw samples, and all others are predicted from it. The pictures after it skip every
//! macroblock. They use a picture parameter set of their own, which turns CABAC off (ITU-T H.264, 7.3).

use std::io::{self, Write};

use bytes::Bytes;
use h264_reader::nal::sps::{FrameMbsFlags, PicOrderCntType, SeqParameterSet};
use h264_reader::rbsp::{BitWrite, BitWriter, ByteWriter};

use super::avc;
use super::parameter_sets::Parameters;
use super::sps::Family;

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
const MOST_MACROBLOCKS: u32 = 139_264;

type Bits = BitWriter<Vec<u8>>;

pub(crate) struct Black {
    sps: SeqParameterSet,
    /// Macroblocks in a row, and in a frame.
    across: u32,
    count: u32,
    pub picture_set: Vec<u8>,
    /// Two IDRs in a row must differ in their id.
    keys: [Bytes; 2],
    /// Keys so far, and pictures since the last.
    shown: (usize, u32),
}

fn nal(header: u8, write: impl FnOnce(&mut Bits) -> io::Result<()>) -> Option<Vec<u8>> {
    let mut bits = BitWriter::new(Vec::new());
    write(&mut bits)
        .and_then(|()| bits.write_rbsp_trailing_bits())
        .ok()?;
    let mut escaped = ByteWriter::new(vec![header]);
    escaped.write_all(&bits.into_writer()).ok()?;
    Some(escaped.into_writer())
}

impl Black {
    /// `None` unless the stream is 4:2:0 or 4:2:2 H.264.
    pub(crate) fn new(parameters: &Parameters) -> Option<Black> {
        let is_known =
            parameters.sps.family == Family::Avc && matches!(parameters.sps.chroma_format, 1 | 2);
        let sps = avc::parse(parameters.sequence_sets.first().filter(|_| is_known)?)?;
        let fields = if sps.frame_mbs_flags == FrameMbsFlags::Frames {
            1
        } else {
            2
        };
        let across = sps.pic_width_in_mbs_minus1.checked_add(1)?;
        let count = sps
            .pic_height_in_map_units_minus1
            .checked_add(1)?
            .checked_mul(fields)?
            .checked_mul(across);
        let picture_set = nal(PPS, |bits| {
            bits.write_ue(PICTURE_SET_ID)?;
            bits.write_ue(sps.seq_parameter_set_id.id().into())?;
            // CAVLC; one slice group and one reference; no weights; no change of quantiser; deblocking can be turned off.
            bits.write::<14, u16>(0b00_111_000_111_100)
        })?;
        let count = count.filter(|&count| count <= MOST_MACROBLOCKS)?;
        let mut black = Black {
            sps,
            across,
            count,
            picture_set,
            keys: Default::default(),
            shown: (0, 0),
        };
        let key =
            |id| nal(IDR_SLICE, |bits| black.write_key(bits, id, parameters)).map(Bytes::from);
        black.keys = [key(0xfffe)?, key(0xffff)?];
        Some(black)
    }

    /// The next picture, and whether it is a key. The first after any other stream's must be.
    pub(crate) fn next(&mut self, wants_key: bool) -> (Bytes, bool) {
        let (keys, since_key) = self.shown;
        let skipped = (!wants_key && self.sps.max_num_ref_frames > 0).then(|| {
            nal(REFERENCE_SLICE, |bits| {
                self.write_header(bits, since_key + 1, None)
                    .and_then(|()| bits.write_ue(self.count))
            })
        });
        self.shown = if skipped.is_some() {
            (keys, since_key + 1)
        } else {
            (keys + 1, 0)
        };
        skipped.flatten().map_or_else(
            || (self.keys[keys % 2].clone(), true),
            |slice| (slice.into(), false),
        )
    }

    fn write_header(&self, bits: &mut Bits, number: u32, idr_id: Option<u32>) -> io::Result<()> {
        let low_bits = |bits: &mut Bits, count: u8, value: u32| {
            bits.write_var(count.into(), value & ((1 << count) - 1))
        };
        [
            0,
            if idr_id.is_some() { ALL_I } else { ALL_P },
            PICTURE_SET_ID,
        ]
        .into_iter()
        .try_for_each(|own| bits.write_ue(own))?;
        low_bits(bits, self.sps.log2_max_frame_num(), number)?;
        if self.sps.frame_mbs_flags != FrameMbsFlags::Frames {
            bits.write_bit(false)?;
        }
        idr_id.into_iter().try_for_each(|id| bits.write_ue(id))?;
        match self.sps.pic_order_cnt {
            PicOrderCntType::TypeZero {
                log2_max_pic_order_cnt_lsb_minus4: more,
            } => low_bits(bits, 4 + more, 2 * number)?,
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

    fn write_key(&self, bits: &mut Bits, id: u32, parameters: &Parameters) -> io::Result<()> {
        self.write_header(bits, 0, Some(id))?;
        let has_pairs = self.sps.frame_mbs_flags
            == FrameMbsFlags::Fields {
                mb_adaptive_frame_field_flag: true,
            };
        for address in 0..self.count {
            if has_pairs && address % 2 == 0 {
                bits.write_bit(false)?;
            }
            if address == 0 {
                write_raw_block(bits, parameters)?;
                continue;
            }
            [I_16X16_DC, 0, 0]
                .into_iter()
                .try_for_each(|own| bits.write_ue(own))?;
            // No coefficients. Beside the raw macroblock, which counts as having all, that has another code (9.2.1).
            let is_beside = address == 1 || address == if has_pairs { 2 } else { self.across };
            if is_beside {
                bits.write::<6, u8>(0b11)
            } else {
                bits.write_bit(true)
            }?;
        }
        Ok(())
    }
}

fn write_raw_block(bits: &mut Bits, parameters: &Parameters) -> io::Result<()> {
    bits.write_ue(I_PCM)?;
    while bits.writer().is_none() {
        bits.write_bit(false)?;
    }
    let luma = u32::from(parameters.sps.luma_depth);
    let chroma = u32::from(parameters.sps.chroma_depth);
    let black: u32 = if parameters.sps.signal.is_full_range {
        1
    } else {
        16 << (luma - 8)
    };
    (0..256).try_for_each(|_| bits.write_var(luma, black))?;
    (0..128 * u32::from(parameters.sps.chroma_format))
        .try_for_each(|_| bits.write_var(chroma, 1u32 << (chroma - 1)))
}
