//! FFmpeg writes some lengths as zero, and seeks back to correct them. Over UDP that fails whenever
//! a datagram has left in between: the zero stays, and the correction may land where the writer
//! stood.

use crate::fields::{SHORT_LENGTHS, unsigned};
use crate::label;
use crate::limits;
use crate::triplet::{HeadError, KlvHead};

/// A misplaced HeaderByteCount starts so. No key does, and no item, since no tag is zero.
const BYTE_COUNT_START: [u8; 4] = [0; 4];
const BYTE_COUNT_SIZE: usize = 8;
/// A BER length of zero in the form that FFmpeg writes.
const FOUR_BYTE_BER: u64 = 0x8300_0000;

/// As [`KlvHead::parse`], with the true length. The second value counts stray bytes that follow the
/// KLV.
pub(super) fn measure(bytes: &[u8]) -> Result<(KlvHead, usize), HeadError> {
    let mut head = KlvHead::parse(bytes)?;
    let is_never_empty =
        head.key.shares(&label::STRUCTURAL_SET, 14) || head.key.is(&label::INDEX_SEGMENT);
    if head.key.0[5] != SHORT_LENGTHS || !is_never_empty || head.value_size > limits::PACK_BYTES {
        return Ok((head, 0));
    }
    let is_unpatched = head.value_size == 0;
    loop {
        let rest = bytes.get(head.size() as usize..).ok_or(HeadError::Short)?;
        match rest.first_chunk() {
            Some(&BYTE_COUNT_START) => return Ok((head, BYTE_COUNT_SIZE)),
            None if is_unpatched || rest.first() == Some(&0) => return Err(HeadError::Short),
            Some(next) if is_unpatched && *next != label::PREFIX => {
                let correct_length = FOUR_BYTE_BER | head.value_size;
                if u64::from(u32::from_be_bytes(*next)) == correct_length {
                    return Ok((head, next.len()));
                }
                head.value_size += 4 + unsigned(&next[2..]).unwrap_or(0);
                if head.value_size > limits::PACK_BYTES {
                    return Err(HeadError::Invalid);
                }
            }
            _ => return Ok((head, 0)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sizes(stated: u8, rest: &[u8]) -> Result<(u64, usize), HeadError> {
        let bytes = [
            &label::INDEX_SEGMENT.0[..],
            &[0x83, 0, 0, stated],
            &[0x3f, 0x08, 0, 1, 9],
            rest,
        ]
        .concat();
        measure(&bytes).map(|(head, stray)| (head.value_size, stray))
    }

    #[test]
    fn a_set_of_length_zero_ends_at_the_next_key_or_at_its_misplaced_length() {
        assert_eq!(sizes(0, &label::FILL.0), Ok((5, 0)));
        assert_eq!(sizes(0, &[0x83, 0, 0, 5]), Ok((5, 4)));
        assert_eq!(sizes(0, &[0x3f, 0x0a, 1, 0, 7]), Err(HeadError::Short));
    }

    #[test]
    fn a_misplaced_byte_count_is_passed_over() {
        assert_eq!(
            [0, 5].map(|stated| sizes(stated, &[0, 0, 0, 0, 0, 0, 0x16, 0])),
            [Ok((5, 8)), Ok((5, 8))]
        );
        assert_eq!(
            [sizes(5, &[]), sizes(5, &[0])],
            [Ok((5, 0)), Err(HeadError::Short)]
        );
    }
}
