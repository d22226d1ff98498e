//! The payload of ST 2110-20 (RFC 4175, section 4.2).

const EXTENDED_SEQUENCE_BYTES: usize = 2;
const HEADER_BYTES: usize = 6;
/// The field bit of a row number, and the bit of an offset that announces another header.
const FLAG: u16 = 0x8000;

/// A run of pixels within one row.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RowSegment<'a> {
    /// Counted from 0.
    pub row: u16,
    /// Whether the row is of the second field or segment.
    pub is_second_field: bool,
    /// The first pixel, counted from 0.
    pub offset: u16,
    /// Pixel groups.
    pub data: &'a [u8],
}

impl RowSegment<'_> {
    /// The segments of an RTP payload; `None` unless it holds all that its headers announce.
    pub fn all_in(payload: &[u8]) -> Option<impl Iterator<Item = RowSegment<'_>>> {
        // FFmpeg and GStreamer leave the extended sequence number at zero, so it is of no use.
        let rest = payload.get(EXTENDED_SEQUENCE_BYTES..)?;
        let (headers, _) = rest.as_chunks::<HEADER_BYTES>();
        let count = 1 + headers.iter().position(|header| word(header, 2) < FLAG)?;
        let headers = &headers[..count];
        let length = |header| usize::from(word(header, 0));
        let mut data = rest[count * HEADER_BYTES..].get(..headers.iter().map(length).sum())?;
        Some(headers.iter().map_while(move |header| {
            Some(RowSegment {
                row: word(header, 1) & !FLAG,
                is_second_field: word(header, 1) & FLAG != 0,
                offset: word(header, 2) & !FLAG,
                data: data.split_off(..length(header))?,
            })
        }))
    }
}

fn word(header: &[u8; HEADER_BYTES], index: usize) -> u16 {
    u16::from_be_bytes([header[2 * index], header[2 * index + 1]])
}
