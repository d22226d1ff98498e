//! The system metadata pack that opens many content packages (ST 385, ST 326, ST 331).

use crate::label;
use crate::time::Timecode;
use crate::triplet::Klv;

const CONTINUITY_OFFSET: usize = 5;
/// The user date and time stamp.
const STAMP_OFFSET: usize = 40;
const TIMECODE_STAMP: u8 = 0x81;
const DROP_FRAME: u8 = 0x40;
const PACK_BYTES: usize = 57;
/// The bits of each BCD byte that are digits: frames, seconds, minutes, hours.
const DIGITS: [u8; 4] = [0x3f, 0x7f, 0x7f, 0x3f];
/// The tens of frames have two bits, so a higher count wraps.
const FRAME_COUNTS: u16 = 40;
/// The most frames a second that ST 12-1 counts one by one.
const FASTEST_COUNT: u16 = 30;
/// Marks the second frame of a pair: in the hours' byte at 50 frames a second, and otherwise in the
/// seconds'.
const FIELD_BIT: u8 = 0x80;
const SECONDS_BYTE: usize = 1;
const HOURS_BYTE: usize = 3;

/// How a sender fits its frame numbers into a stamp. Above 30 frames a second, senders differ.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct StampDialect {
    frames_per_count: u16,
    /// The byte that has the field bit, if the sender sets one.
    field_bit_byte: Option<usize>,
}

impl StampDialect {
    /// The dialects that are known for `base` frames a second, the most usual first.
    pub(crate) fn all(base: u16) -> impl Iterator<Item = StampDialect> {
        let (usual, other) = if base == 50 {
            (HOURS_BYTE, SECONDS_BYTE)
        } else {
            (SECONDS_BYTE, HOURS_BYTE)
        };
        let fast = [
            // FFmpeg, at every rate.
            StampDialect {
                frames_per_count: 2,
                field_bit_byte: Some(usual),
            },
            StampDialect {
                frames_per_count: 2,
                field_bit_byte: Some(other),
            },
            // bmx.
            StampDialect {
                frames_per_count: 2,
                field_bit_byte: None,
            },
            // Three or four frames to a count above 60 a second, so that none wraps.
            StampDialect {
                frames_per_count: base.div_ceil(FASTEST_COUNT),
                field_bit_byte: None,
            },
        ];
        let one_by_one = StampDialect {
            frames_per_count: 1,
            field_bit_byte: None,
        };
        fast.into_iter()
            .filter(move |_| base > FASTEST_COUNT)
            .chain([one_by_one])
    }
}

/// The four bytes of a pack that hold its timecode (ST 331, 8.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Stamp([u8; 4]);

impl Stamp {
    /// The stamp of a unit that has one, and counts as `like` does.
    pub(crate) fn of(elements: &[Klv], like: Timecode) -> Option<Stamp> {
        let (&kind, rest) = pack(elements)?[STAMP_OFFSET..].split_first()?;
        let bytes = *rest.first_chunk()?;
        let counts_alike = (bytes[0] & DROP_FRAME != 0) == like.is_drop_frame();
        (kind == TIMECODE_STAMP && counts_alike).then_some(Stamp(bytes))
    }

    /// Whether a sender of this `dialect` could mean `timecode`.
    pub(crate) fn says(self, timecode: Timecode, dialect: StampDialect) -> bool {
        self.set_to(timecode, dialect) == self
    }

    /// Every frame of the second that it names.
    pub(crate) fn frames_of_its_second(self, like: Timecode) -> impl Iterator<Item = Timecode> {
        let field = |index: usize| {
            let digits = self.0[index] & DIGITS[index];
            u16::from(digits >> 4) * 10 + u16::from(digits & 0x0f)
        };
        let [hours, minutes, seconds] = [3, 2, 1].map(field);
        (0..like.base()).map(move |frame| like.with_label([hours, minutes, seconds, frame]))
    }

    /// The other flag bits stay as they are.
    fn set_to(mut self, timecode: Timecode, dialect: StampDialect) -> Stamp {
        let [hours, minutes, seconds, frames] = timecode.label();
        let fields = [
            frames / dialect.frames_per_count % FRAME_COUNTS,
            seconds,
            minutes,
            hours,
        ];
        for ((byte, digits), field) in self.0.iter_mut().zip(DIGITS).zip(fields) {
            *byte = *byte & !digits | ((field / 10) << 4 | (field % 10)) as u8;
        }
        if let Some(index) = dialect.field_bit_byte {
            self.0[index] &= !FIELD_BIT;
            if frames % 2 == 1 {
                self.0[index] |= FIELD_BIT;
            }
        }
        self
    }
}

/// How a unit's stamp relates to its timecode, so that a copy can be stamped as the sender would
/// have.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct StampConvention {
    /// Frames by which the sender's stamps are ahead of its header's timecode.
    pub lead: i64,
    pub dialect: Option<StampDialect>,
}

fn pack(elements: &[Klv]) -> Option<&[u8]> {
    let first = elements.first()?;
    let is_pack = first.key.is(&label::SYSTEM_PACK) && first.value.len() >= PACK_BYTES;
    is_pack.then_some(&first.value)
}

/// The count that rises by one with each unit.
pub(crate) fn continuity(elements: &[Klv]) -> Option<u16> {
    let bytes = pack(elements)?[CONTINUITY_OFFSET..].first_chunk()?;
    Some(u16::from_be_bytes(*bytes))
}

/// Makes the pack among `elements`, if there is one, that of the unit `shift` units on, which is at
/// `timecode`.
pub(crate) fn restamp(
    elements: &mut [Klv],
    shift: i64,
    timecode: Timecode,
    stamp_convention: StampConvention,
) {
    let Some(pack) = pack(elements) else {
        return;
    };
    let Some(count) = continuity(elements) else {
        return;
    };
    let mut pack = pack.to_vec();
    pack[CONTINUITY_OFFSET..][..2].copy_from_slice(&count.wrapping_add(shift as u16).to_be_bytes());
    let dialect = stamp_convention
        .dialect
        .or_else(|| StampDialect::all(timecode.base()).next());
    if pack[STAMP_OFFSET] == TIMECODE_STAMP
        && let Some(dialect) = dialect
        && let Some(bytes) = pack[STAMP_OFFSET + 1..].first_chunk_mut()
    {
        let stamped = timecode.plus(stamp_convention.lead);
        *bytes = Stamp(*bytes).set_to(stamped, dialect).0;
    }
    elements[0].value = pack.into();
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stamped(bytes: [u8; 4]) -> [Klv; 1] {
        let mut pack = vec![0; PACK_BYTES];
        pack[STAMP_OFFSET] = TIMECODE_STAMP;
        pack[STAMP_OFFSET + 1..][..4].copy_from_slice(&bytes);
        [Klv::new(label::SYSTEM_PACK, pack)]
    }

    /// What a sender of the most usual dialect could mean.
    fn meanings(elements: &[Klv], like: Timecode) -> Vec<String> {
        let stamp = Stamp::of(elements, like).unwrap();
        let dialect = StampDialect::all(like.base()).next().unwrap();
        let frames = stamp
            .frames_of_its_second(like)
            .filter(|&frame| stamp.says(frame, dialect));
        frames.map(|frame| frame.to_string()).collect()
    }

    #[test]
    fn stamps_are_bcd_under_their_flag_bits() {
        let mut elements = stamped([0x44, 0xb7, 0x30, 0x20]);
        let like = Timecode::new(0, 30, true);
        assert_eq!(meanings(&elements, like), ["20:30:37;04"]);

        restamp(
            &mut elements,
            300,
            like.with_label([20, 30, 47, 4]),
            StampConvention::default(),
        );
        assert_eq!(
            elements[0].value[STAMP_OFFSET..][..5],
            [0x81, 0x44, 0xc7, 0x30, 0x20]
        );
        assert_eq!(elements[0].value[CONTINUITY_OFFSET..][..2], [1, 44]);
    }

    #[test]
    fn the_field_bit_tells_the_frames_of_a_pair_apart() {
        let at_base = |base| Timecode::new(0, base, false);
        assert_eq!(
            meanings(&stamped([0x24, 0x02, 0, 0x10]), at_base(50)),
            ["10:00:02:48"]
        );
        assert_eq!(
            meanings(&stamped([0x24, 0x02, 0, 0x90]), at_base(50)),
            ["10:00:02:49"]
        );
        assert_eq!(
            meanings(&stamped([0x29, 0x82, 0, 0x10]), at_base(60)),
            ["10:00:02:59"]
        );
        assert_eq!(
            meanings(&stamped([0x05, 0x82, 0, 0x10]), at_base(120)),
            ["10:00:02:11", "10:00:02:91"]
        );
    }
}
