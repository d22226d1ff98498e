//! The header of MPEG audio, layers I to III (ISO/IEC 11172-3, 2.4.2.3, and 13818-3).

use bytes::Bytes;

use super::external::ExternalCodec;
use super::frame::{BuiltinCodec, CodedFrame, Fault, Format};
use super::framer::{Header, Syntax};

pub(super) const MPEG_AUDIO: Syntax = Syntax {
    name: "MPEG audio",
    header_bytes: 4,
    read_header,
};

// Kilobits a second, from index 1. Index 0 is the free format, whose frames state no length.
const LAYER_1: [u32; 14] = [
    32, 64, 96, 128, 160, 192, 224, 256, 288, 320, 352, 384, 416, 448,
];
const LAYER_2: [u32; 14] = [
    32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384,
];
const LAYER_3: [u32; 14] = [
    32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320,
];
const LOW_RATE_LAYER_1: [u32; 14] = [
    32, 48, 56, 64, 80, 96, 112, 128, 144, 160, 176, 192, 224, 256,
];
const LOW_RATE_OTHERS: [u32; 14] = [8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160];
const SAMPLE_RATES: [u32; 3] = [44_100, 48_000, 32_000];
const SINGLE_CHANNEL: u8 = 3;

/// The format, and the length of the frame.
fn read_format(bytes: &[u8]) -> Option<(Format, usize)> {
    let &[0xff, kind @ 0xe0..=0xff, rates, mode] = bytes.first_chunk()? else {
        return None;
    };
    let rate_divisor = match kind >> 3 & 3 {
        3 => 1,
        2 => 2,
        0 => 4,
        _ => return None,
    };
    let (codec, frame_samples, bitrates) = match (kind >> 1 & 3, rate_divisor) {
        (3, 1) => (BuiltinCodec::Mp1, 384, &LAYER_1),
        (3, _) => (BuiltinCodec::Mp1, 384, &LOW_RATE_LAYER_1),
        (2, 1) => (BuiltinCodec::Mp2, 1152, &LAYER_2),
        (2, _) => (BuiltinCodec::Mp2, 1152, &LOW_RATE_OTHERS),
        (1, 1) => (BuiltinCodec::Mp3, 1152, &LAYER_3),
        (1, _) => (BuiltinCodec::Mp3, 576, &LOW_RATE_OTHERS),
        _ => return None,
    };
    let bitrate = 1000 * bitrates.get(usize::from(rates >> 4).checked_sub(1)?)?;
    let sample_rate = SAMPLE_RATES.get(usize::from(rates >> 2 & 3))? / rate_divisor;
    let slot_bytes = if codec == BuiltinCodec::Mp1 { 4 } else { 1 };
    let padding = u32::from(rates >> 1 & 1);
    let slots = frame_samples / 8 / slot_bytes * bitrate / sample_rate + padding;
    // The standard forbids some rates in each mode, and Symphonia refuses them. FFmpeg's default
    // for mono is one.
    let is_mono = mode >> 6 == SINGLE_CHANNEL;
    let is_unusual = match bitrate / 1000 {
        224.. => is_mono,
        32 | 48 | 56 | 80 => !is_mono,
        _ => false,
    };
    let (external, builtin) = if codec == BuiltinCodec::Mp2 && is_unusual {
        (Some(ExternalCodec::Mp2), None)
    } else {
        (None, Some(codec))
    };
    let format = Format {
        name: MPEG_AUDIO.name,
        sample_rate,
        frame_samples,
        layout: if is_mono { 1 } else { 2 },
        external,
        builtin,
    };
    Some((format, (slots * slot_bytes) as usize))
}

fn read_header(bytes: &[u8]) -> Option<Header> {
    let (format, frame_bytes) = read_format(bytes)?;
    Some(Header {
        frame_bytes,
        // The version, the layer, the rate and the channels.
        signature: u16::from_be_bytes([bytes[1] & 0x1e, bytes[2] & 0x0c | format.layout]),
    })
}

pub(super) fn frame(data: Bytes) -> Result<CodedFrame, Fault> {
    let (format, _) =
        read_format(&data).ok_or_else(|| Fault::fixed("a frame of MPEG audio has no header"))?;
    Ok(CodedFrame {
        format,
        data,
        header_bytes: 0,
    })
}
