//! The samples of uncompressed sound, however they are stored.

use super::format::{Codec, Media, Track};
use super::model::property;
use super::set::Set;
use crate::label;
use crate::triplet::Klv;
use crate::unit::Unit;

/// An AES3 element of ST 331 is a header, and then a word for each of eight channels, used or not.
const AES3_HEADER: usize = 4;
const AES3_CHANNELS: usize = 8;
const AES3_WORD: usize = 4;
/// The bits of such a word that are the sample. The others are the channel's number and flags.
const AES3_SAMPLE: u32 = 0x0fff_fff0;
const A_LAW_SILENCE: u8 = 0xd5;
const UNSIGNED_SILENCE: u8 = 0x80;

/// How one sample is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Pcm {
    /// In this many bytes, of which it fills the high bits.
    LittleEndian(usize),
    BigEndian(usize),
    /// In one byte.
    Unsigned,
    ALaw,
    Aes3,
}

impl Pcm {
    pub(super) fn read(descriptor: &Set, codec: Codec) -> Option<Pcm> {
        match codec {
            Codec::Pcm => Pcm::read_linear(descriptor),
            Codec::ALaw => Some(Pcm::ALaw),
            Codec::Aes3 => Some(Pcm::Aes3),
            _ => None,
        }
    }

    fn read_linear(descriptor: &Set) -> Option<Pcm> {
        let number = |property| descriptor.number(property).unwrap_or(0) as usize;
        let needed = number(property::QUANTIZATION_BITS).div_ceil(8);
        // A sample may have more room than it needs. A block that has less is misstated.
        let room = number(property::BLOCK_ALIGN).checked_div(number(property::CHANNEL_COUNT))?;
        let width = if (needed..=4).contains(&room) {
            room
        } else {
            needed
        };
        let is_big_endian = descriptor
            .label(property::SOUND_CODING)
            .is_some_and(|own| own.is(&label::BIG_ENDIAN_SOUND));
        match width {
            1 => Some(Pcm::Unsigned),
            2..=4 if is_big_endian => Some(Pcm::BigEndian(width)),
            2..=4 => Some(Pcm::LittleEndian(width)),
            _ => None,
        }
    }

    fn width(self) -> usize {
        match self {
            Pcm::LittleEndian(width) | Pcm::BigEndian(width) => width,
            Pcm::Unsigned | Pcm::ALaw => 1,
            Pcm::Aes3 => AES3_WORD,
        }
    }

    /// The blocks of `element`, each with one sample of every channel.
    fn blocks(self, element: &[u8], channels: usize) -> impl Iterator<Item = &[u8]> {
        match (self, element.split_first_chunk::<AES3_HEADER>()) {
            // Elements may be padded to one size, so the header counts the blocks.
            (Pcm::Aes3, Some((&[_, low, high, _], words))) => words
                .chunks_exact(AES3_CHANNELS * AES3_WORD)
                .take(u16::from_le_bytes([low, high]).into()),
            _ => element
                .chunks_exact(channels * self.width())
                .take(usize::MAX),
        }
    }

    fn sample(self, stored: &[u8]) -> i32 {
        let low_first = || {
            stored
                .iter()
                .fold(0, |sum: u32, &byte| sum >> 8 | u32::from(byte) << 24)
        };
        match self {
            Pcm::LittleEndian(_) => low_first().cast_signed(),
            Pcm::BigEndian(width) => (low_first().swap_bytes() << (32 - 8 * width)).cast_signed(),
            Pcm::Unsigned => (i32::from(stored[0]) - i32::from(UNSIGNED_SILENCE)) << 24,
            Pcm::ALaw => expand_a_law(stored[0]) << 16,
            Pcm::Aes3 => ((low_first() & AES3_SAMPLE) << 4).cast_signed(),
        }
    }
}

/// ITU-T G.711, to 16 bits.
fn expand_a_law(code: u8) -> i32 {
    let code = i32::from(code ^ 0x55);
    let step = (code & 0x0f) << 4 | 8;
    let size = match code >> 4 & 7 {
        0 => step,
        segment => (step | 0x100) << (segment - 1),
    };
    if code & 0x80 == 0 { -size } else { size }
}

impl Track {
    /// How many channels [`Unit::samples`] can give: none, unless this is uncompressed sound.
    pub fn pcm_channels(&self) -> usize {
        match (self.pcm, self.media) {
            (Some(Pcm::Aes3), Media::Sound { channels, .. }) => {
                AES3_CHANNELS.min(channels as usize)
            }
            (Some(_), Media::Sound { channels, .. }) => channels as usize,
            _ => 0,
        }
    }

    /// An element of `count` silent samples to follow `model`, if this is uncompressed sound.
    pub(crate) fn silence(&self, count: usize, model: &[u8]) -> Option<Vec<u8>> {
        let pcm = self.pcm?;
        let size = count
            .saturating_mul(self.pcm_channels() * pcm.width())
            .min(2 * model.len());
        Some(match pcm {
            Pcm::LittleEndian(_) | Pcm::BigEndian(_) => vec![0; size],
            Pcm::Unsigned => vec![UNSIGNED_SILENCE; size],
            Pcm::ALaw => vec![A_LAW_SILENCE; size],
            Pcm::Aes3 => {
                let mut silent = model.to_vec();
                for word in silent.as_chunks_mut::<AES3_WORD>().0.iter_mut().skip(1) {
                    *word = (u32::from_le_bytes(*word) & !AES3_SAMPLE).to_le_bytes();
                }
                silent
            }
        })
    }
}

impl Unit {
    /// Every element of `track`. Compressed sound has one for each of its frames that starts in this unit.
    pub fn elements_of(&self, track: &Track) -> impl Iterator<Item = &Klv> {
        self.elements
            .iter()
            .filter(|element| track.holds(&element.key))
    }

    /// The samples of one of `track`'s [channels](Track::pcm_channels), counted from 0. Full scale is that of `i32`.
    pub fn samples(&self, track: &Track, channel: usize) -> Vec<i32> {
        let channels = track.pcm_channels();
        let Some(pcm) = track.pcm.filter(|_| channel < channels) else {
            return Vec::new();
        };
        let place = channel * pcm.width()..(channel + 1) * pcm.width();
        let blocks = self
            .elements_of(track)
            .flat_map(|element| pcm.blocks(&element.value, channels));
        blocks
            .map(|block| pcm.sample(&block[place.clone()]))
            .collect()
    }
}
