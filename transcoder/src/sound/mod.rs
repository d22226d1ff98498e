//! A run's sound: PCM in, and AAC fragments out that start where the picture's do.

mod encoder;
mod pcm;
mod recipe;

use std::collections::VecDeque;
use std::ops::Range;
use std::time::{Duration, SystemTime};

use mxf_klv::{Rate, Unit};

use crate::boxes::{self, Bitrate, Label, Sample};
use crate::cutter::{Cut, Cutter};
use crate::frame::Frame;
use crate::packager::Output;
use crate::settings::{ClockSource, Mix, Settings};
use crate::track::{CmafError, Track, numbered};
use encoder::{Encoder, FRAME_SAMPLES};
use pcm::ChannelMap;
use recipe::Recipe;

/// By samplingFrequencyIndex (ISO/IEC 14496-3, table 1.18).
const SAMPLE_RATES: [u32; 12] = [96000, 88200, 64000, 48000, 44100, 32000, 24000, 22050, 16000, 12000, 11025, 8000];
/// Sound that is not locked to the picture is padded or cut once it is a 500th of a second out.
const SLIP_DIVISOR: u32 = 500;

/// One audio track. Its times count samples from the epoch.
pub(crate) struct Sound {
    index: usize,
    mix: Mix,
    map: ChannelMap,
    encoder: Encoder,
    bitrate: u32,
    rate: Rate,
    timescale: Rate,
    /// The time of the encoder's first sample, and that before which no frame is wanted.
    zero: i64,
    free_from: i64,
    /// The media time of the next unit, in frames.
    next_frame: i64,
    /// Where the video's segments start, and when their first frames came.
    boundaries: VecDeque<(Cut, SystemTime)>,
    fillers: VecDeque<Range<i64>>,
}

impl Sound {
    /// Starts the settings' audio track `index` on a run's first `frames`. `Ok(None)` means that they have no sound;
    /// an error says why it cannot be had.
    pub(crate) fn start(
        settings: &Settings,
        index: usize,
        frames: &[Frame],
        first_frame: i64,
        free_from: Duration,
    ) -> Result<Option<Sound>, String> {
        let (mix, format) = (settings.audio[index].clone(), frames[0].unit.header.format());
        let Some(map) = ChannelMap::new(format, &mix.channels) else {
            let has_sound = format.tracks.iter().any(|track| matches!(track.media, mxf_klv::Media::Sound { .. }));
            return if has_sound { Err(format!("it has no PCM channel among {:?}", mix.channels)) } else { Ok(None) };
        };
        let timescale = Rate::new(map.sample_rate, 1).filter(|_| SAMPLE_RATES.contains(&map.sample_rate));
        let timescale = timescale.ok_or_else(|| format!("AAC has no sample rate of {} Hz", map.sample_rate))?;
        let (bitrate, rate) = (settings.audio_bitrate, format.rate);
        let recipe =
            Recipe { ffmpeg: settings.ffmpeg.clone(), sample_rate: map.sample_rate, channels: map.channels(), bitrate };
        let (start, mut encoder) = (rate.rescale(first_frame, timescale), Encoder::new(recipe));
        let (mut zero, mut free_from) = (start, timescale.count_in(free_from));
        // For two boxes to cut alike, their frames must fall alike, and the first must not be early.
        if settings.clock == ClockSource::Timecode {
            (zero, free_from) = (start - start % FRAME_SAMPLES, free_from.max(start));
            encoder.push(map.mix(None, (start - zero) as usize));
        }
        let (boundaries, fillers) = Default::default();
        let mut sound = Sound {
            index,
            mix,
            map,
            encoder,
            bitrate,
            rate,
            timescale,
            zero,
            free_from,
            next_frame: first_frame,
            boundaries,
            fillers,
        };
        frames.iter().for_each(|frame| sound.push(Some(&frame.unit)));
        if sound.encoder.prove() { Ok(Some(sound)) } else { Err(sound.encoder.troubles.swap_remove(0)) }
    }

    pub(crate) fn track(&self) -> Result<Track, CmafError> {
        let rate_index = SAMPLE_RATES.iter().position(|&rate| rate == self.map.sample_rate).unwrap_or_default() as u8;
        let name = numbered("audio", self.index);
        let label = Label {
            name: &name,
            switching_set: &name,
            role: self.mix.role.as_deref().unwrap_or(if self.index == 0 { "main" } else { "alternate" }),
            language: self.mix.language.as_deref(),
            timescale: self.map.sample_rate,
            sample_duration: FRAME_SAMPLES as u32,
            bitrate: Bitrate { average: self.bitrate, peak: self.bitrate.saturating_add(self.bitrate / 4) },
        };
        boxes::audio_track(&label, rate_index, self.map.channels() as u16)
    }

    /// Takes the next unit's sound, or as much silence.
    pub(crate) fn push(&mut self, unit: Option<&Unit>) {
        self.next_frame += 1;
        let time = self.zero + self.encoder.taken();
        let due = (self.rate.rescale(self.next_frame, self.timescale) - time).max(0) as usize;
        let present = unit.map_or(due, |unit| self.map.samples_in(unit));
        let count = if present.abs_diff(due) <= (self.map.sample_rate / SLIP_DIVISOR) as usize { present } else { due };
        self.encoder.push(self.map.mix(unit, count));
        if unit.is_none() {
            let start = self.fillers.pop_back_if(|last| last.end == time).map_or(time, |last| last.start);
            self.fillers.push_back(start..time + count as i64);
        }
    }

    /// Notes that the video is cut at `frame`.
    pub(crate) fn mark(&mut self, frame: i64, cut: Cut, arrival: SystemTime) {
        self.boundaries.push_back((Cut { video_time: self.rate.rescale(frame, self.timescale), ..cut }, arrival));
    }

    /// Gives `cutter` the frames that are ready.
    pub(crate) fn pass_on(&mut self, cutter: &mut Cutter, out: &mut Vec<Output>) {
        out.extend(self.encoder.troubles.drain(..).map(Output::EncoderFailed));
        while let Some((sample, frame)) = self.encoder.frames.pop_front() {
            let time = self.zero + sample;
            while self.boundaries.get(1).is_some_and(|(next, _)| next.video_time <= time) {
                self.boundaries.pop_front();
            }
            while self.fillers.pop_front_if(|filler| filler.end <= time).is_some() {}
            let Some(&(cut, arrival)) = self.boundaries.front().filter(|_| time >= self.free_from) else { continue };
            if cutter.place() != Some((cut.number, time)) {
                cutter.cut(Cut { time, ..cut }, out);
            }
            let is_filler = self.fillers.front().is_some_and(|filler| filler.start <= time);
            let sample = Sample {
                parts: vec![frame],
                duration: FRAME_SAMPLES as u32,
                is_sync: true,
                is_filler,
                ..Sample::default()
            };
            cutter.push(sample, arrival + self.timescale.duration_of(time - cut.video_time), out);
        }
    }

    /// Encodes what is held, for one more call to [`Sound::pass_on`].
    pub(crate) fn finish(&mut self) {
        self.encoder.finish();
    }
}
