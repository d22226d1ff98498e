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
/// Each sample rate, and the fewest samples in a frame of a 60 Hz and of a 50 Hz system.
const RATES: [(u32, [usize; 2]); 3] = [
    (48_000, [1580, 1896]),
    (44_100, [1452, 1742]),
    (32_000, [1053, 1264]),
];
/// These stand for samples that the recorder could not read.
const INVALID_16_BITS: i16 = i16::MIN;
const INVALID_12_BITS: i16 = -0x800;

/// One frame's.
pub(super) struct Sound<'a> {
    pub sample_rate: u32,
    pub channels: usize,
    frame: &'a [u8],
    count: usize,
    /// How many sequences one channel is spread over.
    spread: usize,
    /// Whether two channels of 12 bits take the room of one.
    is_companded: bool,
}

impl<'a> Sound<'a> {
    /// `None` if the frame has no sound.
    pub(super) fn read(frame: &'a [u8]) -> Option<Sound<'a>> {
        let &[SOURCE_PACK, size, _, system, coding] =
            frame.get(SOURCE_PACK_START..)?.first_chunk()?
        else {
            return None;
        };
        let is_50_hz = system & 0x20 != 0;
        let (sample_rate, fewest) = RATES.get(usize::from(coding >> 3 & 7))?;
        let spread = if is_50_hz { 6 } else { 5 };
        let is_companded = coding & 7 == 1;
        let groups = frame.len() / (spread * SEQUENCE);
        Some(Sound {
            sample_rate: *sample_rate,
            channels: if is_companded { 2 * groups } else { groups },
            frame,
            count: fewest[usize::from(is_50_hz)] + usize::from(size & 0x3f),
            spread,
            is_companded,
        })
    }

    /// Those of `channel`, counted from 0. Full scale is that of `i32`.
    pub(super) fn samples(&self, channel: usize) -> Vec<i32> {
        (0..self.count)
            .map(|number| i32::from(self.sample(channel, number).unwrap_or(0)) << 16)
            .collect()
    }

    fn sample(&self, channel: usize, number: usize) -> Option<i16> {
        let spread = self.spread;
        let group = if self.is_companded {
            channel / 2
        } else {
            channel
        };
        let sequence = group * spread + (number / 3 + 2 * (number % 3)) % spread;
        let block = 3 * (number % 3) + number % (9 * spread) / (3 * spread);
        let start = sequence * SEQUENCE + FIRST_SOUND_BLOCK + block * SOUND_BLOCK_STEP;
        let samples = self.frame.get(start + SAMPLES_START..start + BLOCK)?;
        let place = number / (9 * spread);
        if !self.is_companded {
            let sample = i16::from_be_bytes(*samples.as_chunks().0.get(place)?);
            return (sample != INVALID_16_BITS).then_some(sample);
        }
        let &[left, right, low_bits] = samples.as_chunks().0.get(place)?;
        let bytes = if channel.is_multiple_of(2) {
            [left, low_bits]
        } else {
            [right, low_bits << 4]
        };
        let code = i16::from_be_bytes(bytes) >> 4;
        (code != INVALID_12_BITS).then(|| expand(code))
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
