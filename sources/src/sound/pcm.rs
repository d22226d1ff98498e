//! Sound with no frames: linear PCM, and G.711.

use super::block::Pcm;
use super::frame::Fault;

const MAX_SAMPLE_RATE: u32 = 384_000;
const MAX_CHANNELS: u32 = 64;

type Convert = fn(&[u8]) -> Vec<i32>;

#[derive(Clone, Copy)]
pub(super) enum SampleCoding {
    ALaw,
    MuLaw,
    Linear { bits: u32, is_big_endian: bool },
}

pub(super) struct PcmReader {
    sample_rate: u32,
    channels: usize,
    sample_bytes: usize,
    convert: Convert,
}

impl PcmReader {
    pub(super) fn new(
        coding: SampleCoding,
        sample_rate: u32,
        channels: u32,
    ) -> Result<PcmReader, Fault> {
        let refusal = |what: String| Fault {
            kind: "format",
            text: format!("sound {what} is not supported"),
        };
        if !(1..=MAX_SAMPLE_RATE).contains(&sample_rate) {
            return Err(refusal(format!("at {sample_rate} Hz")));
        }
        if !(1..=MAX_CHANNELS).contains(&channels) {
            return Err(refusal(format!("with {channels} channels")));
        }
        let (sample_bytes, convert): (usize, Convert) = match coding {
            SampleCoding::ALaw => (1, |data| data.iter().copied().map(a_law).collect()),
            SampleCoding::MuLaw => (1, |data| data.iter().copied().map(mu_law).collect()),
            SampleCoding::Linear {
                bits,
                is_big_endian,
            } => match (bits, is_big_endian) {
                (16, true) => (2, big_endian::<2>),
                (24, true) => (3, big_endian::<3>),
                (32, true) => (4, big_endian::<4>),
                (16, false) => (2, little_endian::<2>),
                (24, false) => (3, little_endian::<3>),
                (32, false) => (4, little_endian::<4>),
                _ => return Err(refusal(format!("of {bits} bits"))),
            },
        };
        Ok(PcmReader {
            sample_rate,
            channels: channels as usize,
            sample_bytes,
            convert,
        })
    }

    /// Bytes at the end that do not make a sample for every channel are left out.
    pub(super) fn read(&self, data: &[u8]) -> Pcm {
        let spare_bytes = data.len() % (self.sample_bytes * self.channels);
        Pcm {
            sample_rate: self.sample_rate,
            channels: self.channels,
            samples: (self.convert)(&data[..data.len() - spare_bytes]),
        }
    }
}

fn big_endian<const BYTES: usize>(data: &[u8]) -> Vec<i32> {
    let widen = |sample: &[u8; BYTES]| {
        let mut word = [0; 4];
        word[..BYTES].copy_from_slice(sample);
        i32::from_be_bytes(word)
    };
    data.as_chunks().0.iter().map(widen).collect()
}

fn little_endian<const BYTES: usize>(data: &[u8]) -> Vec<i32> {
    let widen = |sample: &[u8; BYTES]| {
        let mut word = [0; 4];
        word[4 - BYTES..].copy_from_slice(sample);
        i32::from_le_bytes(word)
    };
    data.as_chunks().0.iter().map(widen).collect()
}

/// G.711, table 1: a sign, a segment and a step, with every other bit inverted. It gives 13 bits.
fn a_law(code: u8) -> i32 {
    let code = code ^ 0x55;
    let step = 2 * i32::from(code & 15) + 1;
    let magnitude = match code >> 4 & 7 {
        0 => step,
        segment => (32 + step) << (segment - 1),
    };
    let sign = if code & 0x80 == 0 { -1 } else { 1 };
    sign * (magnitude << 19)
}

/// G.711, table 2: likewise, with every bit inverted. It gives 14 bits.
fn mu_law(code: u8) -> i32 {
    const BIAS: i32 = 33;
    let code = !code;
    let magnitude = ((2 * i32::from(code & 15) + BIAS) << (code >> 4 & 7)) - BIAS;
    let sign = if code & 0x80 == 0 { 1 } else { -1 };
    sign * (magnitude << 18)
}
