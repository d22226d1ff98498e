//! The transport mode in Blackmagic's SDI camera control protocol.

use mxf_klv::AncPacket;

const SERVICE: [u8; 2] = [0x51, 0x53];
const CHANGE_CONFIGURATION: u8 = 0;
/// Category 10, parameter 1.
const TRANSPORT_MODE: [u8; 2] = [10, 1];
/// A camera states its own settings with this operation. A switcher's orders have others.
const REPORT: u8 = 2;

/// Whether the camera says that it records, if it says either.
pub(super) fn record_flag(packets: &[AncPacket]) -> Option<bool> {
    let mut packets = packets.iter().filter(|packet| packet.id == SERVICE);
    // The modes are preview, play and record.
    match packets.find_map(|packet| transport_mode(&packet.words))? {
        0 | 1 => Some(false),
        2 => Some(true),
        _ => None,
    }
}

fn transport_mode(mut messages: &[u8]) -> Option<u8> {
    while let Some((&[_, length, command, _], rest)) = messages.split_first_chunk() {
        let length = usize::from(length);
        if let [category, parameter, _, REPORT, mode, ..] = *rest.get(..length)?
            && command == CHANGE_CONFIGURATION
            && [category, parameter] == TRANSPORT_MODE
        {
            return Some(mode);
        }
        messages = rest.get(length.next_multiple_of(4)..)?;
    }
    None
}
