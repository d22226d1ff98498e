//! The kinds of NAL unit, and the two ways to delimit them.

use bytes::Bytes;

const START_CODE: [u8; 4] = [0, 0, 0, 1];

#[derive(PartialEq, Eq)]
pub(super) enum NalKind {
    Slice,
    /// An SPS, or HEVC's VPS.
    SequenceSet,
    PictureSet,
    /// A delimiter or filler data.
    Discardable,
    Other,
}

impl NalKind {
    pub(super) fn of(is_hevc: bool, nal: &[u8]) -> NalKind {
        if is_hevc {
            match nal[0] >> 1 & 0x3f {
                0..=31 => NalKind::Slice,
                32 | 33 => NalKind::SequenceSet,
                34 => NalKind::PictureSet,
                35 | 38 => NalKind::Discardable,
                _ => NalKind::Other,
            }
        } else {
            match nal[0] & 0x1f {
                1..=5 => NalKind::Slice,
                7 => NalKind::SequenceSet,
                8 => NalKind::PictureSet,
                9 | 12 => NalKind::Discardable,
                _ => NalKind::Other,
            }
        }
    }
}

/// The parts of an MP4 sample: each unit after its length.
pub(crate) fn with_lengths(units: impl IntoIterator<Item = Bytes>) -> Vec<Bytes> {
    let with_length = |nal: Bytes| {
        let length = (nal.len() as u32).to_be_bytes();
        [Bytes::copy_from_slice(&length), nal]
    };
    units.into_iter().flat_map(with_length).collect()
}

/// Annex B, which is all that a decoder takes without a header.
pub(crate) fn with_start_codes<'a>(units: impl Iterator<Item = &'a [u8]>) -> Bytes {
    let parts: Vec<_> = units.flat_map(|nal| [&START_CODE[..], nal]).collect();
    parts.concat().into()
}
