//! Reads HEVC's parameter sets (ITU-T H.265, 7.3.2 and E.2.1).

use mxf_klv::{HevcSequence, PictureFormat, PictureProfile, Rate};

use super::bits::{Bits, payload, payload_start};
use super::format::{self, Sequence};

pub(super) const HEADER_BYTES: usize = 2;
const PROFILE_BITS: u32 = 88;
const LEVEL_BITS: u32 = 8;
const RANGE_EXTENSIONS: u8 = 4;
/// In the seventh byte of the profile.
const INTRA_CONSTRAINT: u8 = 0x20;
const EXTENDED_ASPECT: u8 = 255;
/// By `aspect_ratio_idc` (table E.1).
#[rustfmt::skip]
const PIXEL_ASPECTS: [(u16, u16); 17] = [
    (1, 1), (1, 1), (12, 11), (10, 11), (16, 11), (40, 33), (24, 11), (20, 11), (32, 11),
    (80, 33), (18, 11), (15, 11), (64, 33), (160, 99), (4, 3), (3, 2), (2, 1),
];

pub(super) struct Vps {
    pub rate: Option<Rate>,
}

pub(super) struct Sps {
    pub vps_id: u32,
    pub sequence: Sequence,
}

pub(super) fn read_vps(nal: &[u8]) -> Option<(u32, Vps)> {
    let payload = payload(nal, HEADER_BYTES)?;
    let mut bits = Bits::new(&payload);
    let id = bits.number(4)?;
    let rate = read_vps_rate(&mut bits);
    Some((id, Vps { rate }))
}

fn read_vps_rate(bits: &mut Bits) -> Option<Rate> {
    bits.skip(8)?;
    let sub_layers = bits.number(3)?;
    bits.skip(17)?;
    skip_profiles(bits, sub_layers)?;
    skip_buffering(bits, sub_layers)?;
    let layers = bits.number(6)? + 1;
    let layer_sets = bits.golomb_to(1023)?;
    bits.skip(layer_sets * layers)?;
    read_timing(bits)
}

/// Gives its id, and that of its sequence parameter set.
pub(super) fn read_pps(nal: &[u8]) -> Option<(u32, u32)> {
    let payload = payload_start(nal, HEADER_BYTES)?;
    let mut bits = Bits::new(&payload);
    Some((bits.golomb_to(63)?, bits.golomb_to(15)?))
}

pub(super) fn read_sps(nal: &[u8]) -> Option<(u32, Sps)> {
    let summary = HevcSequence::read(nal)?;
    let payload = payload(nal, HEADER_BYTES)?;
    let mut bits = Bits::new(&payload);
    let vps_id = bits.number(4)?;
    let sub_layers = bits.number(3)?;
    bits.skip(1)?;
    skip_profiles(&mut bits, sub_layers)?;
    let id = bits.golomb_to(15)?;
    let mut format = read_coded_format(&mut bits, &summary)?;
    // The pictures can be stored even if the rest is cut short.
    let mut rate = None;
    if skip_coding_tools(&mut bits, sub_layers).is_some() && bits.flag() == Some(true) {
        rate = read_vui(&mut bits, &mut format);
    }
    let sequence = Sequence { format, rate };
    Some((id, Sps { vps_id, sequence }))
}

/// From the chroma format to the bit depths.
fn read_coded_format(bits: &mut Bits, summary: &HevcSequence) -> Option<PictureFormat> {
    let chroma_format = bits.golomb_to(3)?;
    if chroma_format == 3 {
        bits.skip(1)?;
    }
    let size = (bits.golomb()?, bits.golomb()?);
    let mut window = [0; 4];
    if bits.flag()? {
        for offset in &mut window {
            *offset = bits.golomb()?;
        }
    }
    bits.skip_golombs(2)?;
    let number = summary.profile_and_level[0] & 0x1f;
    let profile = PictureProfile::Hevc {
        profile: number,
        is_intra: number >= RANGE_EXTENSIONS
            && summary.profile_and_level[6] & INTRA_CONSTRAINT != 0,
        reorder_depth: summary.reorder_depth as u8,
    };
    let crop = format::luma_offsets(window, chroma_format, 1);
    let mut format = format::cropped(profile, size, crop)?;
    format.depth = summary.bit_depths.0;
    format.subsampling = format::subsampling(chroma_format);
    Some(format)
}

/// `profile_tier_level` (7.3.3).
fn skip_profiles(bits: &mut Bits, sub_layers: u32) -> Option<()> {
    bits.skip(PROFILE_BITS + LEVEL_BITS)?;
    if sub_layers == 0 {
        return Some(());
    }
    let mut length = 2 * (8 - sub_layers);
    for _ in 0..sub_layers {
        length += PROFILE_BITS * bits.number(1)?;
        length += LEVEL_BITS * bits.number(1)?;
    }
    bits.skip(length)
}

fn skip_buffering(bits: &mut Bits, sub_layers: u32) -> Option<()> {
    let layers = if bits.flag()? { sub_layers + 1 } else { 1 };
    bits.skip_golombs(3 * layers)
}

/// From the size of the order count up to the VUI.
fn skip_coding_tools(bits: &mut Bits, sub_layers: u32) -> Option<()> {
    let order_bits = 4 + bits.golomb_to(12)?;
    skip_buffering(bits, sub_layers)?;
    // The sizes of blocks, and the depths of their trees.
    bits.skip_golombs(6)?;
    let has_scaling_lists = bits.flag()? && bits.flag()?;
    if has_scaling_lists {
        skip_scaling_lists(bits)?;
    }
    bits.skip(2)?;
    let has_pcm = bits.flag()?;
    if has_pcm {
        bits.skip(8)?;
        bits.skip_golombs(2)?;
        bits.skip(1)?;
    }
    skip_reference_sets(bits)?;
    let has_long_term_pictures = bits.flag()?;
    if has_long_term_pictures {
        let count = bits.golomb_to(32)?;
        bits.skip(count * (order_bits + 1))?;
    }
    bits.skip(2)
}

/// 7.3.4.
fn skip_scaling_lists(bits: &mut Bits) -> Option<()> {
    // The lists for each size of block, and their numbers. The larger two sizes have a DC value.
    for (lists, numbers) in [(6, 16), (6, 64), (6, 65), (2, 65)] {
        for _ in 0..lists {
            let is_explicit = bits.flag()?;
            bits.skip_golombs(if is_explicit { numbers } else { 1 })?;
        }
    }
    Some(())
}

/// 7.3.7.
fn skip_reference_sets(bits: &mut Bits) -> Option<()> {
    let mut pictures = 0;
    for index in 0..bits.golomb_to(64)? {
        let is_predicted = index > 0 && bits.flag()?;
        if is_predicted {
            bits.skip(1)?;
            bits.skip_golombs(1)?;
            for _ in 0..=std::mem::take(&mut pictures) {
                let is_kept = bits.flag()? || bits.flag()?;
                pictures += u32::from(is_kept);
            }
            continue;
        }
        pictures = bits.golomb_to(16)? + bits.golomb_to(16)?;
        for _ in 0..pictures {
            bits.skip_golombs(1)?;
            bits.skip(1)?;
        }
    }
    Some(())
}

/// Completes `format`, and gives the pictures a second if they are stated.
fn read_vui(bits: &mut Bits, format: &mut PictureFormat) -> Option<Rate> {
    if bits.flag()? {
        let aspect = match bits.byte()? {
            EXTENDED_ASPECT => (bits.number(16)? as u16, bits.number(16)? as u16),
            index => *PIXEL_ASPECTS.get(usize::from(index)).unwrap_or(&(1, 1)),
        };
        format::set_pixel_aspect(format, aspect);
    }
    let has_overscan = bits.flag()?;
    bits.skip(has_overscan.into())?;
    let has_signal_type = bits.flag()?;
    if has_signal_type {
        bits.skip(3)?;
        format.is_full_range = bits.flag()?;
        if bits.flag()? {
            format.colour = format::colour([bits.byte()?, bits.byte()?, bits.byte()?]);
        }
    }
    let has_chroma_location = bits.flag()?;
    if has_chroma_location {
        format.chroma_location = bits.golomb_to(5)? as u8;
        bits.skip_golombs(1)?;
    }
    bits.skip(1)?;
    let is_field_sequence = bits.flag()?;
    // A field fills the whole screen, but encoders may state the pixel aspect of the frame.
    let (across, down) = format.aspect;
    if is_field_sequence && across > 2 * down {
        format.aspect = (across, 2 * down);
    }
    bits.skip(1)?;
    let has_display_window = bits.flag()?;
    if has_display_window {
        bits.skip_golombs(4)?;
    }
    read_timing(bits)
}

fn read_timing(bits: &mut Bits) -> Option<Rate> {
    if !bits.flag()? {
        return None;
    }
    let units_in_tick = bits.number(32)?;
    Rate::new(bits.number(32)?, units_in_tick)
}
