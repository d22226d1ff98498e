//! Ancillary packets in an ST 436 element.

use bytes::BufMut;

use crate::fields::unsigned;
use crate::label;
use crate::triplet::Klv;

const PACKET_HEADER: usize = 14;
const TEN_BIT_CODINGS: std::ops::RangeInclusive<u8> = 7..=9;
const EIGHT_BIT_LUMA: u8 = 4;
const EIGHT_BIT_CHROMA: u8 = 5;
/// Added to a wrapping type of the vertical blanking, it gives that of the horizontal.
const HANC_WRAPPING: u8 = 0x10;

/// The part of a picture that a packet came with. The numbers are ST 436's wrapping types.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AncField {
    /// Either field of a frame; the line says which.
    Either = 1,
    /// The first field.
    First = 2,
    /// The second field.
    Second = 3,
    /// A progressive frame.
    Progressive = 4,
}

/// Where a packet lay in the SDI signal. The default is line 9 of a progressive frame's vertical
/// blanking, in luma samples.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AncPlace {
    /// Counted from 1, through both fields.
    pub line: u16,
    /// The part of the picture.
    pub field: AncField,
    /// Whether it lay in the horizontal blanking.
    pub is_hanc: bool,
    /// Whether it lay in the colour-difference samples.
    pub is_chroma: bool,
}

impl Default for AncPlace {
    fn default() -> AncPlace {
        AncPlace {
            line: 9,
            field: AncField::Progressive,
            is_hanc: false,
            is_chroma: false,
        }
    }
}

impl AncPlace {
    /// The line, the wrapping type and the sample coding.
    fn to_bytes(self) -> [u8; 4] {
        let [high, low] = self.line.to_be_bytes();
        let blanking = if self.is_hanc { HANC_WRAPPING } else { 0 };
        let coding = if self.is_chroma {
            EIGHT_BIT_CHROMA
        } else {
            EIGHT_BIT_LUMA
        };
        [high, low, blanking + self.field as u8, coding]
    }
}

/// One ancillary packet (ST 291).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AncPacket {
    /// The DID and the SDID, which name the service.
    pub id: [u8; 2],
    /// The user words: at most 255.
    pub words: Vec<u8>,
}

impl AncPacket {
    /// The packets of `element`, as far as they are whole; none if it is not an ANC element.
    pub fn all_in(element: &Klv) -> impl Iterator<Item = AncPacket> {
        let is_anc = element.key.shares(&label::ANC_ELEMENT, 13)
            && element.key.0[14] == label::ANC_ELEMENT.0[14];
        let count = match element.value.first_chunk() {
            Some(&count) if is_anc => u16::from_be_bytes(count),
            _ => 0,
        };
        let mut rest = element.value.get(2..).unwrap_or_default();
        (0..count).map_while(move |_| AncPacket::take_from(&mut rest))
    }

    /// Reads the packet at the front of `rest`, and moves past it.
    fn take_from(rest: &mut &[u8]) -> Option<AncPacket> {
        let header = rest.split_off(..PACKET_HEADER)?;
        let length = usize::try_from(unsigned(&header[6..10])?).ok()?;
        let payload = rest.split_off(..length)?;
        let samples = if TEN_BIT_CODINGS.contains(&header[3]) {
            unpack_ten_bit(payload)
        } else {
            payload.to_vec()
        };
        let (&[did, sdid, count], words) = samples.split_first_chunk()?;
        Some(AncPacket {
            id: [did, sdid],
            words: words.iter().copied().take(count.into()).collect(),
        })
    }

    /// The element of a [`DataTrack::anc`](crate::DataTrack::anc) for up to 65,535 packets.
    pub fn element(packets: &[AncPacket]) -> Klv {
        AncPacket::placed_element(packets.iter().map(|packet| (AncPlace::default(), packet)))
    }

    /// Like [`AncPacket::element`], with a place for each packet.
    pub fn placed_element<'a>(
        packets: impl ExactSizeIterator<Item = (AncPlace, &'a AncPacket)>,
    ) -> Klv {
        let packets = packets.take(u16::MAX.into());
        let mut value = (packets.len() as u16).to_be_bytes().to_vec();
        for (place, AncPacket { id, words }) in packets {
            let words = &words[..words.len().min(u8::MAX.into())];
            let samples = 3 + words.len();
            let padded = samples.next_multiple_of(4);
            value.extend(place.to_bytes());
            value.put_u16(samples as u16);
            value.put_u32(padded as u32);
            value.put_u32(1);
            value.extend([id[0], id[1], words.len() as u8]);
            value.extend(words);
            value.put_bytes(0, padded - samples);
        }
        Klv::new(label::ANC_ELEMENT, value)
    }
}

/// A word holds three samples, from the top. The two bits above each byte are parity.
fn unpack_ten_bit(payload: &[u8]) -> Vec<u8> {
    let (words, _) = payload.as_chunks();
    words
        .iter()
        .map(|&word| u32::from_be_bytes(word))
        .flat_map(|word| [22, 12, 2].map(|shift| (word >> shift) as u8))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn packet(coding: u8, samples: u8, payload: &[u8]) -> Vec<u8> {
        let mut packet = vec![0, 9, 4, coding, 0, samples];
        packet.put_u32(payload.len() as u32);
        packet.put_u32(1);
        packet.extend(payload);
        packet
    }

    #[test]
    fn packets_are_read_without_padding_in_either_coding() {
        let ten_bit = [
            0x143 << 22 | 0x205 << 12 | 0x102 << 2,
            0x102 << 22 | 0x1cc << 12 | 0x3ff << 2,
        ]
        .map(u32::to_be_bytes);
        let parts = [
            vec![0, 3],
            packet(4, 5, &[0x61, 1, 2, 7, 8, 0x77, 0, 0]),
            packet(7, 5, ten_bit.as_flattened()),
            vec![0, 9, 4],
        ];
        let read: Vec<_> =
            AncPacket::all_in(&Klv::new(label::ANC_ELEMENT, parts.concat())).collect();
        assert_eq!(
            read,
            [
                AncPacket {
                    id: [0x61, 1],
                    words: vec![7, 8]
                },
                AncPacket {
                    id: [0x43, 5],
                    words: vec![2, 0xcc]
                }
            ]
        );
        assert_eq!(
            AncPacket::element(&read[..1]).value,
            [vec![0, 1], packet(4, 5, &[0x61, 1, 2, 7, 8, 0, 0, 0])].concat()
        );
    }
}
