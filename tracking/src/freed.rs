//! FreeD's D1 message: a camera's position and orientation, and its lens encoders.

use std::time::SystemTime;

use mxf_klv::{TrackerProtocol, TrackerSample};
use serde_json::Value;

use crate::rejection::Rejection;

const D1: u8 = 0xd1;
const MESSAGE_SIZE: usize = 29;
const COUNTS_PER_DEGREE: f64 = 32_768.0;
const COUNTS_PER_METRE: f64 = 64_000.0;
/// Each column's name, and the offset of its 24 bits in a message.
const ANGLES: [(&str, usize); 3] = [("pan_deg", 2), ("tilt_deg", 5), ("roll_deg", 8)];
const POSITIONS: [(&str, usize); 3] = [("x_m", 11), ("y_m", 14), ("z_m", 17)];
/// Each maker scales these in its own way.
const RAW_FIELDS: [(&str, std::ops::Range<usize>); 4] = [
    ("camera_id", 1..2),
    ("zoom_raw", 20..23),
    ("focus_raw", 23..26),
    ("spare", 26..28),
];

fn checksum(message: &[u8]) -> u8 {
    message[..MESSAGE_SIZE - 1]
        .iter()
        .fold(0x40, |rest: u8, &byte| rest.wrapping_sub(byte))
}

/// A serial bridge may put several messages in one datagram.
pub(crate) fn samples(
    datagram: &[u8],
    arrival: SystemTime,
) -> Vec<Result<TrackerSample, Rejection>> {
    let parse = |message| parse_message(message, datagram.len(), arrival);
    match datagram.first() {
        Some(&D1) => datagram.chunks(MESSAGE_SIZE).map(parse).collect(),
        _ => vec![parse(datagram)],
    }
}

fn parse_message(
    message: &[u8],
    datagram_size: usize,
    arrival: SystemTime,
) -> Result<TrackerSample, Rejection> {
    let Ok(&[D1, camera, .., found]) = <&[u8; MESSAGE_SIZE]>::try_from(message) else {
        let cause =
            format!("a datagram of {datagram_size} bytes is not FreeD's 29-byte D1 message");
        return Err(Rejection::new("invalid", cause));
    };
    let expected = checksum(message);
    if found != expected {
        let cause = format!(
            "a FreeD message for camera {camera} has the checksum {found:02x}, not {expected:02x}"
        );
        return Err(Rejection::new("checksum", cause));
    }
    Ok(TrackerSample {
        protocol: TrackerProtocol::FreeD,
        arrival,
        bytes: message.to_vec().into(),
    })
}

fn unsigned(bytes: &[u8]) -> u32 {
    bytes
        .iter()
        .fold(0, |sum, &byte| sum << 8 | u32::from(byte))
}

pub(crate) fn values(message: &[u8]) -> Vec<(&'static str, Value)> {
    if message.len() != MESSAGE_SIZE {
        return Vec::new();
    }
    let signed = |offset: usize| {
        let bytes = [message[offset], message[offset + 1], message[offset + 2], 0];
        f64::from(i32::from_be_bytes(bytes) >> 8)
    };
    let positions =
        POSITIONS.map(|(name, offset)| (name, (signed(offset) / COUNTS_PER_METRE).into()));
    let angles = ANGLES.map(|(name, offset)| (name, (signed(offset) / COUNTS_PER_DEGREE).into()));
    let raw = RAW_FIELDS.map(|(name, range)| (name, unsigned(&message[range]).into()));
    positions.into_iter().chain(angles).chain(raw).collect()
}

/// The message for pan, tilt and roll in degrees, and x, y and height in metres.
pub fn message(angles: [f64; 3], position: [f64; 3]) -> [u8; MESSAGE_SIZE] {
    let mut message = [0; MESSAGE_SIZE];
    message[0] = D1;
    message[1] = 1; // The camera ID.
    let angle_counts = angles.map(|degrees| degrees * COUNTS_PER_DEGREE);
    let position_counts = position.map(|metres| metres * COUNTS_PER_METRE);
    let counts = angle_counts.into_iter().chain(position_counts);
    for ((_, offset), count) in ANGLES.into_iter().chain(POSITIONS).zip(counts) {
        let bytes = (count.round() as i32).to_be_bytes();
        message[offset..offset + 3].copy_from_slice(&bytes[1..]);
    }
    message[MESSAGE_SIZE - 1] = checksum(&message);
    message
}

#[cfg(test)]
mod tests {
    use super::*;

    fn camera_message() -> Vec<u8> {
        [
            &[0xd1, 0, 0xdf, 0x78, 0xaa, 0, 0x47, 0xef][..],
            &[0; 12],
            &[0, 0x40, 0, 0, 0x15, 0x01, 0xd1, 0xff, 0x12],
        ]
        .concat()
    }

    #[test]
    fn a_camera_s_message_decodes() {
        let sample = samples(&camera_message(), SystemTime::UNIX_EPOCH)
            .remove(0)
            .unwrap();
        let shown: Vec<_> = values(&sample.bytes)
            .iter()
            .map(|(name, value)| format!("{name} {:.4}", value.as_f64().unwrap()))
            .collect();
        assert_eq!(shown[3..5], ["pan_deg -65.0573", "tilt_deg 0.5620"]);
        assert_eq!(shown[7..9], ["zoom_raw 16384.0000", "focus_raw 5377.0000"]);
    }

    #[test]
    fn a_bad_checksum_is_named_and_spares_its_neighbour() {
        let mut two = camera_message().repeat(2);
        two[5] ^= 1;
        let got = samples(&two, SystemTime::UNIX_EPOCH);
        assert_eq!(
            got[0],
            Err(Rejection::new(
                "checksum",
                "a FreeD message for camera 0 has the checksum 12, not 11".into()
            ))
        );
        assert!(got[1].is_ok());
    }
}
