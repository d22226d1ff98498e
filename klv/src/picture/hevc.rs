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
        HevcParser { sequence_sets: [None; 16], picture_sets: [None; 64], previous_count: 0 }
    }
}

fn kind(first_byte: u8) -> u8 {
    first_byte >> 1 & 0x3f
}

fn skip(bits: &mut impl BitRead, count: u32) -> Result<(), BitReaderError> {
    (0..count).try_for_each(|_| bits.read_bit("").map(drop))
}

fn number(bits: &mut impl BitRead, count: u32) -> Result<u32, BitReaderError> {
    (0..count).try_fold(0, |sum, _| Ok(sum << 1 | u32::from(bits.read_bit("")?)))
}

fn payload(nal: &[u8]) -> impl BitRead {
    BitReader::new(ByteReader::skipping_bytes(nal, NonZeroUsize::MIN.saturating_add(1)))
}

impl HevcSequence {
    /// `None` unless `nal` is a well-formed sequence parameter set.
    pub fn read(nal: &[u8]) -> Option<HevcSequence> {
        (kind(*nal.first()?) == SPS).then(|| HevcSequence::from_bits(&mut payload(nal)).ok())?
    }

    fn from_bits(bits: &mut impl BitRead) -> Result<HevcSequence, BitReaderError> {
        skip(bits, 4)?;
        let (sub_layers, is_nested) = (number(bits, 3)?, bits.read_bit("sps_temporal_id_nesting_flag")?);
        let mut profile_and_level = [0; 12];
        for byte in &mut profile_and_level {
            *byte = number(bits, 8)? as u8;
        }
        let present: Vec<u32> =
            (0..if sub_layers > 0 { 8 } else { 0 }).map(|_| number(bits, 2)).collect::<Result<_, _>>()?;
        skip(
            bits,
            present.iter().take(sub_layers as usize).map(|flags| (flags >> 1) * PROFILE_BITS + (flags & 1) * 8).sum(),
        )?;
        let id = bits.read_ue("sps_seq_parameter_set_id")? as usize;
        let chroma_format = bits.read_ue("chroma_format_idc")?.min(3) as u8;
        let has_colour_planes = chroma_format == 3 && bits.read_bit("separate_colour_plane_flag")?;
        let mut size = (bits.read_ue("pic_width_in_luma_samples")?, bits.read_ue("pic_height_in_luma_samples")?);
        if bits.read_bit("conformance_window_flag")? {
            // The offsets count chroma samples.
            for (side, is_halved) in [(&mut size.0, matches!(chroma_format, 1 | 2)), (&mut size.1, chroma_format == 1)]
            {
                let offsets = bits.read_ue("conf_win_offset")?.saturating_add(bits.read_ue("conf_win_offset")?);
                *side = side.saturating_sub(offsets.saturating_mul(1 + u32::from(is_halved)));
            }
        }
        let mut depth = || bits.read_ue("bit_depth_minus8").map(|more| 8 + more.min(8) as u8);
        let bit_depths = (depth()?, depth()?);
        let count_bits = bits.read_ue("log2_max_pic_order_cnt_lsb_minus4")?.min(12) + 4;
        let mut reorder_depth = 0;
        for _ in 0..=if bits.read_bit("sps_sub_layer_ordering_info_present_flag")? { sub_layers } else { 0 } {
            bits.read_ue("sps_max_dec_pic_buffering_minus1")?;
            reorder_depth = bits.read_ue("sps_max_num_reorder_pics")?.min(LARGEST_PICTURE_BUFFER);
            bits.read_ue("sps_max_latency_increase_plus1")?;
        }
        let layers = 1 + sub_layers as u8;
        Ok(HevcSequence {
            profile_and_level,
            layers,
            is_nested,
            chroma_format,
            size,
            bit_depths,
            reorder_depth,
            id,
            has_colour_planes,
            count_bits,
        })
    }
}

impl HevcParser {
    pub(super) fn read(&mut self, element: &[u8]) -> Result<CodedPicture, &'static str> {
        let mut has_parameters = false;
        for nal in
            nal_prefixes(element, |first| if kind(first) < FIRST_NON_SLICE { SLICE_HEADER_BYTES } else { usize::MAX })
        {
            // Only the base layer orders the pictures.
            let Some(&[first, second]) = nal.first_chunk().filter(|[first, second]| first & 1 == 0 && second >> 3 == 0)
            else {
                continue;
            };
            let mut bits = payload(nal);
            match kind(first) {
                SPS => {
                    if let Some(sps) = HevcSequence::read(nal) {
                        has_parameters = true;
                        self.sequence_sets.get_mut(sps.id).into_iter().for_each(|slot| *slot = Some(sps));
                    }
                }
                PPS => drop(self.read_pps(&mut bits)),
                slice if slice < FIRST_NON_SLICE => {
                    let read = self.read_slice(&mut bits, slice, second & 7 == 1, has_parameters);
                    return read.ok().flatten().ok_or("has no readable slice header");
                }
                _ => {}
            }
        }
        // A stand-in has no slice.
        Ok(CodedPicture::unplaced(false))
    }

    fn read_pps(&mut self, bits: &mut impl BitRead) -> Result<(), BitReaderError> {
        let (id, sps) = (bits.read_ue("pps_pic_parameter_set_id")?, bits.read_ue("pps_seq_parameter_set_id")? as usize);
        skip(bits, 1)?;
        let pps =
            Pps { sps, has_output_flag: bits.read_bit("output_flag_present_flag")?, extra_bits: number(bits, 3)? };
        self.picture_sets.get_mut(id as usize).into_iter().for_each(|slot| *slot = Some(pps));
        Ok(())
    }

    /// `None` if it is not a picture's first slice segment, or its parameter sets are unknown.
    fn read_slice(
        &mut self,
        bits: &mut impl BitRead,
        nal_kind: u8,
        is_lowest_layer: bool,
        has_parameters: bool,
    ) -> Result<Option<CodedPicture>, BitReaderError> {
        let is_first = bits.read_bit("first_slice_segment_in_pic_flag")?;
        skip(bits, RANDOM_ACCESS.contains(&nal_kind).into())?;
        let pps = self.picture_sets.get(bits.read_ue("slice_pic_parameter_set_id")? as usize).copied().flatten();
        let Some((pps, sps)) =
            pps.and_then(|pps| Some((pps, (*self.sequence_sets.get(pps.sps)?)?))).filter(|_| is_first)
        else {
            return Ok(None);
        };
        skip(bits, pps.extra_bits)?;
        let kind = [PictureKind::B, PictureKind::P, PictureKind::I][bits.read_ue("slice_type")?.min(2) as usize];
        skip(bits, u32::from(pps.has_output_flag) + 2 * u32::from(sps.has_colour_planes))?;

        let is_idr = IDR.contains(&nal_kind);
        let restarts = is_idr || BROKEN_LINK.contains(&nal_kind);
        let (low, wrap) = (if is_idr { 0 } else { number(bits, sps.count_bits)?.into() }, 1i64 << sps.count_bits);
        // The nearest count that has these low bits.
        let step = (low - self.previous_count + wrap / 2 - 1).rem_euclid(wrap) - wrap / 2 + 1;
        let count = if restarts { low } else { self.previous_count + step };
        if is_lowest_layer && !LEADING.contains(&nal_kind) && (nal_kind > LAST_SUB_LAYER_TYPE || nal_kind % 2 == 1) {
            self.previous_count = count;
        }
        let access = match RANDOM_ACCESS.contains(&nal_kind) {
            true if is_idr => Access::Closed,
            true => Access::Open,
            false => Access::None,
        };
        let picture = Picture { kind, access, has_parameters, is_idr, ..Picture::default() };
        Ok(Some(CodedPicture::new(
            picture,
            Some(PictureOrder { count, restarts, depth: sps.reorder_depth as usize, consecutive: false }),
        )))
    }
}
