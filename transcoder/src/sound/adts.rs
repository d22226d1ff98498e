//! ADTS, in which AAC passes through pipes (ISO/IEC 14496-3, 1.A.2.2).

use std::io::Read;

use bytes::Bytes;

const HEADER_BYTES: usize = 7;
const MAX_FRAME_BYTES: usize = 0x1fff;
/// The sync word, MPEG-4, and no checksum.
const START: [u8; 2] = [0xff, 0xf1];
const LOW_COMPLEXITY: u64 = 1;
const VARIABLE_BITRATE: u64 = 0x7ff;
/// By samplingFrequencyIndex (table 1.18).
const SAMPLE_RATES: [u32; 12] = [
    96000, 88200, 64000, 48000, 44100, 32000, 24000, 22050, 16000, 12000, 11025, 8000,
];

/// `None` if AAC has no such sample rate.
pub(super) fn rate_index(sample_rate: u32) -> Option<u8> {
    SAMPLE_RATES
        .iter()
        .position(|&rate| rate == sample_rate)
        .map(|index| index as u8)
}

/// The raw frame inside the next ADTS frame.
pub(crate) fn read(input: &mut impl Read) -> Option<Bytes> {
    let mut header = [0; HEADER_BYTES];
    input.read_exact(&mut header).ok()?;
    if header[..2] != START {
        return None;
    }
    let length = usize::from(header[3] & 3) << 11
        | usize::from(header[4]) << 3
        | usize::from(header[5] >> 5);
    // An empty frame would become a sample that no player can decode.
    if length <= HEADER_BYTES {
        return None;
    }
    let mut frame = vec![0; length - HEADER_BYTES];
    input.read_exact(&mut frame).ok()?;
    Some(frame.into())
}

/// The header for `frame`, if it is a raw one, as GStreamer may store it.
pub(crate) fn missing_header(frame: &[u8], sample_rate: u32, channels: usize) -> Option<Bytes> {
    let length = HEADER_BYTES + frame.len();
    if matches!(frame, [0xff, 0xf0..=0xff, ..]) || length > MAX_FRAME_BYTES {
        return None;
    }
    // Configuration 7 is eight channels.
    let configuration = channels.min(7) as u64;
    let rate = u64::from(rate_index(sample_rate)?);
    let fields = LOW_COMPLEXITY << 38
        | rate << 34
        | configuration << 30
        | (length as u64) << 13
        | VARIABLE_BITRATE << 2;
    Some([&START, &fields.to_be_bytes()[3..]].concat().into())
}
