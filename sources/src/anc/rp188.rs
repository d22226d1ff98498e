//! Ancillary timecode (RP 188, now ST 12-2).

use mxf_klv::AncPacket;

use crate::label::Label;

const SERVICE: [u8; 2] = [0x60, 0x60];
/// The payload types of LTC and of each field's VITC, in the order of preference.
const KINDS: [u8; 3] = [0, 1, 2];

/// The RP 188 timecode among one frame's packets: LTC if there is any, else VITC.
pub(crate) fn timecode(packets: &[AncPacket]) -> Option<Label> {
    codewords(packets).find_map(|words| Label::from_nibbles(nibbles(words, 0)))
}

/// The user bits of that timecode, with binary group 1 lowest.
pub(super) fn user_bits(packets: &[AncPacket]) -> Option<u32> {
    let groups = nibbles(codewords(packets).next()?, 1);
    let append = |bits, &group| bits << 4 | u32::from(group);
    Some(groups.iter().rev().fold(0, append))
}

/// The words of each timecode packet, the preferred first.
fn codewords(packets: &[AncPacket]) -> impl Iterator<Item = &[u8; 16]> {
    KINDS.into_iter().flat_map(move |kind| {
        packets
            .iter()
            .filter(|packet| packet.id == SERVICE)
            .filter_map(|packet| <&[u8; 16]>::try_from(&packet.words[..]).ok())
            .filter(move |words| kind_of(words) == kind)
    })
}

/// Bit 3 of the first eight words, lowest first.
fn kind_of(words: &[u8; 16]) -> u8 {
    let append = |kind, word: &u8| kind << 1 | word >> 3 & 1;
    words[..8].iter().rev().fold(0, append)
}

/// The high halves of every second word. Time and user bits take turns.
fn nibbles(words: &[u8; 16], first: usize) -> [u8; 8] {
    std::array::from_fn(|index| words[first + 2 * index] >> 4)
}
