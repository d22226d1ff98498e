//! H.264 as MP4 wants it: parameter sets in the header, and lengths before NAL units (ISO/IEC 14496-15).

use bytes::Bytes;
use h264_reader::nal::sps::SeqParameterSet;
use h264_reader::nal::{Nal, RefNal};
use mxf_klv::nal_units;

const SPS: u8 = 7;
const PPS: u8 = 8;
const DELIMITER: u8 = 9;
const FILLER: u8 = 12;
const UNSPECIFIED_COLOUR: [u8; 3] = [2; 3];
const CHROMA_420: u8 = 1;
const DEEPEST_REORDERING: u32 = 16;

/// What a key frame's parameter sets say.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Parameters {
    pub sequence_sets: Vec<Vec<u8>>,
    pub picture_sets: Vec<Vec<u8>>,
    pub profile_and_level: [u8; 3],
    pub width: u16,
    pub height: u16,
    pub chroma_format: u8,
    /// Luma and chroma.
    pub bit_depths: (u8, u8),
    /// Primaries, transfer and matrix (ITU-T H.273).
    pub colour: [u8; 3],
    pub full_range: bool,
    pub pixel_aspect: (u16, u16),
    /// The most frames that a picture is shown ahead of where it is stored, if the stream says.
    pub reorder_depth: Option<u32>,
}

fn kind(nal: &[u8]) -> u8 {
    nal[0] & 0x1f
}

impl Parameters {
    /// `None` unless `element` carries both kinds of set.
    pub(crate) fn read(element: &[u8]) -> Option<Parameters> {
        let before_slices: Vec<_> = nal_units(element).take_while(|nal| !(1..=5).contains(&kind(nal))).collect();
        let sets =
            |wanted| before_slices.iter().filter(|nal| kind(nal) == wanted).map(|nal| nal.to_vec()).collect::<Vec<_>>();
        let (sequence_sets, picture_sets) = (sets(SPS), sets(PPS));
        let first = sequence_sets.first().filter(|_| !picture_sets.is_empty())?;
        let sps = SeqParameterSet::from_bits(RefNal::new(first, &[], true).rbsp_bits()).ok()?;
        let (width, height) = sps.pixel_dimensions().ok()?;
        let vui = sps.vui_parameters.as_ref();
        let signal = vui.and_then(|vui| vui.video_signal_type.as_ref());
        let colour = signal.and_then(|signal| signal.colour_description.as_ref());
        let aspect = vui.and_then(|vui| vui.aspect_ratio_info.as_ref()?.get());
        Some(Parameters {
            profile_and_level: *first.get(1..)?.first_chunk()?,
            width: width.try_into().ok()?,
            height: height.try_into().ok()?,
            chroma_format: sps.chroma_info.chroma_format.to_u32() as u8,
            bit_depths: (sps.chroma_info.bit_depth_luma_minus8 + 8, sps.chroma_info.bit_depth_chroma_minus8 + 8),
            colour: colour.map_or(UNSPECIFIED_COLOUR, |c| {
                [c.colour_primaries, c.transfer_characteristics, c.matrix_coefficients]
            }),
            full_range: signal.is_some_and(|signal| signal.video_full_range_flag),
            pixel_aspect: aspect.filter(|&(across, down)| across > 0 && down > 0).unwrap_or((1, 1)),
            reorder_depth: vui.and_then(|vui| {
                Some(vui.bitstream_restrictions.as_ref()?.max_num_reorder_frames.min(DEEPEST_REORDERING))
            }),
            sequence_sets,
            picture_sets,
        })
    }

    pub(crate) fn codec(&self) -> String {
        let [profile, compatibility, level] = self.profile_and_level;
        format!("avc1.{profile:02x}{compatibility:02x}{level:02x}")
    }

    pub(crate) fn plays_in_browsers(&self) -> bool {
        self.chroma_format == CHROMA_420 && self.bit_depths == (8, 8)
    }

    /// The parts of the sample for `element`. A parameter set stays only if the header lacks it.
    pub(crate) fn sample(&self, element: &Bytes) -> Vec<Bytes> {
        let needed = nal_units(element).filter(|nal| match kind(nal) {
            SPS => !self.sequence_sets.iter().any(|set| set == nal),
            PPS => !self.picture_sets.iter().any(|set| set == nal),
            other => other != DELIMITER && other != FILLER,
        });
        needed
            .flat_map(|nal| [Bytes::copy_from_slice(&(nal.len() as u32).to_be_bytes()), element.slice_ref(nal)])
            .collect()
    }
}
