//! The samples of uncompressed sound, however they are stored.

use super::codec::Codec;
use super::model::property;
use super::set::LocalSet;
use crate::label;

/// An AES3 element of ST 331 is a header, and then a word for each of eight channels, used or not.
const AES3_HEADER: usize = 4;
pub(super) const AES3_CHANNELS: usize = 8;
const AES3_WORD: usize = 4;
/// The bits of such a word that are the sample. The others are the channel's number and flags.
const AES3_SAMPLE: u32 = 0x0fff_fff0;
const A_LAW_SILENCE: u8 = 0xd5;
const UNSIGNED_SILENCE: u8 = 0x80;

/// How one sample is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum PcmLayout {
    /// In this many bytes, of which it fills the high bits.
    LittleEndian(usize),
    BigEndian(usize),
    /// In one byte.
    Unsigned,
    ALaw,
    Aes3,
}

impl PcmLayout {
    pub(super) fn read(descriptor: &LocalSet, codec: Codec) -> Option<PcmLayout> {
        match codec {
            Codec::Pcm => PcmLayout::read_linear(descriptor),
            Codec::ALaw => Some(PcmLayout::ALaw),
            Codec::Aes3 => Some(PcmLayout::Aes3),
            _ => None,
        }
    }

    fn read_linear(descriptor: &LocalSet) -> Option<PcmLayout> {
        let number = |property| descriptor.number(property).unwrap_or(0) as usize;
        let needed_width = number(property::QUANTIZATION_BITS).div_ceil(8);
        // A sample may have more room than it needs. A block that has less is misstated.
        let stated_width =
            number(property::BLOCK_ALIGN).checked_div(number(property::CHANNEL_COUNT))?;
        let width = if (needed_width..=4).contains(&stated_width) {
            stated_width
        } else {
            needed_width
        };
        let is_big_endian = descriptor
            .label(property::SOUND_CODING)
            .is_some_and(|coding| coding.is(&label::BIG_ENDIAN_SOUND));
        match width {
            1 => Some(PcmLayout::Unsigned),
            2..=4 if is_big_endian => Some(PcmLayout::BigEndian(width)),
            2..=4 => Some(PcmLayout::LittleEndian(width)),
            _ => None,
        }
    }

    pub(super) fn width(self) -> usize {
        match self {
            PcmLayout::LittleEndian(width) | PcmLayout::BigEndian(width) => width,
            PcmLayout::Unsigned | PcmLayout::ALaw => 1,
            PcmLayout::Aes3 => AES3_WORD,
        }
    }

    /// The blocks of `element`, each with one sample of every channel.
    pub(super) fn blocks(self, element: &[u8], channels: usize) -> impl Iterator<Item = &[u8]> {
        match (self, element.split_first_chunk::<AES3_HEADER>()) {
            // Elements may be padded to one size, so the header counts the blocks.
            (PcmLayout::Aes3, Some((&[_, low, high, _], words))) => words
                .chunks_exact(AES3_CHANNELS * AES3_WORD)
                .take(u16::from_le_bytes([low, high]).into()),
            _ => element
                .chunks_exact(channels * self.width())
                .take(usize::MAX),
        }
    }

    pub(super) fn sample(self, stored: &[u8]) -> i32 {
        let low_first = || {
            stored
                .iter()
                .fold(0, |sum: u32, &byte| sum >> 8 | u32::from(byte) << 24)
        };
        match self {
            PcmLayout::LittleEndian(_) => low_first().cast_signed(),
            PcmLayout::BigEndian(width) => {
                (low_first().swap_bytes() << (32 - 8 * width)).cast_signed()
            }
            PcmLayout::Unsigned => (i32::from(stored[0]) - i32::from(UNSIGNED_SILENCE)) << 24,
            PcmLayout::ALaw => expand_a_law(stored[0]) << 16,
            PcmLayout::Aes3 => ((low_first() & AES3_SAMPLE) << 4).cast_signed(),
        }
    }

    /// An element of `count` silent samples in each of `channels`, to follow `model`.
    pub(super) fn silence(self, count: usize, channels: usize, model: &[u8]) -> Vec<u8> {
        let size = count
            .saturating_mul(channels * self.width())
            .min(2 * model.len());
        match self {
            PcmLayout::LittleEndian(_) | PcmLayout::BigEndian(_) => vec![0; size],
            PcmLayout::Unsigned => vec![UNSIGNED_SILENCE; size],
            PcmLayout::ALaw => vec![A_LAW_SILENCE; size],
            PcmLayout::Aes3 => {
                let mut silent = model.to_vec();
                for word in silent.as_chunks_mut::<AES3_WORD>().0.iter_mut().skip(1) {
                    *word = (u32::from_le_bytes(*word) & !AES3_SAMPLE).to_le_bytes();
                }
                silent
            }
        }
    }
}

/// ITU-T G.711, to 16 bits.
fn expand_a_law(code: u8) -> i32 {
    let code = i32::from(code ^ 0x55);
    let step = (code & 0x0f) << 4 | 8;
    let magnitude = match code >> 4 & 7 {
        0 => step,
        segment => (step | 0x100) << (segment - 1),
    };
    if code & 0x80 == 0 {
        -magnitude
    } else {
        magnitude
    }
}
