//! A run's sound: PCM in, and AAC fragments out that start where the picture's do.

mod encoder;
mod pcm;
mod recipe;

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use mxf_klv::{Rate, Unit};

use crate::boxes::{self, Bitrate, Sample};
use crate::cutter::{Cut, Cutter};
use crate::packager::Output;
use crate::settings::Settings;
use crate::track::{Shape, Track};
use encoder::Encoder;
pub(crate) use encoder::FRAME_SAMPLES;
use pcm::ChannelMap;
use recipe::Recipe;

/// By samplingFrequencyIndex (ISO/IEC 14496-3, table 1.18).
const SAMPLE_RATES: [u32; 12] = [96000, 88200, 64000, 48000, 44100, 32000, 24000, 22050, 16000, 12000, 11025, 8000];
/// Sound that is not locked to the picture is padded or cut once it is a 500th of a second out.
const SLIP_DIVISOR: u32 = 500;

/// Where a video segment starts, in samples from the run's start.
struct Boundary {
    sample: i64,
    number: u64,
    arrival: SystemTime,
}

pub(crate) struct Sound {
    map: ChannelMap,
    encoder: Encoder,
    bitrate: u32,
    rate: Rate,
    timescale: Rate,
    units: i64,
    boundaries: VecDeque<Boundary>,
}

impl Sound {
    /// Starts on a run's first `units`. `Ok(None)` means that they have no sound; an error says why it cannot be had.
    pub(crate) fn start<'a>(
        settings: &Settings,
        first: &Unit,
        units: impl Iterator<Item = &'a Unit>,
    ) -> Result<Option<Sound>, String> {
        let format = first.header.format();
        let Some(map) = ChannelMap::new(format, &settings.audio_channels) else {
            let has_sound = format.tracks.iter().any(|track| matches!(track.media, mxf_klv::Media::Sound { .. }));
            return if has_sound {
                Err(format!("it has no PCM channel among {:?}", settings.audio_channels))
            } else {
                Ok(None)
            };
        };
        let timescale = Rate::new(map.sample_rate, 1).filter(|_| SAMPLE_RATES.contains(&map.sample_rate));
        let timescale = timescale.ok_or_else(|| format!("AAC has no sample rate of {} Hz", map.sample_rate))?;
        let bitrate = settings.audio_bitrate;
        let recipe =
            Recipe { ffmpeg: settings.ffmpeg.clone(), sample_rate: map.sample_rate, channels: map.channels(), bitrate };
        let encoder = Encoder::new(recipe);
        let mut sound =
            Sound { map, encoder, bitrate, rate: format.rate, timescale, units: 0, boundaries: VecDeque::new() };
        units.for_each(|unit| sound.push(unit));
        if sound.encoder.prove() { Ok(Some(sound)) } else { Err(sound.encoder.troubles.swap_remove(0)) }
    }

    pub(crate) fn track(&self) -> Result<Track, boxes::Error> {
        let (sample_rate, channels) = (self.map.sample_rate, self.map.channels() as u16);
        let rate_index = SAMPLE_RATES.iter().position(|&rate| rate == sample_rate).unwrap_or_default() as u8;
        let bitrate = Bitrate { average: self.bitrate, peak: self.bitrate.saturating_add(self.bitrate / 4) };
        Ok(Track {
            header: boxes::audio_header(sample_rate, rate_index, channels, bitrate)?,
            shape: Shape::Audio { channels },
            timescale: self.timescale,
            codec: "mp4a.40.2".into(),
            bandwidth: bitrate.peak,
        })
    }

    pub(crate) fn push(&mut self, unit: &Unit) {
        self.units += 1;
        let due = (self.rate.rescale(self.units, self.timescale) - self.encoder.taken()).max(0) as usize;
        let present = self.map.samples_in(unit);
        let count = if present.abs_diff(due) <= (self.map.sample_rate / SLIP_DIVISOR) as usize { present } else { due };
        self.encoder.push(self.map.mix(unit, count));
    }

    /// Notes that video segment `number` starts at the run's unit `position`.
    pub(crate) fn mark(&mut self, position: i64, number: u64, arrival: SystemTime) {
        self.boundaries.push_back(Boundary { sample: self.rate.rescale(position, self.timescale), number, arrival });
    }

    /// Gives `cutter` the frames that are ready, for a run that starts at `first_frame`; but none before `free_from`.
    pub(crate) fn pass_on(
        &mut self,
        first_frame: i64,
        free_from: Duration,
        cutter: &mut Cutter,
        out: &mut Vec<Output>,
    ) {
        let (zero, free_from) = (self.rate.rescale(first_frame, self.timescale), self.timescale.count_in(free_from));
        while let Some((sample, frame)) = self.encoder.frames.pop_front() {
            while self.boundaries.get(1).is_some_and(|next| next.sample <= sample) {
                self.boundaries.pop_front();
            }
            let time = zero + sample;
            let Some(boundary) = self.boundaries.front().filter(|_| time >= free_from) else { continue };
            if cutter.place() != Some((boundary.number, time)) {
                cutter.cut(Cut { number: boundary.number, time, video_time: zero + boundary.sample }, out);
            }
            let arrival = boundary.arrival + self.timescale.duration_of((sample - boundary.sample).max(0));
            let duration = FRAME_SAMPLES as u32;
            cutter.push(Sample { parts: vec![frame], duration, composition_offset: 0, is_sync: true }, arrival, out);
        }
    }

    /// Encodes what is held, for one more call to [`Sound::pass_on`].
    pub(crate) fn finish(&mut self) {
        self.encoder.finish();
    }

    pub(crate) fn take_troubles(&mut self) -> Vec<String> {
        std::mem::take(&mut self.encoder.troubles)
    }
}
