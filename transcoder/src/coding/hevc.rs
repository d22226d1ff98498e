//! Reads and rewrites HEVC sequence parameter sets (ITU-T H.265, 7.3.2.2 and E.2.1).

use std::io::{Read, Write};
use std::ops::Range;

use h264_reader::rbsp::{ByteReader, ByteWriter};
use mxf_klv::HevcSequence;

use super::bits::{BitBuffer, BitCursor};
use super::sps::{CodecFamily, SpsInfo, SpsOverrides};
use crate::appearance::{UNSPECIFIED, VideoSignal};

const NAL_HEADER: usize = 2;
const PROFILE_BITS: usize = 88;
const LEVEL_BITS: usize = 8;
const EXTENDED_ASPECT: u32 = 255;
/// From `aspect_ratio_idc` 1 on (table E.1).
#[rustfmt::skip]
const ASPECTS: [(u16, u16); 16] = [
    (1, 1), (12, 11), (10, 11), (16, 11), (40, 33), (24, 11), (20, 11), (32, 11),
    (80, 33), (18, 11), (15, 11), (64, 33), (160, 99), (4, 3), (3, 2), (2, 1),
];
const UNSPECIFIED_FORMAT: u32 = 5;
/// The VUI's flags after the video signal type.
const LATER_VUI_FLAGS: u32 = 7;
const MAX_REFERENCE_SETS: u32 = 64;
const MAX_REFERENCES: u32 = 32;

/// The parts that a descriptor can overrule, and which bits they take.
#[derive(Default)]
struct SpsLayout {
    window_bits: Range<usize>,
    /// Left, right, top and bottom, in chroma samples.
    window: [u32; 4],
    /// From `vui_parameters_present_flag` to the end of the video signal type.
    vui_bits: Range<usize>,
    has_vui: bool,
    pixel_aspect: Option<(u16, u16)>,
    signal: VideoSignal,
}

pub(super) fn read(nal: &[u8]) -> Option<SpsInfo> {
    let sps = HevcSequence::read(nal)?;
    let layout = payload(nal)
        .and_then(|payload| SpsLayout::read(&mut BitCursor::new(&payload)))
        .unwrap_or_default();
    Some(SpsInfo {
        family: CodecFamily::Hevc(sps),

        profile_and_level: sps.profile_and_level.into(),
        width: sps.size.0.try_into().ok()?,
        height: sps.size.1.try_into().ok()?,
        chroma_format: sps.chroma_format,
        luma_depth: sps.bit_depths.0,
        chroma_depth: sps.bit_depths.1,
        signal: layout.signal,
        pixel_aspect: layout.pixel_aspect,
        reorder_depth: Some(sps.reorder_depth),
    })
}

/// `None` unless `nal` is a well-formed sequence parameter set.
pub(super) fn rewrite_sps(nal: &[u8], wanted: &SpsOverrides) -> Option<Vec<u8>> {
    let sps = HevcSequence::read(nal)?;
    let payload = payload(nal)?;
    let layout = SpsLayout::read(&mut BitCursor::new(&payload))?;
    let mut bits = BitBuffer::default();
    bits.copy(&payload, 0..layout.window_bits.start);
    let window = wanted.crop_offsets(layout.window, sps.chroma_format, 1);
    bits.flag(true);
    for offset in window {
        bits.golomb(offset);
    }
    bits.copy(&payload, layout.window_bits.end..layout.vui_bits.start);
    write_vui_start(&mut bits, wanted);
    if !layout.has_vui {
        bits.number(LATER_VUI_FLAGS, 0);
    }
    // Up to and with the stop bit.
    let end = 8 * payload.len() - payload.last()?.trailing_zeros() as usize;
    bits.copy(&payload, layout.vui_bits.end..end);
    let mut escaped = ByteWriter::new(nal[..NAL_HEADER].to_vec());
    escaped.write_all(&bits.into_bytes()).ok()?;
    Some(escaped.into_writer())
}

fn payload(nal: &[u8]) -> Option<Vec<u8>> {
    let mut payload = Vec::new();
    ByteReader::without_skip(nal.get(NAL_HEADER..)?)
        .read_to_end(&mut payload)
        .ok()?;
    Some(payload)
}

fn write_vui_start(bits: &mut BitBuffer, wanted: &SpsOverrides) {
    bits.flag(true);
    bits.flag(wanted.pixel_aspect.is_some());
    if let Some((across, down)) = wanted.pixel_aspect {
        bits.number(8, EXTENDED_ASPECT);
        bits.number(16, across.into());
        bits.number(16, down.into());
    }
    // No overscan information, and a video signal type.
    bits.number(2, 0b01);
    bits.number(3, UNSPECIFIED_FORMAT);
    bits.flag(wanted.signal.is_full_range);
    bits.flag(true);
    for code in wanted.signal.codes() {
        bits.number(8, code.into());
    }
}

impl SpsLayout {
    fn read(bits: &mut BitCursor) -> Option<SpsLayout> {
        let mut layout = SpsLayout::default();
        bits.skip(4);
        let sub_layers = bits.number(3)?;
        bits.skip(1 + PROFILE_BITS + LEVEL_BITS);
        skip_sub_layer_profiles(bits, sub_layers)?;
        // The set's id, the chroma format, and the size.
        bits.golomb()?;
        if bits.golomb()? == 3 {
            bits.skip(1);
        }
        bits.skip_golombs(2)?;

        let window_start = bits.position;
        if bits.flag()? {
            for offset in &mut layout.window {
                *offset = bits.golomb()?;
            }
        }
        layout.window_bits = window_start..bits.position;
        skip_coding_tools(bits, sub_layers)?;

        let vui_start = bits.position;
        layout.has_vui = bits.flag()?;
        if layout.has_vui {
            layout.read_vui_start(bits)?;
        }
        layout.vui_bits = vui_start..bits.position;
        Some(layout)
    }

    fn read_vui_start(&mut self, bits: &mut BitCursor) -> Option<()> {
        if bits.flag()? {
            let aspect = match bits.number(8)? {
                EXTENDED_ASPECT => Some((bits.number(16)? as u16, bits.number(16)? as u16)),
                index => ASPECTS.get((index as usize).wrapping_sub(1)).copied(),
            };
            self.pixel_aspect = aspect.filter(|&(across, down)| across > 0 && down > 0);
        }
        let has_overscan = bits.flag()?;
        bits.skip(has_overscan.into());
        if bits.flag()? {
            bits.skip(3);
            let is_full_range = bits.flag()?;
            let mut codes = [UNSPECIFIED; 3];
            if bits.flag()? {
                for code in &mut codes {
                    *code = bits.number(8)? as u8;
                }
            }
            self.signal = VideoSignal::from_codes(codes, is_full_range);
        }
        Some(())
    }
}

/// 7.3.3.
fn skip_sub_layer_profiles(bits: &mut BitCursor, sub_layers: u32) -> Option<()> {
    let mut length = 0;
    for _ in 0..sub_layers {
        length += PROFILE_BITS * usize::from(bits.flag()?);
        length += LEVEL_BITS * usize::from(bits.flag()?);
    }
    let reserved = if sub_layers > 0 {
        2 * (8 - sub_layers as usize)
    } else {
        0
    };
    bits.skip(reserved + length);
    Some(())
}

/// From the bit depths up to the VUI.
fn skip_coding_tools(bits: &mut BitCursor, sub_layers: u32) -> Option<()> {
    bits.skip_golombs(2)?;
    let count_bits = bits.golomb()?.min(12) as usize + 4;
    let ordered_layers = if bits.flag()? { sub_layers + 1 } else { 1 };
    // Each layer's buffering, and the sizes of blocks.
    bits.skip_golombs(3 * ordered_layers + 6)?;
    let has_scaling_lists = bits.flag()? && bits.flag()?;
    if has_scaling_lists {
        skip_scaling_lists(bits)?;
    }
    bits.skip(2);
    let has_pcm = bits.flag()?;
    if has_pcm {
        bits.skip(8);
        bits.skip_golombs(2)?;
        bits.skip(1);
    }
    skip_short_term_sets(bits)?;
    let long_term_pictures = if bits.flag()? {
        bits.golomb()?.min(MAX_REFERENCES)
    } else {
        0
    };
    bits.skip(long_term_pictures as usize * (count_bits + 1) + 2);
    Some(())
}

/// 7.3.4.
fn skip_scaling_lists(bits: &mut BitCursor) -> Option<()> {
    // For each size of block: how many lists there are, and the numbers in one that is spelt out.
    for (lists, length) in [(6, 16), (6, 64), (6, 65), (2, 65)] {
        for _ in 0..lists {
            let is_spelt_out = bits.flag()?;
            bits.skip_golombs(if is_spelt_out { length } else { 1 })?;
        }
    }
    Some(())
}

/// 7.3.7.
fn skip_short_term_sets(bits: &mut BitCursor) -> Option<()> {
    let mut pictures = 0;
    for index in 0..bits.golomb()?.min(MAX_REFERENCE_SETS) {
        let is_predicted = index > 0 && bits.flag()?;
        if is_predicted {
            bits.skip(1);
            bits.golomb()?;
            let candidates = pictures + 1;
            pictures = 0;
            for _ in 0..candidates {
                let is_kept = bits.flag()? || bits.flag()?;
                pictures += u32::from(is_kept);
            }
        } else {
            pictures = bits.golomb()?.min(MAX_REFERENCES) + bits.golomb()?.min(MAX_REFERENCES);
            for _ in 0..pictures {
                bits.golomb()?;
                bits.skip(1);
            }
        }
    }
    Some(())
}
