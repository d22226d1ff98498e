//! Writes an MPEG-2 P-picture that predicts every macroblock with no motion and no residual, and so
//! repeats a reference picture (ITU-T H.262, 6.2.3 to 6.2.5).

use std::io;

use h264_reader::rbsp::{BitWrite, BitWriter};

use super::nal::after_start_code;

const PICTURE: u8 = 0x00;
const LAST_SLICE: u8 = 0xaf;
const SEQUENCE_HEADER: u8 = 0xb3;
const EXTENSION: u8 = 0xb5;
const SEQUENCE_EXTENSION: u8 = 1;
const CODING_EXTENSION: u8 = 8;

/// What a repeat has to share with the stream's own pictures.
#[derive(Clone, Copy, Default)]
pub(super) struct Mpeg2Sequence {
    width: u32,
    height: u32,
    is_mpeg1: bool,
    is_interlaced: bool,
    is_top_field_first: bool,
    /// `chroma_420_type` and `progressive_frame`.
    frame_flags: u32,
}

impl Mpeg2Sequence {
    /// Reads the headers that come before a picture's slices.
    pub(super) fn read(&mut self, mut bytes: &[u8]) {
        while let Some(rest) = after_start_code(bytes) {
            bytes = rest;
            match *bytes {
                [SEQUENCE_HEADER, high, middle, low, ..] => {
                    let sizes = u32::from_be_bytes([0, high, middle, low]);
                    *self = Mpeg2Sequence {
                        width: sizes >> 12,
                        height: sizes & 0xfff,
                        is_mpeg1: true,
                        ..Mpeg2Sequence::default()
                    };
                }
                [EXTENSION, first, second, ..] if first >> 4 == SEQUENCE_EXTENSION => {
                    self.is_mpeg1 = false;
                    self.is_interlaced = second & 0x08 == 0;
                }
                [EXTENSION, first, _, _, flags, last, ..] if first >> 4 == CODING_EXTENSION => {
                    self.is_top_field_first = self.is_interlaced && flags & 0x80 != 0;
                    self.frame_flags = u32::from(flags & 1) << 1 | u32::from(last >> 7);
                }
                [1..=LAST_SLICE, ..] => return,
                _ => {}
            }
        }
    }

    /// It takes the place of the reference that it copies, so it may only follow a whole run.
    pub(super) fn repeat(&self, temporal_reference: i64) -> Option<Vec<u8>> {
        let rows = if self.is_interlaced {
            2 * self.height.div_ceil(32)
        } else {
            self.height.div_ceil(16)
        };
        let rows = u8::try_from(rows).ok().filter(|&rows| rows <= LAST_SLICE)?;
        let write = || {
            let mut bits = BitWriter::new(Vec::new());
            self.write_headers(&mut bits, temporal_reference)?;
            for row in 1..=rows {
                self.write_slice(&mut bits, row)?;
            }
            align(&mut bits)?;
            io::Result::Ok(bits.into_writer())
        };
        write().ok()
    }

    fn write_headers(
        &self,
        bits: &mut BitWriter<Vec<u8>>,
        temporal_reference: i64,
    ) -> io::Result<()> {
        write_start_code(bits, PICTURE)?;
        bits.write_var(10, temporal_reference.rem_euclid(1024) as u32)?;
        bits.write_var(3, 2u32)?; // picture_coding_type
        bits.write_var(16, 0xffffu32)?; // vbv_delay
        // full_pel_forward_vector, and an f_code that only MPEG-1 uses.
        bits.write_var(4, if self.is_mpeg1 { 1u32 } else { 7 })?;
        bits.write_bit(false)?; // extra_bit_picture
        if self.is_mpeg1 {
            return Ok(());
        }
        write_start_code(bits, EXTENSION)?;
        bits.write_var(4, CODING_EXTENSION)?;
        bits.write_var(16, 0x11ffu32)?; // f_codes
        bits.write_var(4, 0b0011u32)?; // intra_dc_precision, and a frame picture
        bits.write_bit(self.is_top_field_first)?;
        bits.write_var(6, 0b100000u32)?; // frame_pred_frame_dct, and no other tool
        bits.write_var(2, self.frame_flags)?;
        bits.write_bit(false) // composite_display_flag
    }

    fn write_slice(&self, bits: &mut BitWriter<Vec<u8>>, row: u8) -> io::Result<()> {
        write_start_code(bits, row)?;
        bits.write_var(6, 0b000010u32)?; // quantiser_scale_code, and extra_bit_slice
        for _ in 0..self.width.div_ceil(16) {
            bits.write_bit(true)?; // macroblock_address_increment
            bits.write_var(3, 0b001u32)?; // "MC, not coded" in table B-3.
            bits.write_var(2, 0b11u32)?; // Two motion codes of zero.
        }
        Ok(())
    }
}

fn align(bits: &mut BitWriter<Vec<u8>>) -> io::Result<()> {
    while bits.writer().is_none() {
        bits.write_bit(false)?;
    }
    Ok(())
}

fn write_start_code(bits: &mut BitWriter<Vec<u8>>, code: u8) -> io::Result<()> {
    align(bits)?;
    bits.write_var(32, 0x100 | u32::from(code))
}
