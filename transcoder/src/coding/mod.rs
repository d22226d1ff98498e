//! H.264 and HEVC as MP4 wants them: parameter sets in the header, and lengths before NAL units (ISO/IEC 14496-15).

mod avc;
mod bits;
mod black;
mod described;
mod hevc;

use bytes::Bytes;
use mxf_klv::{Codec, HevcSequence, nal_units};

use crate::look::Signal;
pub(crate) use black::Black;
pub(crate) use described::{Described, with_signal};

const CHROMA_420: u8 = 1;
/// More parameter sets than these, or longer ones, do not fit a header.
const MOST_SETS: usize = 30;
const START_CODE: [u8; 4] = [0, 0, 0, 1];

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Family {
    Avc,
    Hevc(HevcSequence),
}

/// What a NAL unit is to us.
#[derive(PartialEq, Eq)]
enum Role {
    Slice,
    /// An SPS, or HEVC's VPS.
    SequenceSet,
    PictureSet,
    /// A delimiter or filler data.
    Needless,
    Other,
}

fn role(is_hevc: bool, nal: &[u8]) -> Role {
    match (
        is_hevc,
        if is_hevc {
            nal[0] >> 1 & 0x3f
        } else {
            nal[0] & 0x1f
        },
    ) {
        (false, 1..=5) | (true, 0..=31) => Role::Slice,
        (false, 7) | (true, 32 | 33) => Role::SequenceSet,
        (false, 8) | (true, 34) => Role::PictureSet,
        (false, 9 | 12) | (true, 35 | 38) => Role::Needless,
        _ => Role::Other,
    }
}

/// What a key frame's parameter sets say.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Parameters {
    pub family: Family,
    pub sequence_sets: Vec<Vec<u8>>,
    pub picture_sets: Vec<Vec<u8>>,
    pub profile_and_level: Vec<u8>,
    pub width: u16,
    pub height: u16,
    pub chroma_format: u8,
    /// Luma and chroma.
    pub bit_depths: (u8, u8),
    pub signal: Signal,
    pub pixel_aspect: Option<(u16, u16)>,
    /// The most frames that a picture is shown ahead of where it is stored, if the stream says.
    pub reorder_depth: Option<u32>,
}

impl Parameters {
    /// `None` unless `element` carries both kinds of set.
    pub(crate) fn read(codec: Codec, element: &[u8]) -> Option<Parameters> {
        let is_hevc = codec == Codec::Hevc;
        let before_slices: Vec<_> = nal_units(element)
            .take_while(|nal| role(is_hevc, nal) != Role::Slice)
            .collect();
        let [sequence_sets, picture_sets] = [Role::SequenceSet, Role::PictureSet].map(|wanted| {
            let sets = before_slices
                .iter()
                .filter(|nal| role(is_hevc, nal) == wanted && nal.len() <= u16::MAX.into());
            sets.take(MOST_SETS)
                .map(|nal| nal.to_vec())
                .collect::<Vec<_>>()
        });
        Parameters::from_sets(is_hevc, sequence_sets, picture_sets)
    }

    fn from_sets(
        is_hevc: bool,
        sequence_sets: Vec<Vec<u8>>,
        picture_sets: Vec<Vec<u8>>,
    ) -> Option<Parameters> {
        let read = if is_hevc {
            sequence_sets.iter().find_map(|set| hevc::read(set))
        } else {
            avc::read(sequence_sets.first()?)
        };
        read.filter(|_| !picture_sets.is_empty())
            .map(|read| Parameters {
                sequence_sets,
                picture_sets,
                ..read
            })
    }

    pub(crate) fn plays_in_browsers(&self) -> bool {
        self.family == Family::Avc && self.chroma_format == CHROMA_420 && self.bit_depths == (8, 8)
    }

    /// Whether a header made for these is true of pictures with `other` in their samples.
    pub(crate) fn describes(&self, other: &Parameters) -> bool {
        let facts = |own: &Parameters| {
            (
                own.width,
                own.height,
                own.signal,
                own.pixel_aspect,
                own.reorder_depth,
            )
        };
        self.profile_and_level == other.profile_and_level && facts(self) == facts(other)
    }

    pub(crate) fn sets(&self) -> impl Iterator<Item = &[u8]> {
        self.sequence_sets
            .iter()
            .chain(&self.picture_sets)
            .map(Vec::as_slice)
    }

    /// The NAL units of `element` that a sample needs, and whether a parameter set among them is not one of ours.
    pub(crate) fn units_of(&self, element: &Bytes, keeps_sets: bool) -> (Vec<Bytes>, bool) {
        let mut is_stranger = false;
        let needed = nal_units(element).filter(|nal| match role(self.family != Family::Avc, nal) {
            Role::SequenceSet | Role::PictureSet => {
                is_stranger |= !self.sets().any(|set| set == *nal);
                keeps_sets || is_stranger
            }
            other => other != Role::Needless,
        });
        (
            needed.map(|nal| element.slice_ref(nal)).collect(),
            is_stranger,
        )
    }
}

/// The parts of a sample.
pub(crate) fn with_lengths(units: impl IntoIterator<Item = Bytes>) -> Vec<Bytes> {
    units
        .into_iter()
        .flat_map(|nal| {
            [
                Bytes::copy_from_slice(&(nal.len() as u32).to_be_bytes()),
                nal,
            ]
        })
        .collect()
}

/// Annex B, which is all that a decoder takes without a header.
pub(crate) fn with_start_codes<'a>(units: impl Iterator<Item = &'a [u8]>) -> Bytes {
    units
        .flat_map(|nal| [&START_CODE[..], nal])
        .collect::<Vec<_>>()
        .concat()
        .into()
}
