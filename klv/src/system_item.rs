//! The system metadata pack that opens many content packages (ST 385, ST 326, ST 331).

use crate::label;
use crate::time::Timecode;
use crate::triplet::Klv;

const CONTINUITY_AT: usize = 5;
/// The user date and time stamp.
const STAMP_AT: usize = 40;
const TIMECODE_STAMP: u8 = 0x81;
const DROP_FRAME: u8 = 0x40;
const PACK_BYTES: usize = 57;
/// The bits of each BCD byte that are digits: frames, seconds, minutes, hours.
const DIGITS: [u8; 4] = [0x3f, 0x7f, 0x7f, 0x3f];

fn is_pack(klv: &Klv) -> bool {
    klv.key.is(&label::SYSTEM_PACK) && klv.value.len() >= PACK_BYTES
}

/// The timecode that a unit states for itself, counted as `like` is. Above 30 frames a second the stamp
/// counts frame pairs, and writers disagree on the bit that tells them apart, so there is none.
pub(crate) fn timecode(elements: &[Klv], like: Timecode) -> Option<Timecode> {
    let stamp = &elements.first().filter(|klv| is_pack(klv))?.value[STAMP_AT..];
    let field = |at: usize| {
        let digits = stamp[1 + at] & DIGITS[at];
        u16::from(digits >> 4) * 10 + u16::from(digits & 0x0f)
    };
    let counts_alike = like.base() <= 30 && (stamp[1] & DROP_FRAME != 0) == like.is_drop_frame();
    (stamp[0] == TIMECODE_STAMP && counts_alike).then(|| like.with_label([3, 2, 1, 0].map(field)))
}

/// The count that rises by one with each unit.
pub(crate) fn continuity(elements: &[Klv]) -> Option<u16> {
    let pack = &elements.first().filter(|klv| is_pack(klv))?.value;
    Some(u16::from_be_bytes([pack[CONTINUITY_AT], pack[CONTINUITY_AT + 1]]))
}

/// Makes the pack among `elements`, if there is one, that of the unit `shift` units on, which is at `timecode`.
pub(crate) fn restamp(elements: &mut [Klv], shift: i64, timecode: Timecode) {
    let Some(klv) = elements.first_mut().filter(|klv| is_pack(klv)) else { return };
    let mut pack = klv.value.to_vec();
    let count = u16::from_be_bytes([pack[CONTINUITY_AT], pack[CONTINUITY_AT + 1]]).wrapping_add(shift as u16);
    pack[CONTINUITY_AT..][..2].copy_from_slice(&count.to_be_bytes());
    if pack[STAMP_AT] == TIMECODE_STAMP {
        let [hours, minutes, seconds, frames] = timecode.label();
        let fields = [frames / timecode.base().div_ceil(30), seconds, minutes, hours];
        for ((byte, digits), field) in pack[STAMP_AT + 1..].iter_mut().zip(DIGITS).zip(fields) {
            *byte = *byte & !digits | ((field / 10) << 4 | (field % 10)) as u8;
        }
    }
    klv.value = pack.into();
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stamps_are_bcd_under_their_flag_bits() {
        let mut pack = vec![0; PACK_BYTES];
        pack[STAMP_AT..][..5].copy_from_slice(&[0x81, 0x44, 0xb7, 0x30, 0x20]);
        let mut elements = [Klv::new(label::SYSTEM_PACK, pack)];
        let stated = timecode(&elements, Timecode::new(0, 30, true)).unwrap();
        assert_eq!(stated.to_string(), "20:30:37;04");

        restamp(&mut elements, 300, stated.plus(300));
        assert_eq!(elements[0].value[STAMP_AT..][..5], [0x81, 0x44, 0xc7, 0x30, 0x20]);
        assert_eq!(elements[0].value[CONTINUITY_AT..][..2], [1, 44]);
    }
}
