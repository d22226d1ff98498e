//! Finds a channel of sound in a stream's units.

use bytes::Bytes;
use mxf_klv::{Codec, Media, Rate, Track, Unit};

use super::{adts, dv};

/// Faster than any recorder samples. A descriptor beyond it is wrong.
const MAX_SAMPLE_RATE: u32 = 768_000;

/// One channel of one track.
#[derive(Clone)]
pub(super) struct ChannelSource {
    track: Track,
    /// Counted from 0.
    pub channel: usize,
    /// How many the track has.
    channels: usize,
    pub sample_rate: Rate,
}

impl ChannelSource {
    /// Channel `number`, counted from 1 through all the sound that can be read in units like
    /// `first`.
    pub(super) fn find(first: &Unit, number: usize) -> Option<ChannelSource> {
        let format = first.header.format();
        let mut tracks: Vec<_> = format
            .tracks
            .iter()
            .filter_map(ChannelSource::of_sound_track)
            .collect();
        if tracks.is_empty() {
            tracks.extend(ChannelSource::within_dv(first));
        }
        let mut channel = number.checked_sub(1)?;
        for source in tracks {
            if channel < source.channels {
                return Some(ChannelSource { channel, ..source });
            }
            channel -= source.channels;
        }
        None
    }

    fn of_sound_track(track: &Track) -> Option<ChannelSource> {
        let Media::Sound {
            sample_rate,
            channels,
            ..
        } = track.media
        else {
            return None;
        };
        let channels = if demuxer(track.codec).is_some() {
            channels as usize
        } else {
            track.pcm_channels()
        };
        if channels == 0 || sample_rate > MAX_SAMPLE_RATE {
            return None;
        }
        Some(ChannelSource {
            track: track.clone(),
            channel: 0,
            channels,
            sample_rate: Rate::new(sample_rate, 1)?,
        })
    }

    fn within_dv(first: &Unit) -> Option<ChannelSource> {
        let format = first.header.format();
        // At 50 and 60 frames a second, two frames share their sound in another way.
        let track = format.picture()?;
        if track.codec != Codec::Dv || format.rate.rounded() > 30 {
            return None;
        }
        let sound = dv::DvSound::read(&first.element(track)?.value)?;
        let sample_rate = Rate::new(sound.sample_rate, 1)?;
        Some(ChannelSource {
            track: track.clone(),
            channel: 0,
            channels: sound.channels,
            sample_rate,
        })
    }

    /// FFmpeg's name for the stream of [`ChannelSource::coded`], if the sound is compressed.
    pub(super) fn demuxer(&self) -> Option<&'static str> {
        demuxer(self.track.codec)
    }

    /// What `unit` has of compressed sound, with all the track's channels.
    pub(super) fn coded(&self, unit: &Unit) -> Vec<Bytes> {
        let mut parts = Vec::new();
        for element in unit.elements_of(&self.track) {
            let sample_rate = self.sample_rate.numerator();
            if self.track.codec == Codec::Aac
                && let Some(header) =
                    adts::missing_header(&element.value, sample_rate, self.channels)
            {
                parts.push(header);
            }
            parts.push(element.value.clone());
        }
        parts
    }

    /// What `unit` has of uncompressed sound.
    pub(super) fn samples(&self, unit: &Unit) -> Vec<i32> {
        if self.track.codec != Codec::Dv {
            return unit.samples(&self.track, self.channel);
        }
        // A stand-in repeats a picture, and must not repeat the sound in it.
        if unit.is_damaged {
            return Vec::new();
        }
        let frame = unit.element(&self.track);
        match frame.and_then(|frame| dv::DvSound::read(&frame.value)) {
            Some(sound) if sound.sample_rate == self.sample_rate.numerator() => {
                sound.samples(self.channel)
            }
            _ => Vec::new(),
        }
    }
}

fn demuxer(codec: Codec) -> Option<&'static str> {
    match codec {
        Codec::MpegAudio => Some("mp3"),
        Codec::Ac3 => Some("ac3"),
        Codec::Aac => Some("aac"),
        _ => None,
    }
}
