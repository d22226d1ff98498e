//! Turns the length-prefixed pictures of FLV and MP4 (ISO/IEC 14496-15) into ones with start codes.

use bytes::{Buf, Bytes};

use crate::packet::PictureCoding;

const START_CODE: [u8; 4] = [0, 0, 0, 1];
const MAX_PARAMETER_SETS: usize = 64;
/// The most that a configuration record can hold.
const MAX_PARAMETER_SET_BYTES: usize = u16::MAX as usize;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum NalCoding {
    H264,
    Hevc,
}

#[derive(Clone, Copy, PartialEq)]
enum NalKind {
    Delimiter,
    Vps,
    Sps,
    Pps,
    KeySlice,
    Other,
}

impl NalCoding {
    pub(crate) fn picture_coding(self) -> PictureCoding {
        match self {
            NalCoding::H264 => PictureCoding::H264,
            NalCoding::Hevc => PictureCoding::Hevc,
        }
    }

    fn kind_of(self, unit: &[u8]) -> NalKind {
        let header = unit.first().copied().unwrap_or_default();
        match self {
            NalCoding::H264 => match header & 0x1f {
                5 => NalKind::KeySlice,
                7 => NalKind::Sps,
                8 => NalKind::Pps,
                9 => NalKind::Delimiter,
                _ => NalKind::Other,
            },
            NalCoding::Hevc => match header >> 1 & 0x3f {
                16..=23 => NalKind::KeySlice,
                32 => NalKind::Vps,
                33 => NalKind::Sps,
                34 => NalKind::Pps,
                35 => NalKind::Delimiter,
                _ => NalKind::Other,
            },
        }
    }
}

/// It also puts the parameter sets before the first picture and each key picture that has none.
#[derive(Clone)]
pub(crate) struct StartCodeConverter {
    coding: NalCoding,
    length_bytes: usize,
    /// The record's, and then those of the stream, so that a later one overrides an earlier one.
    parameter_sets: Vec<Vec<u8>>,
    is_first: bool,
}

impl StartCodeConverter {
    /// For a stream that has no configuration record.
    pub(crate) fn new(coding: NalCoding) -> StartCodeConverter {
        StartCodeConverter {
            coding,
            length_bytes: 4,
            parameter_sets: Vec::new(),
            is_first: true,
        }
    }

    /// Reads the body of an `avcC` or `hvcC`. `None` if it is cut short.
    pub(crate) fn from_record(coding: NalCoding, record: &[u8]) -> Option<StartCodeConverter> {
        let mut converter = StartCodeConverter::new(coding);
        let length_offset = match coding {
            NalCoding::H264 => 4,
            NalCoding::Hevc => 21,
        };
        let mut rest = record.get(length_offset..)?;
        converter.length_bytes = usize::from(rest.try_get_u8().ok()? & 3) + 1;
        match coding {
            NalCoding::H264 => {
                for count_mask in [0x1f, 0xff] {
                    let count = rest.try_get_u8().ok()? & count_mask;
                    converter.read_units(&mut rest, count.into())?;
                }
            }
            NalCoding::Hevc => {
                for _ in 0..rest.try_get_u8().ok()? {
                    let _unit_type = rest.try_get_u8().ok()?;
                    let count = rest.try_get_u16().ok()?;
                    converter.read_units(&mut rest, count)?;
                }
            }
        }
        Some(converter)
    }

    fn read_units(&mut self, rest: &mut &[u8], count: u16) -> Option<()> {
        for _ in 0..count {
            let length = rest.try_get_u16().ok()?;
            self.remember(rest.split_off(..usize::from(length))?);
        }
        Some(())
    }

    fn remember(&mut self, unit: &[u8]) {
        if unit.is_empty() || unit.len() > MAX_PARAMETER_SET_BYTES {
            return;
        }
        self.parameter_sets.retain(|known| known != unit);
        if self.parameter_sets.len() < MAX_PARAMETER_SETS {
            self.parameter_sets.push(unit.to_vec());
        }
    }

    pub(crate) fn coding(&self) -> NalCoding {
        self.coding
    }

    /// Also says whether the sample is damaged: whether a length in it runs past its end.
    pub(crate) fn convert(&mut self, sample: &[u8], is_marked_key: bool) -> (Bytes, bool) {
        let coding = self.coding;
        let units = NalUnits {
            rest: sample,
            length_bytes: self.length_bytes,
            is_damaged: false,
        };
        let has = |kind| units.clone().any(|unit| coding.kind_of(unit) == kind);
        let has_own_sets = has(NalKind::Sps)
            && has(NalKind::Pps)
            && (coding == NalCoding::H264 || has(NalKind::Vps));
        if has_own_sets {
            self.parameter_sets.clear();
        }
        let mut needs_sets = self.is_first || is_marked_key || has(NalKind::KeySlice);

        let mut converted = Vec::with_capacity(sample.len());
        let mut units = units;
        for unit in &mut units {
            let kind = coding.kind_of(unit);
            // A delimiter must stay the first unit of its picture.
            if needs_sets && kind != NalKind::Delimiter {
                needs_sets = false;
                self.is_first = false;
                for set in &self.parameter_sets {
                    converted.extend_from_slice(&START_CODE);
                    converted.extend_from_slice(set);
                }
            }
            if matches!(kind, NalKind::Vps | NalKind::Sps | NalKind::Pps) {
                self.remember(unit);
            }
            converted.extend_from_slice(&START_CODE);
            converted.extend_from_slice(unit);
        }
        (converted.into(), units.is_damaged)
    }
}

/// The units of a sample that are not empty.
#[derive(Clone)]
struct NalUnits<'a> {
    rest: &'a [u8],
    length_bytes: usize,
    is_damaged: bool,
}

impl<'a> Iterator for NalUnits<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        loop {
            let length = self.rest.try_get_uint(self.length_bytes).ok()? as usize;
            self.is_damaged |= length > self.rest.len();
            let unit = self.rest.split_off(..length.min(self.rest.len()))?;
            if !unit.is_empty() {
                return Some(unit);
            }
        }
    }
}
