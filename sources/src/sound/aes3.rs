//! AES3 pairs in a transport stream (SMPTE ST 302).

use super::block::Pcm;
use super::frame::Fault;

const SAMPLE_RATE: u32 = 48_000;
const MAX_PAIRS: usize = 4;
/// The validity, user, status and framing bits that follow each sample.
const FLAG_BITS: usize = 4;
/// What starts a burst of ST 337 data, in its 16, 20 and 24-bit modes.
const PREAMBLES: [[u32; 2]; 3] = [
    [0xf872_0000, 0x4e1f_0000],
    [0x6f87_2000, 0x54e1_f000],
    [0x96f8_7200, 0xa54e_1f00],
];
/// A pair counts as data for this long after a preamble, since bursts span packets.
const DATA_SAMPLES: usize = SAMPLE_RATE as usize / 2;

#[derive(Default)]
pub(super) struct Aes3Reader {
    /// For each pair, how much longer it counts as data.
    data_samples_left: [usize; MAX_PAIRS],
}

/// The samples of one packet.
pub(super) fn unpack(packet: &[u8]) -> Result<Pcm, Fault> {
    let Some((header, payload)) = packet.split_first_chunk::<4>() else {
        return Err(Fault::fixed("an ST 302 packet has no header"));
    };
    if usize::from(u16::from_be_bytes([header[0], header[1]])) != payload.len() {
        return Err(Fault::fixed("an ST 302 packet is not as long as it says"));
    }
    let channels = 2 * (usize::from(header[2] >> 6) + 1);
    let mut samples = match header[3] >> 4 & 3 {
        0 => unpack_pairs::<5>(payload),
        1 => unpack_pairs::<6>(payload),
        2 => unpack_pairs::<7>(payload),
        _ => return Err(Fault::fixed("an ST 302 packet has a reserved sample size")),
    };
    samples.truncate(samples.len() / channels * channels);
    Ok(Pcm {
        sample_rate: SAMPLE_RATE,
        channels,
        samples,
    })
}

/// Each sample is sent with its lowest bit first.
fn unpack_pairs<const PAIR_BYTES: usize>(payload: &[u8]) -> Vec<i32> {
    let subframe_bits = 4 * PAIR_BYTES;
    let unused_bits = 32 - (subframe_bits - FLAG_BITS);
    let unpack = |pair: &[u8; PAIR_BYTES]| {
        let mut word = [0; 8];
        word[..PAIR_BYTES].copy_from_slice(pair);
        let bits = u64::from_be_bytes(word).reverse_bits();
        [bits, bits >> subframe_bits].map(|subframe| (subframe as i32) << unused_bits)
    };
    let pairs: Vec<[i32; 2]> = payload.as_chunks().0.iter().map(unpack).collect();
    pairs.into_flattened()
}

impl Aes3Reader {
    /// Silences each pair that carries data such as Dolby E, which would play as loud noise.
    /// Returns how many do.
    pub(super) fn mute_data(&mut self, pcm: &mut Pcm) -> usize {
        let pair_count = pcm.channels / 2;
        let (pairs, _) = pcm.samples.as_chunks_mut::<2>();
        let length = pairs.len() / pair_count;
        let mut muted = 0;
        for (index, left) in self.data_samples_left[..pair_count].iter_mut().enumerate() {
            if has_burst(pairs.iter().skip(index).step_by(pair_count)) {
                *left = DATA_SAMPLES;
            }
            if *left == 0 {
                continue;
            }
            *left = left.saturating_sub(length);
            muted += 1;
            for pair in pairs.iter_mut().skip(index).step_by(pair_count) {
                *pair = [0, 0];
            }
        }
        muted
    }
}

/// Zeros come before a burst, which keeps sound from looking like one by chance.
fn has_burst<'a>(pairs: impl Iterator<Item = &'a [i32; 2]>) -> bool {
    let mut follows_zeros = true;
    for pair in pairs {
        if follows_zeros && PREAMBLES.contains(&pair.map(i32::cast_unsigned)) {
            return true;
        }
        follows_zeros = *pair == [0, 0];
    }
    false
}
