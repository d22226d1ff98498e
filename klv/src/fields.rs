//! The simple types of ST 377-1 clause 4, and local sets.

use std::time::SystemTime;

use bytes::{BufMut, Bytes};
use jiff::{Timestamp, tz::Offset};

use crate::triplet::ber_length;

/// Byte 6 of the key of a set with 2-byte tags and 2-byte lengths.
pub(crate) const SHORT_LENGTHS: u8 = 0x53;
/// Byte 6 of the key of a set with 2-byte tags and BER lengths.
pub(crate) const BER_LENGTHS: u8 = 0x13;

/// An unsigned integer of up to eight bytes.
pub(crate) fn unsigned(bytes: &[u8]) -> Option<u64> {
    if !(1..=8).contains(&bytes.len()) {
        return None;
    }
    Some(
        bytes
            .iter()
            .fold(0, |sum, &byte| sum << 8 | u64::from(byte)),
    )
}

/// The items of a batch or an array; none if its header does not match its size.
pub(crate) fn batch_items(bytes: &[u8]) -> impl ExactSizeIterator<Item = &[u8]> {
    let header = |offset: usize| {
        bytes
            .get(offset..offset + 4)
            .and_then(unsigned)
            .unwrap_or(0) as usize
    };
    let count = header(0);
    let size = header(4);
    let items = count
        .checked_mul(size)
        .and_then(|length| bytes.get(8..)?.get(..length));
    items.unwrap_or_default().chunks_exact(size.max(1))
}

pub(crate) fn batch<T: AsRef<[u8]>>(
    item_size: usize,
    items: impl IntoIterator<Item = T>,
) -> Vec<u8> {
    let mut bytes = vec![0; 4];
    bytes.put_u32(item_size as u32);
    let mut count = 0u32;
    for item in items {
        bytes.extend_from_slice(item.as_ref());
        count += 1;
    }
    bytes[..4].copy_from_slice(&count.to_be_bytes());
    bytes
}

/// The tagged items of a local set; `None` if they do not fill it exactly.
pub(crate) fn local_items(coding: u8, value: &Bytes) -> Option<Vec<(u16, Bytes)>> {
    let mut items = Vec::new();
    let mut offset = 0;
    while offset < value.len() {
        let tag = unsigned(value.get(offset..offset + 2)?)? as u16;
        let (length, length_size) = match coding {
            BER_LENGTHS => ber_length(&value[offset + 2..]).ok()?,
            _ => (unsigned(value.get(offset + 2..offset + 4)?)?, 2),
        };
        let start = offset + 2 + length_size;
        offset = start
            .checked_add(usize::try_from(length).ok()?)
            .filter(|&end| end <= value.len())?;
        // A tag occurs once in a set, so no set has more items than there are tags.
        if items.len() > usize::from(u16::MAX) {
            return None;
        }
        items.push((tag, value.slice(start..offset)));
    }
    Some(items)
}

pub(crate) fn put_local_item(out: &mut Vec<u8>, coding: u8, tag: u16, value: &[u8]) {
    out.put_u16(tag);
    if coding == BER_LENGTHS {
        out.put_u8(0x84);
        out.put_u32(value.len() as u32);
    } else {
        out.put_u16(value.len() as u16);
    }
    out.extend_from_slice(value);
}

pub(crate) fn utf16(text: &str) -> Vec<u8> {
    text.encode_utf16().flat_map(u16::to_be_bytes).collect()
}

pub(crate) fn from_utf16(bytes: &[u8]) -> String {
    let units = bytes
        .chunks_exact(2)
        .map(|pair| u16::from_be_bytes([pair[0], pair[1]]));
    char::decode_utf16(units.take_while(|&unit| unit != 0))
        .map(|decoded| decoded.unwrap_or(char::REPLACEMENT_CHARACTER))
        .collect()
}

/// UTC, to a 250th of a second.
pub(crate) fn timestamp(time: SystemTime) -> Vec<u8> {
    let utc = Offset::UTC.to_datetime(Timestamp::try_from(time).unwrap_or_default());
    let mut bytes = utc.year().to_be_bytes().to_vec();
    for field in [
        utc.month(),
        utc.day(),
        utc.hour(),
        utc.minute(),
        utc.second(),
    ] {
        bytes.push(field as u8);
    }
    bytes.push((utc.millisecond() / 4) as u8);
    bytes
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_batch_that_overstates_its_count_has_no_items() {
        assert_eq!(
            batch_items(&[0, 0, 0, 2, 0, 0, 0, 1, 7, 8]).collect::<Vec<_>>(),
            [[7], [8]]
        );
        assert_eq!(
            batch_items(&[0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 7]).len(),
            0
        );
        assert_eq!(batch_items(&[0xff, 0xff, 0xff, 0xff, 0, 0, 0, 0]).len(), 0);
    }

    #[test]
    fn an_item_that_overruns_its_set_is_refused() {
        assert_eq!(
            local_items(SHORT_LENGTHS, &Bytes::from_static(&[1, 2, 0, 2, 9])),
            None
        );
        assert_eq!(
            local_items(BER_LENGTHS, &Bytes::from_static(&[1, 2, 0x81, 1, 9])),
            Some(vec![(0x0102, Bytes::from_static(&[9]))])
        );
    }

    #[test]
    fn timestamps_are_utc() {
        let time = SystemTime::UNIX_EPOCH + Duration::from_millis(1_709_251_199_500);
        assert_eq!(timestamp(time), [0x07, 0xe8, 2, 29, 23, 59, 59, 125]);
    }
}
