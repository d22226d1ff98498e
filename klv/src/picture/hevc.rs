//! HEVC picture type and picture order count (ITU-T H.265, 7.3 and 8.3.1).

use std::num::NonZeroUsize;

use h264_reader::rbsp::{BitRead, BitReader, BitReaderError, ByteReader};

use super::coded::{CodedPicture, PictureOrder};
use super::nal::nal_prefixes;
use super::properties::{Access, Picture, PictureKind};

const LEADING: std::ops::RangeInclusive<u8> = 6..=9;
/// Types up to this one are not referred to within their sub-layer if they are even.
const LAST_SUB_LAYER_TYPE: u8 = 14;
const BROKEN_LINK: std::ops::RangeInclusive<u8> = 16..=18;
const IDR: std::ops::RangeInclusive<u8> = 19..=20;
const RANDOM_ACCESS: std::ops::RangeInclusive<u8> = 16..=23;
const SPS: u8 = 33;
const PPS: u8 = 34;
/// The types below this are slices.
const FIRST_NON_SLICE: u8 = 32;
const SLICE_HEADER_BYTES: usize = 64;
const NAL_HEADER_BYTES: NonZeroUsize = NonZeroUsize::MIN.saturating_add(1);
const PROFILE_BITS: u32 = 88;
const LARGEST_PICTURE_BUFFER: u32 = 16;

/// What an HEVC sequence parameter set says, up to its coding tools (7.3.2.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct HevcSequence {
    /// The general part of `profile_tier_level`.
    pub profile_and_level: [u8; 12],
    /// How many temporal layers there are.
    pub layers: u8,
    /// `sps_temporal_id_nesting_flag`.
    pub is_nested: bool,
    /// `chroma_format_idc`.
    pub chroma_format: u8,
    /// Width and height, within the conformance window.
    pub size: (u32, u32),
    /// Luma and chroma.
    pub bit_depths: (u8, u8),
    /// `sps_max_num_reorder_pics`.
    pub reorder_depth: u32,
    id: usize,
    has_colour_planes: bool,
    count_bits: u32,
}

#[derive(Clone, Copy)]
struct Pps {
    sps: usize,
    has_output_flag: bool,
    extra_bits: u32,
}

pub(super) struct HevcParser {
    sequence_sets: [Option<HevcSequence>; 16],
    picture_sets: [Option<Pps>; 64],
    /// The count of prevTid0Pic.
    previous_count: i64,
}

impl Default for HevcParser {
    fn default() -> HevcParser {
        HevcParser {
            sequence_sets: [None; 16],
            picture_sets: [None; 64],
            previous_count: 0,
        }
    }
}

fn nal_type(first_byte: u8) -> u8 {
    first_byte >> 1 & 0x3f
}

fn skip_bits(bits: &mut impl BitRead, count: u32) -> Result<(), BitReaderError> {
    for _ in 0..count {
        bits.read_bit("")?;
    }
    Ok(())
}

fn read_bits(bits: &mut impl BitRead, count: u32) -> Result<u32, BitReaderError> {
    let mut value = 0;
    for _ in 0..count {
        value = value << 1 | u32::from(bits.read_bit("")?);
    }
    Ok(value)
}

fn payload(nal: &[u8]) -> impl BitRead {
    BitReader::new(ByteReader::skipping_bytes(nal, NAL_HEADER_BYTES))
}

impl HevcSequence {
    /// `None` unless `nal` is a well-formed sequence parameter set.
    pub fn read(nal: &[u8]) -> Option<HevcSequence> {
        if nal_type(*nal.first()?) != SPS {
            return None;
        }
        HevcSequence::from_bits(&mut payload(nal)).ok()
    }

    fn from_bits(bits: &mut impl BitRead) -> Result<HevcSequence, BitReaderError> {
        skip_bits(bits, 4)?;
        let sub_layers = read_bits(bits, 3)?;
        let is_nested = bits.read_bit("sps_temporal_id_nesting_flag")?;
        let mut profile_and_level = [0; 12];
        for byte in &mut profile_and_level {
            *byte = read_bits(bits, 8)? as u8;
        }
        skip_sub_layer_profiles(bits, sub_layers)?;
        let id = bits.read_ue("sps_seq_parameter_set_id")? as usize;
        let chroma_format = bits.read_ue("chroma_format_idc")?.min(3) as u8;
        let has_colour_planes =
            chroma_format == 3 && bits.read_bit("separate_colour_plane_flag")?;
        let size = read_size(bits, chroma_format)?;
        let luma_depth = read_bit_depth(bits)?;
        let chroma_depth = read_bit_depth(bits)?;
        let count_bits = bits.read_ue("log2_max_pic_order_cnt_lsb_minus4")?.min(12) + 4;
        let reorder_depth = read_reorder_depth(bits, sub_layers)?;
        let layers = 1 + sub_layers as u8;
        Ok(HevcSequence {
            profile_and_level,
            layers,
            is_nested,
            chroma_format,
            size,
            bit_depths: (luma_depth, chroma_depth),
            reorder_depth,
            id,
            has_colour_planes,
            count_bits,
        })
    }
}

/// Passes over the part of `profile_tier_level` that describes the sub-layers (7.3.3).
fn skip_sub_layer_profiles(bits: &mut impl BitRead, sub_layers: u32) -> Result<(), BitReaderError> {
    if sub_layers == 0 {
        return Ok(());
    }
    let mut length = 0;
    // The flags are padded to eight pairs.
    for layer in 0..8 {
        let flags = read_bits(bits, 2)?;
        if layer < sub_layers {
            length += (flags >> 1) * PROFILE_BITS + (flags & 1) * 8;
        }
    }
    skip_bits(bits, length)
}

/// The width and the height within the conformance window.
fn read_size(bits: &mut impl BitRead, chroma_format: u8) -> Result<(u32, u32), BitReaderError> {
    let mut width = bits.read_ue("pic_width_in_luma_samples")?;
    let mut height = bits.read_ue("pic_height_in_luma_samples")?;
    if bits.read_bit("conformance_window_flag")? {
        width = width.saturating_sub(read_crop(bits, matches!(chroma_format, 1 | 2))?);
        height = height.saturating_sub(read_crop(bits, chroma_format == 1)?);
    }
    Ok((width, height))
}

/// The luma samples that are cropped along one axis. The offsets count chroma samples.
fn read_crop(bits: &mut impl BitRead, is_subsampled: bool) -> Result<u32, BitReaderError> {
    let before = bits.read_ue("conf_win_offset")?;
    let after = bits.read_ue("conf_win_offset")?;
    let scale = 1 + u32::from(is_subsampled);
    Ok(before.saturating_add(after).saturating_mul(scale))
}

fn read_bit_depth(bits: &mut impl BitRead) -> Result<u8, BitReaderError> {
    Ok(8 + bits.read_ue("bit_depth_minus8")?.min(8) as u8)
}

/// `sps_max_num_reorder_pics` of the highest sub-layer.
fn read_reorder_depth(bits: &mut impl BitRead, sub_layers: u32) -> Result<u32, BitReaderError> {
    let has_each_layer = bits.read_bit("sps_sub_layer_ordering_info_present_flag")?;
    let layers = if has_each_layer { 1 + sub_layers } else { 1 };
    let mut depth = 0;
    for _ in 0..layers {
        bits.read_ue("sps_max_dec_pic_buffering_minus1")?;
        depth = bits.read_ue("sps_max_num_reorder_pics")?;
        bits.read_ue("sps_max_latency_increase_plus1")?;
    }
    Ok(depth.min(LARGEST_PICTURE_BUFFER))
}

impl HevcParser {
    pub(super) fn read(&mut self, element: &[u8]) -> Result<CodedPicture, &'static str> {
        let mut has_parameters = false;
        let max_length = |first_byte| {
            if nal_type(first_byte) < FIRST_NON_SLICE {
                SLICE_HEADER_BYTES
            } else {
                usize::MAX
            }
        };
        for nal in nal_prefixes(element, max_length) {
            let Some(&[first, second]) = nal.first_chunk() else {
                continue;
            };
            // Only the base layer orders the pictures.
            let is_base_layer = first & 1 == 0 && second >> 3 == 0;
            if !is_base_layer {
                continue;
            }
            let mut bits = payload(nal);
            match nal_type(first) {
                SPS => {
                    if let Some(sps) = HevcSequence::read(nal) {
                        has_parameters = true;
                        if let Some(slot) = self.sequence_sets.get_mut(sps.id) {
                            *slot = Some(sps);
                        }
                    }
                }
                PPS => {
                    // A set that cannot be read shows as an unreadable slice, if one needs it.
                    let _ = self.read_pps(&mut bits);
                }
                slice if slice < FIRST_NON_SLICE => {
                    let is_lowest_layer = second & 7 == 1;
                    let read = self.read_slice(&mut bits, slice, is_lowest_layer, has_parameters);
                    return read.ok().flatten().ok_or("has no readable slice header");
                }
                _ => {}
            }
        }
        // A stand-in has no slice.
        Ok(CodedPicture::unplaced(false))
    }

    fn read_pps(&mut self, bits: &mut impl BitRead) -> Result<(), BitReaderError> {
        let id = bits.read_ue("pps_pic_parameter_set_id")? as usize;
        let sps = bits.read_ue("pps_seq_parameter_set_id")? as usize;
        skip_bits(bits, 1)?;
        let pps = Pps {
            sps,
            has_output_flag: bits.read_bit("output_flag_present_flag")?,
            extra_bits: read_bits(bits, 3)?,
        };
        if let Some(slot) = self.picture_sets.get_mut(id) {
            *slot = Some(pps);
        }
        Ok(())
    }

    fn parameter_sets(&self, pps_id: usize) -> Option<(Pps, HevcSequence)> {
        let pps = (*self.picture_sets.get(pps_id)?)?;
        let sps = (*self.sequence_sets.get(pps.sps)?)?;
        Some((pps, sps))
    }

    /// `None` if it is not a picture's first slice segment, or its parameter sets are unknown.
    fn read_slice(
        &mut self,
        bits: &mut impl BitRead,
        nal_type: u8,
        is_lowest_layer: bool,
        has_parameters: bool,
    ) -> Result<Option<CodedPicture>, BitReaderError> {
        let is_first = bits.read_bit("first_slice_segment_in_pic_flag")?;
        skip_bits(bits, RANDOM_ACCESS.contains(&nal_type).into())?;
        let pps_id = bits.read_ue("slice_pic_parameter_set_id")? as usize;
        let Some((pps, sps)) = self.parameter_sets(pps_id) else {
            return Ok(None);
        };
        if !is_first {
            return Ok(None);
        }
        skip_bits(bits, pps.extra_bits)?;
        let kind = match bits.read_ue("slice_type")? {
            0 => PictureKind::B,
            1 => PictureKind::P,
            _ => PictureKind::I,
        };
        skip_bits(
            bits,
            u32::from(pps.has_output_flag) + 2 * u32::from(sps.has_colour_planes),
        )?;

        let is_idr = IDR.contains(&nal_type);
        let restarts = is_idr || BROKEN_LINK.contains(&nal_type);
        let low = if is_idr {
            0
        } else {
            read_bits(bits, sps.count_bits)?.into()
        };
        let wrap = 1i64 << sps.count_bits;
        // The nearest count that has these low bits.
        let step = (low - self.previous_count + wrap / 2 - 1).rem_euclid(wrap) - wrap / 2 + 1;
        let count = if restarts {
            low
        } else {
            self.previous_count + step
        };
        let is_reference = nal_type > LAST_SUB_LAYER_TYPE || nal_type % 2 == 1;
        if is_lowest_layer && is_reference && !LEADING.contains(&nal_type) {
            self.previous_count = count;
        }
        let access = if is_idr {
            Access::Closed
        } else if RANDOM_ACCESS.contains(&nal_type) {
            Access::Open
        } else {
            Access::None
        };
        let picture = Picture {
            kind,
            access,
            has_parameters,
            is_idr,
            ..Picture::default()
        };
        let order = PictureOrder {
            count,
            restarts,
            depth: sps.reorder_depth as usize,
            consecutive: false,
        };
        Ok(Some(CodedPicture::new(picture, Some(order))))
    }
}
