//! Reads the headers of H.264 pictures (ITU-T H.264, 7.3 and annexes D and E).

use h264_reader::nal::sps::{FrameMbsFlags, PicOrderCntType, SeqParameterSet, VuiParameters};
use h264_reader::nal::{Nal, RefNal};
use mxf_klv::{PictureFormat, PictureProfile, Rate, Scan};

use super::bits::{Bits, payload, payload_start};
use super::clock::{Clock, ClockLayout};
use super::format::{self, Sequence};
use super::frame::PictureTimecode;
use super::headers::{Field, HeaderReader, PictureHeaders, interlaced};
use super::parameter_sets::ParameterSets;
use super::sei;
use super::syntax::{AccessUnit, Syntax};

const HEADER_BYTES: usize = 1;
const SLICE: u8 = 1;
const PARTITION_A: u8 = 2;
const IDR_SLICE: u8 = 5;
const SEI: u8 = 6;
const SPS: u8 = 7;
const PPS: u8 = 8;
const PIC_TIMING: usize = 1;
const RECOVERY_POINT: usize = 6;
/// How many timestamps each `pic_struct` has (table D-1).
const CLOCK_COUNTS: [u32; 9] = [1, 1, 1, 2, 2, 3, 3, 2, 3];
/// Without HRD parameters (E.2.2).
const DEFAULT_OFFSET_BITS: u32 = 24;
/// Up to the Extended profile, this constraint flag is a part of the level.
const LEVEL_1B: u8 = 0x10;

#[derive(Default)]
pub(super) struct H264Headers {
    sequence_sets: ParameterSets<Sps>,
    picture_sets: ParameterSets<Pps>,
    active_id: Option<u32>,
    clock: Clock,
}

struct Sps {
    fields: SeqParameterSet,
    sequence: Sequence,
}

struct Pps {
    sps_id: u32,
    has_bottom_order: bool,
}

struct Slice {
    sps_id: u32,
    is_intra: bool,
    field: Option<Field>,
    scan: Scan,
}

impl HeaderReader for H264Headers {
    fn syntax(&self) -> Syntax {
        Syntax::H264
    }

    fn read(&mut self, picture: &AccessUnit, is_damaged: bool) -> PictureHeaders {
        let mut headers = PictureHeaders::default();
        let mut has_sps = false;
        let mut has_pps = false;
        let mut first_slice = None;
        for (_, nal) in picture.contents() {
            let stored = match nal_type(nal) {
                SPS => {
                    has_sps = true;
                    self.sequence_sets.put(nal, is_damaged, read_sps)
                }
                PPS => {
                    has_pps = true;
                    self.picture_sets.put(nal, is_damaged, read_pps)
                }
                SLICE | PARTITION_A | IDR_SLICE => {
                    first_slice.get_or_insert(nal);
                    continue;
                }
                _ => continue,
            };
            headers.fault = headers.fault.or(stored.err());
        }
        headers.has_sets = has_sps && has_pps;
        if let Some(nal) = first_slice
            && let Some(slice) = self.read_slice(nal)
        {
            self.active_id = Some(slice.sps_id);
            headers.is_key = nal_type(nal) == IDR_SLICE;
            headers.field = slice.field;
            headers.scan = slice.scan;
            self.read_sei(picture, &slice, &mut headers);
        }
        headers
    }

    fn sequence(&self) -> Option<&Sequence> {
        Some(&self.sequence_sets.get(self.active_id?)?.sequence)
    }

    fn parameter_sets(&self) -> Vec<u8> {
        let mut sets = Vec::new();
        self.sequence_sets.write(&mut sets);
        self.picture_sets.write(&mut sets);
        sets
    }

    fn note_loss(&mut self) {
        self.clock.forget();
    }
}

impl H264Headers {
    /// 7.3.3, as far as the order count.
    fn read_slice(&self, nal: &[u8]) -> Option<Slice> {
        let payload = payload_start(nal, HEADER_BYTES)?;
        let mut bits = Bits::new(&payload);
        bits.skip_golombs(1)?;
        let is_intra = matches!(bits.golomb()? % 5, 2 | 4);
        let pps = self.picture_sets.get(bits.golomb()?)?;
        let sps = &self.sequence_sets.get(pps.sps_id)?.fields;
        let mut slice = Slice {
            sps_id: pps.sps_id,
            is_intra,
            field: None,
            scan: Scan::Unknown,
        };
        if matches!(sps.frame_mbs_flags, FrameMbsFlags::Frames) {
            return Some(slice);
        }
        if sps.chroma_info.separate_colour_plane_flag {
            bits.skip(2)?;
        }
        let frame_number = bits.number(sps.log2_max_frame_num().into())?;
        let is_idr = nal_type(nal) == IDR_SLICE;
        let is_field = bits.flag()?;
        if is_field {
            let is_bottom = bits.flag()?;
            slice.scan = interlaced(is_bottom);
            slice.field = Some(Field {
                is_bottom,
                frame_number,
                is_reference: nal[0] & 0x60 != 0,
                is_always_first: is_idr,
            });
        } else if pps.has_bottom_order
            && let PicOrderCntType::TypeZero {
                log2_max_pic_order_cnt_lsb_minus4: extra_bits,
            } = sps.pic_order_cnt
        {
            bits.skip_golombs(is_idr.into())?;
            bits.skip(4 + u32::from(extra_bits))?;
            slice.scan = interlaced(bits.signed_golomb()? < 0);
        }
        Some(slice)
    }

    /// It takes the slice to tell which sequence parameter set lays out the timing.
    fn read_sei(&mut self, picture: &AccessUnit, slice: &Slice, headers: &mut PictureHeaders) {
        let units = picture.contents().filter(|(_, nal)| nal_type(nal) == SEI);
        for payload in units.filter_map(|(_, nal)| payload(nal, HEADER_BYTES)) {
            for (kind, message) in sei::messages(&payload) {
                match kind {
                    RECOVERY_POINT => headers.is_key |= slice.is_intra,
                    PIC_TIMING => {
                        self.read_timing(message, slice.sps_id, headers);
                    }
                    _ => {}
                }
            }
        }
    }

    /// D.1.3.
    fn read_timing(
        &mut self,
        message: &[u8],
        sps_id: u32,
        headers: &mut PictureHeaders,
    ) -> Option<()> {
        let sps = &self.sequence_sets.get(sps_id)?.fields;
        let vui = sps.vui_parameters.as_ref()?;
        if !vui.pic_struct_present_flag {
            return None;
        }
        let mut bits = Bits::new(message);
        let mut offset_bits = DEFAULT_OFFSET_BITS;
        if let Some(hrd) = vui
            .nal_hrd_parameters
            .as_ref()
            .or(vui.vcl_hrd_parameters.as_ref())
        {
            bits.skip(1 + u32::from(hrd.cpb_removal_delay_length_minus1))?;
            bits.skip(1 + u32::from(hrd.dpb_output_delay_length_minus1))?;
            offset_bits = hrd.time_offset_length.into();
        }
        let structure = bits.number(4)?;
        let mixes_fields = matches!(
            sps.frame_mbs_flags,
            FrameMbsFlags::Fields {
                mb_adaptive_frame_field_flag: true
            }
        );
        match structure {
            0 | 7 | 8 if !mixes_fields && headers.field.is_none() => {
                headers.scan = Scan::Progressive
            }
            3 | 5 => headers.scan = Scan::Interlaced,
            4 | 6 => headers.scan = Scan::BottomFieldFirst,
            _ => {}
        }
        let count = *CLOCK_COUNTS.get(structure as usize)?;
        let label = self
            .clock
            .read(&mut bits, count, ClockLayout::H264 { offset_bits })?;
        headers.timecode = Some(PictureTimecode::Sei(label));
        Some(())
    }
}

/// A unit with its forbidden bit set is of no type.
fn nal_type(nal: &[u8]) -> u8 {
    nal.first().map_or(0, |header| header & 0x9f)
}

fn read_pps(nal: &[u8]) -> Option<(u32, Pps)> {
    let payload = payload_start(nal, HEADER_BYTES)?;
    let mut bits = Bits::new(&payload);
    let id = bits.golomb_to(255)?;
    let sps_id = bits.golomb_to(31)?;
    bits.skip(1)?;
    let pps = Pps {
        sps_id,
        has_bottom_order: bits.flag()?,
    };
    Some((id, pps))
}

fn read_sps(nal: &[u8]) -> Option<(u32, Sps)> {
    let fields = SeqParameterSet::from_bits(RefNal::new(nal, &[], true).rbsp_bits()).ok()?;
    let mut format = coded_format(&fields)?;
    let mut rate = None;
    if let Some(vui) = &fields.vui_parameters {
        apply_vui(&mut format, vui);
        rate = frame_rate(vui);
    }
    let id = fields.id().id().into();
    let sequence = Sequence { format, rate };
    Some((id, Sps { fields, sequence }))
}

fn profile(sps: &SeqParameterSet) -> PictureProfile {
    let profile = u8::from(sps.profile_idc);
    let mut constraints = u8::from(sps.constraint_flags);
    if matches!(profile, 66 | 77 | 88) {
        constraints &= !LEVEL_1B;
    }
    let vui = sps.vui_parameters.as_ref();
    let reorder_depth = match vui.and_then(|vui| vui.bitstream_restrictions.as_ref()) {
        Some(restrictions) => restrictions.max_num_reorder_frames.try_into().ok(),
        None if matches!(sps.pic_order_cnt, PicOrderCntType::TypeTwo) => Some(0),
        None => None,
    };
    PictureProfile::H264 {
        profile,
        constraints,
        reorder_depth,
    }
}

/// 7.4.2.1.1.
fn coded_format(sps: &SeqParameterSet) -> Option<PictureFormat> {
    let has_fields = !matches!(sps.frame_mbs_flags, FrameMbsFlags::Frames);
    let fields = if has_fields { 2 } else { 1 };
    let pixels = |blocks_minus_1: u32, block| blocks_minus_1.checked_add(1)?.checked_mul(block);
    let width = pixels(sps.pic_width_in_mbs_minus1, 16)?;
    let height = pixels(sps.pic_height_in_map_units_minus1, 16 * fields)?;
    let offsets = sps.frame_cropping.as_ref().map_or([0; 4], |crop| {
        [
            crop.left_offset,
            crop.right_offset,
            crop.top_offset,
            crop.bottom_offset,
        ]
    });
    let chroma_format = sps.chroma_info.chroma_format.to_u32();
    let crop = format::luma_offsets(offsets, chroma_format, fields);
    let mut format = format::cropped(profile(sps), (width, height), crop)?;
    format.depth = 8 + sps.chroma_info.bit_depth_luma_minus8;
    format.subsampling = format::subsampling(chroma_format);
    if has_fields {
        format.scan = Scan::Unknown;
    }
    Some(format)
}

fn apply_vui(format: &mut PictureFormat, vui: &VuiParameters) {
    if let Some(aspect) = vui.aspect_ratio_info.as_ref().and_then(|info| info.get()) {
        format::set_pixel_aspect(format, aspect);
    }
    if let Some(location) = &vui.chroma_loc_info {
        format.chroma_location = location.chroma_sample_loc_type_top_field.min(255) as u8;
    }
    let Some(signal) = &vui.video_signal_type else {
        return;
    };
    format.is_full_range = signal.video_full_range_flag;
    if let Some(codes) = &signal.colour_description {
        format.colour = format::colour([
            codes.colour_primaries,
            codes.transfer_characteristics,
            codes.matrix_coefficients,
        ]);
    }
}

/// A frame takes two ticks.
fn frame_rate(vui: &VuiParameters) -> Option<Rate> {
    let timing = vui.timing_info.as_ref()?;
    if timing.time_scale.is_multiple_of(2) {
        Rate::new(timing.time_scale / 2, timing.num_units_in_tick)
    } else {
        Rate::new(timing.time_scale, timing.num_units_in_tick.checked_mul(2)?)
    }
}
