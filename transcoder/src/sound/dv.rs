//! The sound that is shuffled among a DV frame's blocks (IEC 61834-2, ST 314, ST 370).

const BLOCK: usize = 80;
const SEQUENCE: usize = 150 * BLOCK;
/// Of a sequence's nine sound blocks: where the first is, and how far it is to the next.
const FIRST_SOUND_BLOCK: usize = 6 * BLOCK;
const SOUND_BLOCK_STEP: usize = 16 * BLOCK;
/// A sound block is an id, a pack, and then samples.
const PACK_START: usize = 3;
const SAMPLES_START: usize = 8;
/// The AAUX source pack, which is in the fourth sound block of the first sequence.
const SOURCE_PACK: u8 = 0x50;
const SOURCE_PACK_START: usize = FIRST_SOUND_BLOCK + 3 * SOUND_BLOCK_STEP + PACK_START;
/// By the source pack's code for the sample rate.
const RATES: [RateEntry; 3] = [
    RateEntry {
        sample_rate: 48_000,
        min_samples_60_hz: 1580,
        min_samples_50_hz: 1896,
    },
    RateEntry {
        sample_rate: 44_100,
        min_samples_60_hz: 1452,
        min_samples_50_hz: 1742,
    },
    RateEntry {
        sample_rate: 32_000,
        min_samples_60_hz: 1053,
        min_samples_50_hz: 1264,
    },
];
/// These stand for samples that the recorder could not read.
const INVALID_16_BITS: i16 = i16::MIN;
const INVALID_12_BITS: i16 = -0x800;

/// A sample rate, and the fewest samples that a frame has at it in each system.
struct RateEntry {
    sample_rate: u32,
    min_samples_60_hz: usize,
    min_samples_50_hz: usize,
}

/// The sound of one DV frame.
pub(super) struct DvSound<'a> {
    pub sample_rate: u32,
    pub channels: usize,
    frame: &'a [u8],
    sample_count: usize,
    /// How many sequences one channel is spread over.
    sequences: usize,
    /// Whether two channels of 12 bits take the room of one.
    is_companded: bool,
}

impl<'a> DvSound<'a> {
    /// `None` if the frame has no sound.
    pub(super) fn read(frame: &'a [u8]) -> Option<DvSound<'a>> {
        let &[SOURCE_PACK, size, _, system, coding] =
            frame.get(SOURCE_PACK_START..)?.first_chunk()?
        else {
            return None;
        };
        let is_50_hz = system & 0x20 != 0;
        let rate = RATES.get(usize::from(coding >> 3 & 7))?;
        let min_samples = if is_50_hz {
            rate.min_samples_50_hz
        } else {
            rate.min_samples_60_hz
        };
        let sequences = if is_50_hz { 6 } else { 5 };
        let is_companded = coding & 7 == 1;
        let groups = frame.len() / (sequences * SEQUENCE);
        Some(DvSound {
            sample_rate: rate.sample_rate,
            channels: if is_companded { 2 * groups } else { groups },
            frame,
            sample_count: min_samples + usize::from(size & 0x3f),
            sequences,
            is_companded,
        })
    }

    /// The samples of `channel`, counted from 0. Full scale is that of `i32`.
    pub(super) fn samples(&self, channel: usize) -> Vec<i32> {
        (0..self.sample_count)
            .map(|number| i32::from(self.sample(channel, number).unwrap_or(0)) << 16)
            .collect()
    }

    fn sample(&self, channel: usize, number: usize) -> Option<i16> {
        let sequences = self.sequences;
        let group = if self.is_companded {
            channel / 2
        } else {
            channel
        };
        let sequence = group * sequences + (number / 3 + 2 * (number % 3)) % sequences;
        let block = 3 * (number % 3) + number % (9 * sequences) / (3 * sequences);
        let start = sequence * SEQUENCE + FIRST_SOUND_BLOCK + block * SOUND_BLOCK_STEP;
        let samples = self.frame.get(start + SAMPLES_START..start + BLOCK)?;
        let index = number / (9 * sequences);
        if !self.is_companded {
            let sample = i16::from_be_bytes(*samples.as_chunks().0.get(index)?);
            return (sample != INVALID_16_BITS).then_some(sample);
        }
        let &[left, right, low_bits] = samples.as_chunks().0.get(index)?;
        let bytes = if channel.is_multiple_of(2) {
            [left, low_bits]
        } else {
            [right, low_bits << 4]
        };
        let code = i16::from_be_bytes(bytes) >> 4;
        if code == INVALID_12_BITS {
            return None;
        }
        Some(expand(code))
    }
}

/// From 12 bits to 16. Beyond the first 512 codes, the step doubles with every 256.
fn expand(code: i16) -> i16 {
    if code < 0 {
        return !expand(!code);
    }
    let doublings = (code / 256 - 1).max(0);
    (code - 256 * doublings) << doublings
}
