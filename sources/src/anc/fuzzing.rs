//! The fuzz target of this module.

use mxf_klv::AncPacket;

use super::camera::CameraStatus;
use super::frame::AncFrame;
use super::payload::is_second_field;
use super::rp188::timecode;
use crate::packet::AncCoding;

/// Reads `bytes` as a payload of each coding, and as frames of bare packets.
pub fn fuzz(bytes: &[u8]) {
    let mut status = CameraStatus::default();
    let mut read = |packets: &[AncPacket]| {
        timecode(packets);
        status.push(packets);
        status.is_recording();
        status.clip_name();
    };
    for coding in [AncCoding::St2038, AncCoding::Rfc8331] {
        is_second_field(coding, bytes);
        let mut frame = AncFrame::default();
        let _ = frame.add(coding, bytes);
        read(&Vec::from_iter(AncPacket::all_in(&frame.into_element())));
    }
    // Few mutations pass the checksum, so the cameras' layouts are also reached without one.
    let mut rest = bytes;
    let mut packets = Vec::new();
    while let Some(&[did, sdid, count]) = rest.split_off(..3)
        && let Some(words) = rest.split_off(..usize::from(count))
    {
        if did == 0 {
            read(&std::mem::take(&mut packets));
        }
        packets.push(AncPacket {
            id: [did, sdid],
            words: words.to_vec(),
        });
    }
    read(&packets);
}
