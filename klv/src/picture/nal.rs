//! Finds the NAL units in an H.264 or HEVC picture.

use std::sync::LazyLock;

use memchr::memmem::Finder;

static START_CODE: LazyLock<Finder<'static>> = LazyLock::new(|| Finder::new(&[0, 0, 1]));

/// What follows the first start code in `bytes`.
pub(super) fn after_start_code(bytes: &[u8]) -> Option<&[u8]> {
    START_CODE.find(bytes).map(|start| &bytes[start + 3..])
}

/// The NAL units of one access unit, whether start codes (annex B) or 4-byte lengths divide them.
pub fn nal_units(element: &[u8]) -> impl Iterator<Item = &[u8]> {
    nal_prefixes(element, |_| usize::MAX)
}

/// As [`nal_units`], but ends with the first unit that is longer than `max_length` says for its
/// first byte, cut to that length. It saves searching a whole slice for its end when only the
/// header matters.
pub(super) fn nal_prefixes(
    element: &[u8],
    max_length: impl Fn(u8) -> usize,
) -> impl Iterator<Item = &[u8]> {
    let has_lengths = is_length_prefixed(element);
    let mut rest = if has_lengths {
        Some(element)
    } else {
        after_start_code(element)
    };
    let units = std::iter::from_fn(move || {
        let bytes = rest.take()?;
        if has_lengths {
            let (unit, after) = split_at_length(bytes)?;
            rest = Some(after);
            return Some(unit);
        }
        let searched = &bytes[..max_length(*bytes.first()?).min(bytes.len())];
        let end = START_CODE.find(searched);
        rest = end.map(|end| &bytes[end + 3..]);
        // A NAL unit never ends in a zero byte; those are padding, or the next start code's.
        let unit = &searched[..end.unwrap_or(searched.len())];
        let last_nonzero = unit.iter().rposition(|&byte| byte != 0);
        Some(&unit[..last_nonzero.map_or(0, |last| last + 1)])
    });
    units.filter(|unit| !unit.is_empty())
}

fn split_at_length(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = bytes.split_first_chunk()?;
    rest.split_at_checked(u32::from_be_bytes(*length) as usize)
        .filter(|(unit, _)| !unit.is_empty())
}

fn is_length_prefixed(mut bytes: &[u8]) -> bool {
    while let Some((_, rest)) = split_at_length(bytes) {
        bytes = rest;
    }
    bytes.is_empty()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_framings_give_the_same_units() {
        let expected: [&[u8]; 2] = [&[0x09, 0x10], &[0x65, 0, 0, 3, 1]];
        let annex_b = [
            0, 0, 0, 1, 0x09, 0x10, 0, 0, 0, 0, 1, 0x65, 0, 0, 3, 1, 0, 0,
        ];
        assert_eq!(nal_units(&annex_b).collect::<Vec<_>>(), expected);
        let lengths = [0, 0, 0, 2, 0x09, 0x10, 0, 0, 0, 5, 0x65, 0, 0, 3, 1];
        assert_eq!(nal_units(&lengths).collect::<Vec<_>>(), expected);
        assert_eq!(nal_units(&[]).count(), 0);
    }
}
