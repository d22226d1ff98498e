//! Reads the packets of an ST 2038 or RFC 8331 payload. Both pack ten-bit words without gaps.

use std::ops::RangeInclusive;

use mxf_klv::{AncField, AncPacket, AncPlace};

use crate::packet::AncCoding;

const CUT_SHORT: &str = "an ancillary packet is cut short";
const RFC_8331_HEADER: usize = 8;
const STUFFING: u8 = 0xff;
/// Higher numbers stand for a range of lines (RFC 8331, section 2.1).
const REAL_LINES: RangeInclusive<u16> = 1..=0x7fc;
/// The offset that stands for anywhere in the horizontal blanking.
const ANYWHERE_IN_HANC: u16 = 0xffe;
/// Offsets count from the start of the active line, so these lie beyond an HD picture.
const HANC_OFFSETS: RangeInclusive<u16> = 1920..=0xffc;
/// The second field's vertical blanking in 525, 625 and 1125 lines.
const SECOND_FIELD_LINES: [RangeInclusive<u16>; 3] = [264..=283, 311..=335, 561..=583];

/// Whether `payload` belongs to the second field of a frame.
pub(crate) fn is_second_field(coding: AncCoding, payload: &[u8]) -> bool {
    let Ok(reader) = PayloadReader::new(coding, payload) else {
        return false;
    };
    if coding == AncCoding::Rfc8331 {
        return reader.field == AncField::Second;
    }
    // ST 2038 has only the lines to go by.
    let mut lines = reader.flatten().map(|(place, _)| place.line).peekable();
    let is_second = |line| SECOND_FIELD_LINES.iter().any(|range| range.contains(&line));
    lines.peek().is_some() && lines.all(is_second)
}

/// Gives each packet of a payload, or what is wrong with it.
pub(super) struct PayloadReader<'a> {
    coding: AncCoding,
    field: AncField,
    rest: &'a [u8],
    /// ST 2038 does not count its packets, and ends with its bytes.
    packets_left: usize,
}

impl<'a> PayloadReader<'a> {
    pub(super) fn new(coding: AncCoding, payload: &'a [u8]) -> Result<Self, &'static str> {
        if coding == AncCoding::St2038 {
            return Ok(PayloadReader {
                coding,
                field: AncField::Either,
                rest: payload,
                packets_left: usize::MAX,
            });
        }
        let (header, rest) = payload
            .split_first_chunk::<RFC_8331_HEADER>()
            .ok_or("an ST 2110-40 payload is shorter than its header")?;
        let length = usize::from(u16::from_be_bytes([header[2], header[3]]));
        let field = match header[5] >> 6 {
            0b00 => AncField::Progressive,
            0b10 => AncField::First,
            0b11 => AncField::Second,
            _ => return Err("an ST 2110-40 payload has the forbidden field code 01"),
        };
        Ok(PayloadReader {
            coding,
            field,
            rest: &rest[..length.min(rest.len())],
            packets_left: header[4].into(),
        })
    }

    /// The next packet, and whether its checksum holds. After an error, the start of the one that
    /// follows is unknown.
    fn read_packet(&mut self) -> Result<(AncPlace, AncPacket, bool), &'static str> {
        let mut bits = Bits {
            bytes: self.rest,
            position: 0,
        };
        let place = self.read_place(&mut bits)?;
        let head = [bits.take(10)?, bits.take(10)?, bits.take(10)?];
        let [did, sdid, count] = head.map(|word| word as u8);
        if head[2] != with_parity(count) {
            return Err("an ancillary packet's data count has the wrong parity");
        }
        let mut sum = head.iter().sum::<u16>();
        let mut words = Vec::with_capacity(count.into());
        for _ in 0..count {
            // ST 291 asks for no parity on user words.
            let word = bits.take(10)?;
            sum = sum.wrapping_add(word);
            words.push(word as u8);
        }
        let has_right_sum = bits.take(10)? == with_inverse(sum & 0x1ff);
        let has_right_parity = head[..2] == [did, sdid].map(with_parity);
        let alignment = match self.coding {
            AncCoding::St2038 => 1,
            AncCoding::Rfc8331 => 4,
        };
        let size = bits.position.div_ceil(8).next_multiple_of(alignment);
        self.rest = self.rest.get(size..).unwrap_or_default();
        let id = [did, sdid];
        let is_intact = has_right_sum && has_right_parity;
        Ok((place, AncPacket { id, words }, is_intact))
    }

    fn read_place(&self, bits: &mut Bits<'_>) -> Result<AncPlace, &'static str> {
        if self.coding == AncCoding::St2038 && bits.take(6)? != 0 {
            return Err("an ST 2038 packet does not start with six zero bits");
        }
        let is_chroma = bits.take(1)? == 1;
        let mut line = bits.take(11)?;
        let offset = bits.take(12)?;
        if self.coding == AncCoding::Rfc8331 {
            // ST 436 has no place for the number of the data stream.
            bits.take(8)?;
        }
        if !REAL_LINES.contains(&line) {
            line = AncPlace::default().line;
        }
        Ok(AncPlace {
            line,
            field: self.field,
            is_hanc: offset == ANYWHERE_IN_HANC || HANC_OFFSETS.contains(&offset),
            is_chroma,
        })
    }
}

impl Iterator for PayloadReader<'_> {
    type Item = Result<(AncPlace, AncPacket), &'static str>;

    fn next(&mut self) -> Option<Self::Item> {
        self.packets_left = self.packets_left.checked_sub(1)?;
        if self.coding == AncCoding::St2038 && *self.rest.first()? == STUFFING {
            return None;
        }
        Some(match self.read_packet() {
            Ok((place, packet, true)) => Ok((place, packet)),
            Ok(_) => Err("an ancillary packet has the wrong checksum or parity"),
            Err(cause) => {
                self.packets_left = 0;
                Err(cause)
            }
        })
    }
}

/// The word for a byte: bit 8 makes its parity even (ST 291-1).
fn with_parity(byte: u8) -> u16 {
    let parity = (byte.count_ones() % 2) as u16;
    with_inverse(parity << 8 | u16::from(byte))
}

/// Bit 9 is the inverse of bit 8.
fn with_inverse(nine_bits: u16) -> u16 {
    nine_bits | (!nine_bits & 0x100) << 1
}

struct Bits<'a> {
    bytes: &'a [u8],
    position: usize,
}

impl Bits<'_> {
    /// Up to 16 bits, the highest first.
    fn take(&mut self, count: usize) -> Result<u16, &'static str> {
        let end = self.position + count;
        let bytes = self.bytes.get(self.position / 8..end.div_ceil(8));
        let bytes = bytes.ok_or(CUT_SHORT)?;
        let window = bytes
            .iter()
            .fold(0, |window, &byte| window << 8 | u32::from(byte));
        self.position = end;
        let surplus = end.next_multiple_of(8) - end;
        Ok((window >> surplus & ((1 << count) - 1)) as u16)
    }
}
