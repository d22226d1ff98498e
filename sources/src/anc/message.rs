//! The KLV messages (RP 214) in which ARRI and Sony cameras name their clips.

use std::collections::BTreeMap;
use std::ops::Range;

use mxf_klv::AncPacket;

const SERVICE: [u8; 2] = [0x44, 0x04];
const KEY_BYTES: usize = 16;
/// Without its last byte, which is a version.
const ARRI_KEY: &[u8] = b"\x06\x0e\x2b\x34\x02\x05\x01\x0d\x0e\x17\x00\x00\x00\x11\x01";
const SONY_KEY: &[u8] = b"\x06\x0e\x2b\x34\x01\x01\x01\x06\x0e\x06\x01\x05\x01";
/// The clip name in ARRI's block: the newer place, then the older.
const ARRI_NAMES: [Range<usize>; 2] = [0x6bb..0x6dd, 0x698..0x6b0];
/// Four bytes of unknown meaning come before Sony's.
const SONY_NAME_OFFSET: usize = 4;
const UMID_BYTES: usize = 32;
const UMID_PREFIX: &[u8] = b"\x06\x0a\x2b\x34";
const MAX_NAME_BYTES: usize = 64;

/// What one frame's messages say.
#[derive(Default)]
pub(super) struct ClipMessages {
    pub name: Option<String>,
    /// Whether Sony's place for the UMID of the open file is filled, if there is such a place.
    pub has_umid: Option<bool>,
}

impl ClipMessages {
    pub(super) fn read(packets: &[AncPacket]) -> ClipMessages {
        let mut found = ClipMessages::default();
        for Message { bytes, .. } in reassemble(packets).values() {
            let Some((length, rest)) = bytes.get(KEY_BYTES..).and_then(split_length) else {
                continue;
            };
            let (value, trailer) = rest.split_at(length.min(rest.len()));
            if bytes.starts_with(ARRI_KEY) {
                let mut places = ARRI_NAMES.into_iter();
                found.name = places.find_map(|place| clip_name(value.get(place)?));
            } else if bytes.starts_with(SONY_KEY) && value.len() == length {
                found.name = value.get(SONY_NAME_OFFSET..).and_then(clip_name);
                found.has_umid = has_umid(trailer);
            }
        }
        found
    }
}

#[derive(Default)]
struct Message {
    packets: u16,
    bytes: Vec<u8>,
}

/// Each message by its id, as far as its packets follow one another.
fn reassemble(packets: &[AncPacket]) -> BTreeMap<u8, Message> {
    let mut messages = BTreeMap::<u8, Message>::new();
    for packet in packets.iter().filter(|packet| packet.id == SERVICE) {
        let Some((&[id, first, second], bytes)) = packet.words.split_first_chunk() else {
            continue;
        };
        // Sony counts with the high byte first, and ARRI with the low.
        let number = u16::from_be_bytes([first, second]).min(u16::from_le_bytes([first, second]));
        let message = messages.entry(id).or_default();
        if number.checked_sub(1) == Some(message.packets) {
            message.packets = number;
            message.bytes.extend(bytes);
        }
    }
    messages
}

/// A BER length of up to three bytes, and what follows it.
fn split_length(bytes: &[u8]) -> Option<(usize, &[u8])> {
    match bytes.split_first()? {
        (&short @ ..=0x7f, rest) => Some((short.into(), rest)),
        (&long @ 0x81..=0x83, rest) => {
            let (digits, rest) = rest.split_at_checked(usize::from(long & 0x7f))?;
            let append = |length, &digit| length << 8 | usize::from(digit);
            Some((digits.iter().fold(0, append), rest))
        }
        _ => None,
    }
}

fn has_umid(trailer: &[u8]) -> Option<bool> {
    let umid = trailer.get(..UMID_BYTES)?;
    if umid.starts_with(UMID_PREFIX) {
        Some(true)
    } else if umid == [0; UMID_BYTES] {
        Some(false)
    } else {
        None
    }
}

/// The text up to its padding, with `_` for whatever would be unsafe in a file's name.
fn clip_name(field: &[u8]) -> Option<String> {
    let text = field.split(|byte| matches!(byte, 0 | 0xff)).next()?;
    let text = text[..text.len().min(MAX_NAME_BYTES)].trim_ascii();
    if !text.iter().any(u8::is_ascii_alphanumeric) {
        return None;
    }
    let safe = |&byte: &u8| {
        if byte.is_ascii_alphanumeric() || byte == b'-' {
            char::from(byte)
        } else {
            '_'
        }
    };
    Some(text.iter().map(safe).collect())
}
