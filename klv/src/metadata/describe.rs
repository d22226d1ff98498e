//! Whole headers for pictures and sound that did not come in MXF.

use super::build::{DataTrack, HeaderBuilder, TrackOutline};
use super::header::Header;
use super::model::{class, property};
use super::picture_format::PictureFormat;
use crate::label::{self, Ul};
use crate::time::{Rate, Timecode};

const PICTURE_ITEM: u8 = 0x15;
const SOUND_ITEM: u8 = 0x16;
const WAVE_ELEMENT: u8 = 0x01;
/// The elements of one item are counted in seven bits (ST 379-2).
const MAX_ELEMENTS: usize = 127;
const SAMPLE_BYTES: u32 = 3;

/// A frame-wrapped track to describe.
#[derive(Clone, Debug, PartialEq)]
pub enum EssenceTrack {
    /// Pictures.
    Picture(PictureFormat),
    /// Interleaved PCM of 24 bits, low byte first.
    Sound {
        /// Samples a second.
        sample_rate: u32,
        /// How many channels.
        channels: u32,
    },
    /// Data. Its elements keep their key, unless another track has that number.
    Data(DataTrack),
}

impl Header {
    /// A header for a stream of `tracks` that starts at midnight, and the key of each track's
    /// elements; `None` without tracks, or if the rate or a track is absurd.
    pub fn for_essence(tracks: &[EssenceTrack], rate: Rate) -> Option<(Header, Vec<Ul>)> {
        let keys = element_keys(tracks)?;
        let midnight = Timecode::new(0, rate.rounded().try_into().ok()?, false);
        let mut builder = HeaderBuilder::new(rate, midnight);
        for (track, &key) in tracks.iter().zip(&keys) {
            match track {
                EssenceTrack::Picture(format) => builder.add_picture_track(format, key)?,
                EssenceTrack::Sound {
                    sample_rate,
                    channels,
                } => builder.add_sound_track(*sample_rate, *channels, key)?,
                EssenceTrack::Data(data) => builder.add_data_track(data, key),
            }
        }
        Some((builder.finish(None)?, keys))
    }
}

/// A key for each track, each with a track number of its own.
fn element_keys(tracks: &[EssenceTrack]) -> Option<Vec<Ul>> {
    let mut keys = Vec::new();
    for track in tracks {
        let is_alike =
            |other: &&EssenceTrack| std::mem::discriminant(*other) == std::mem::discriminant(track);
        let count = tracks.iter().filter(is_alike).count();
        if count > MAX_ELEMENTS {
            return None;
        }
        let first_key =
            |item, kind| label::ESSENCE_ELEMENT.with_tail(1, [item, count as u8, kind, 1]);
        keys.push(match track {
            EssenceTrack::Picture(format) => first_key(PICTURE_ITEM, format.element_type()),
            EssenceTrack::Sound { .. } => first_key(SOUND_ITEM, WAVE_ELEMENT),
            EssenceTrack::Data(data) => data.element,
        });
    }

    // ANC chooses first, since `AncPacket::element` knows only one key.
    let is_anc = |track: &EssenceTrack| matches!(track, EssenceTrack::Data(data) if data.is_anc());
    let mut order: Vec<usize> = (0..tracks.len()).collect();
    order.sort_by_key(|&index| !is_anc(&tracks[index]));
    let mut taken = Vec::new();
    for index in order {
        let key = &mut keys[index];
        while taken.contains(&key.track_number()) {
            key.0[15] = key.0[15].checked_add(1)?;
        }
        taken.push(key.track_number());
    }
    Some(keys)
}

impl HeaderBuilder {
    /// ST 382.
    fn add_sound_track(&mut self, sample_rate: u32, channels: u32, element: Ul) -> Option<()> {
        if channels == 0 {
            return None;
        }
        let audio_rate = Rate::new(sample_rate, 1)?;
        let block_bytes = u16::try_from(channels.checked_mul(SAMPLE_BYTES)?).ok()?;
        let bytes_per_second = sample_rate.checked_mul(block_bytes.into())?;
        let descriptor = self.add_track(&TrackOutline {
            name: "Sound",
            definition: label::SOUND_DEFINITION,
            element,
            container: label::WAVE_CONTAINER,
            descriptor: class::WAVE_DESCRIPTOR,
        });
        let items = [
            (property::AUDIO_RATE, &audio_rate.to_bytes()[..]),
            (property::LOCKED, &[1]),
            (property::CHANNEL_COUNT, &channels.to_be_bytes()),
            (
                property::QUANTIZATION_BITS,
                &(8 * SAMPLE_BYTES).to_be_bytes(),
            ),
            (property::BLOCK_ALIGN, &block_bytes.to_be_bytes()),
            (property::BYTES_PER_SECOND, &bytes_per_second.to_be_bytes()),
        ];
        for (property, value) in items {
            self.metadata.put(descriptor, property, value);
        }
        Some(())
    }
}
