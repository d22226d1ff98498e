//! The fuzz target's way in.

use std::time::SystemTime;

use bytes::Bytes;

use super::decoder::SoundDecoder;
use super::ltc::LtcReader;
use crate::packet::{Packet, SoundCoding};

/// The first byte chooses the coding, the second the size of the packets, and the third which of
/// them have no time, are damaged or follow a loss.
pub fn fuzz(bytes: &[u8]) {
    let [choice, size, faults, stream @ ..] = bytes else {
        return;
    };
    let (coding, stream) = choose_coding(*choice, stream);
    let mut decoder = SoundDecoder::new(&coding, None);
    let mut ltc = LtcReader::new(48_000);
    let mut drain = |decoder: &mut SoundDecoder| {
        while let Some(output) = decoder.pop() {
            let Ok(block) = output else { continue };
            assert!(block.sample_rate > 0 && block.samples.len() % block.channels == 0);
            ltc.push(&block.samples);
            while ltc.pop().is_some() {}
        }
    };
    let packet_bytes = usize::from(*size).pow(2) + 1;
    for (index, data) in stream.chunks(packet_bytes).enumerate() {
        let has_fault = |place: usize| index % 8 == place && faults >> place & 1 == 1;
        let time = index as i64 * 20_000_000;
        let data = Bytes::copy_from_slice(data);
        let mut packet = Packet::new(0, time, data, SystemTime::UNIX_EPOCH);
        if has_fault(1) || has_fault(4) {
            packet.time = None;
        }
        packet.is_damaged = has_fault(2) || has_fault(5);
        if has_fault(3) || has_fault(6) {
            decoder.note_loss();
        }
        decoder.push(packet);
        drain(&mut decoder);
    }
    decoder.finish();
    drain(&mut decoder);
}

/// Bare AAC takes its configuration from the start of `stream`. Returns what is left of that.
fn choose_coding(choice: u8, stream: &[u8]) -> (SoundCoding, &[u8]) {
    let variant = u32::from(choice >> 4);
    let sample_rate = 48_000;
    let channels = variant / 4 + 1;
    let coding = match choice % 16 {
        0 => SoundCoding::Adts,
        1 => SoundCoding::Latm,
        2 => SoundCoding::MpegAudio,
        3 => SoundCoding::Ac3,
        4 => SoundCoding::Aes3,
        5 => SoundCoding::ALaw {
            sample_rate,
            channels,
        },
        6 => SoundCoding::MuLaw {
            sample_rate,
            channels,
        },
        7 | 8 => SoundCoding::Pcm {
            sample_rate,
            channels,
            bits: 8 * (variant % 4 + 1),
            is_big_endian: choice % 2 == 1,
        },
        _ => {
            let (config, rest) = stream.split_at(stream.len().min(variant as usize));
            return (SoundCoding::Aac(Bytes::copy_from_slice(config)), rest);
        }
    };
    (coding, stream)
}
