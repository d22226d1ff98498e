//! Picks channels out of a unit's PCM elements.

use mxf_klv::{Codec, Format, Media, Track, Unit};

struct Source {
    track: Track,
    /// Where the channel's first sample starts, the bytes in a sample, and those from one to the next.
    offset: usize,
    width: usize,
    stride: usize,
}

/// The channels that the live output carries.
pub(crate) struct ChannelMap {
    sources: Vec<Source>,
    pub sample_rate: u32,
}

impl ChannelMap {
    /// `wanted` counts from 1 through the channels of all PCM tracks. Those that the stream lacks are left out.
    pub(crate) fn new(format: &Format, wanted: &[usize]) -> Option<ChannelMap> {
        let locate = |number: usize| {
            let mut channel = number.checked_sub(1)?;
            format.tracks.iter().find_map(|track| {
                let (Codec::Pcm, Media::Sound { sample_rate, channels, bits: bits @ 9..=32 }) =
                    (track.codec, track.media)
                else {
                    return None;
                };
                let (channels, width) = (channels as usize, bits.div_ceil(8) as usize);
                if channel >= channels {
                    channel -= channels;
                    return None;
                }
                Some((
                    sample_rate,
                    Source { track: track.clone(), offset: channel * width, width, stride: channels * width },
                ))
            })
        };
        let found: Vec<_> = wanted.iter().filter_map(|&number| locate(number)).collect();
        let sample_rate = found.first()?.0;
        let sources = found.into_iter().filter(|(rate, _)| *rate == sample_rate).map(|(_, source)| source).collect();
        Some(ChannelMap { sources, sample_rate })
    }

    pub(crate) fn channels(&self) -> usize {
        self.sources.len()
    }

    /// How many samples of the first channel `unit` has.
    pub(crate) fn samples_in(&self, unit: &Unit) -> usize {
        unit.element(&self.sources[0].track).map_or(0, |element| element.value.len() / self.sources[0].stride)
    }

    /// `count` samples of each channel, interleaved, as 32-bit little-endian; silence where the unit has too few.
    pub(crate) fn mix(&self, unit: Option<&Unit>, count: usize) -> Vec<u8> {
        let mut mixed = vec![0; count * 4 * self.channels()];
        for (channel, source) in self.sources.iter().enumerate() {
            let Some(element) = unit.and_then(|unit| unit.element(&source.track)) else { continue };
            for (from, to) in element.value.chunks_exact(source.stride).zip(mixed.chunks_exact_mut(4 * self.channels()))
            {
                to[4 * channel + 4 - source.width..][..source.width]
                    .copy_from_slice(&from[source.offset..][..source.width]);
            }
        }
        mixed
    }
}
