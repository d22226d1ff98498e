//! A key frame's parameter sets.

use bytes::Bytes;
use mxf_klv::{Codec, nal_units};

use super::nal::NalKind;
use super::sps::{CodecFamily, SpsInfo};
use super::{avc, hevc};

const CHROMA_420: u8 = 1;
/// More parameter sets of one kind do not fit a header.
const MAX_SETS: usize = 30;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ParameterSets {
    pub sequence_sets: Vec<Vec<u8>>,
    pub picture_sets: Vec<Vec<u8>>,
    /// What the first sequence parameter set says.
    pub sps: SpsInfo,
}

impl ParameterSets {
    /// `None` unless `element` carries both kinds of set.
    pub(crate) fn read(codec: Codec, element: &[u8]) -> Option<ParameterSets> {
        let is_hevc = codec == Codec::Hevc;
        let before_slices: Vec<_> = nal_units(element)
            .take_while(|nal| NalKind::of(is_hevc, nal) != NalKind::Slice)
            .collect();
        // A header states each set's length in 16 bits.
        let sets_of = |kind: NalKind| {
            before_slices
                .iter()
                .filter(|nal| NalKind::of(is_hevc, nal) == kind && nal.len() <= u16::MAX.into())
                .take(MAX_SETS)
                .map(|nal| nal.to_vec())
                .collect()
        };
        ParameterSets::from_sets(
            is_hevc,
            sets_of(NalKind::SequenceSet),
            sets_of(NalKind::PictureSet),
        )
    }

    pub(super) fn from_sets(
        is_hevc: bool,
        sequence_sets: Vec<Vec<u8>>,
        picture_sets: Vec<Vec<u8>>,
    ) -> Option<ParameterSets> {
        let sps = if is_hevc {
            sequence_sets.iter().find_map(|set| hevc::read(set))?
        } else {
            avc::read(sequence_sets.first()?)?
        };
        if picture_sets.is_empty() {
            return None;
        }
        Some(ParameterSets {
            sequence_sets,
            picture_sets,
            sps,
        })
    }

    pub(super) fn is_hevc(&self) -> bool {
        self.sps.family != CodecFamily::Avc
    }

    pub(crate) fn plays_in_browsers(&self) -> bool {
        let sps = &self.sps;
        sps.family == CodecFamily::Avc
            && sps.chroma_format == CHROMA_420
            && sps.luma_depth == 8
            && sps.chroma_depth == 8
    }

    /// Whether a header made for these is true of pictures with `other` in their samples.
    pub(crate) fn describes(&self, other: &ParameterSets) -> bool {
        let ours = &self.sps;
        let theirs = &other.sps;
        ours.profile_and_level == theirs.profile_and_level
            && ours.width == theirs.width
            && ours.height == theirs.height
            && ours.signal == theirs.signal
            && ours.pixel_aspect == theirs.pixel_aspect
            && ours.reorder_depth == theirs.reorder_depth
    }

    pub(crate) fn sets(&self) -> impl Iterator<Item = &[u8]> {
        self.sequence_sets
            .iter()
            .chain(&self.picture_sets)
            .map(Vec::as_slice)
    }

    /// The NAL units of `element` that a sample needs, and whether it has a parameter set that is
    /// not one of these. From such a set on, all sets are kept.
    pub(crate) fn units_of(&self, element: &Bytes, keeps_sets: bool) -> (Vec<Bytes>, bool) {
        let mut units = Vec::new();
        let mut has_unknown_set = false;
        for nal in nal_units(element) {
            let is_needed = match NalKind::of(self.is_hevc(), nal) {
                NalKind::SequenceSet | NalKind::PictureSet => {
                    has_unknown_set |= !self.sets().any(|set| set == nal);
                    keeps_sets || has_unknown_set
                }
                NalKind::Discardable => false,
                NalKind::Slice | NalKind::Other => true,
            };
            if is_needed {
                units.push(element.slice_ref(nal));
            }
        }
        (units, has_unknown_set)
    }
}
