//! A run's sound: PCM in, and AAC fragments out that start where the picture's do.

mod adts;
mod channel;
mod converter;
mod dv;
mod encoder;
mod recipe;
mod source;

use std::collections::VecDeque;
use std::ops::Range;
use std::time::{Duration, SystemTime};

use mxf_klv::{Media, Rate, Unit};

use crate::boxes::{self, Bitrate, Label, Sample};
use crate::cutter::{Cut, Cutter};
use crate::error::CmafError;
use crate::frame::Frame;
use crate::output::Output;
use crate::settings::{ClockSource, LiveSettings, Mix};
use crate::track::{Track, numbered};
use channel::Channel;
use encoder::{Encoder, FRAME_SAMPLES};
use recipe::Recipe;
use source::Source;

/// Sound at a rate that AAC lacks is resampled to this.
const USUAL_SAMPLE_RATE: u32 = 48_000;

/// One audio track. Its times count samples from the epoch.
pub(crate) struct Sound {
    index: usize,
    mix: Mix,
    channels: Vec<Channel>,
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
        settings: &LiveSettings,
        index: usize,
        frames: &[Frame],
        first_frame: i64,
        free_from: Duration,
    ) -> Result<Option<Sound>, String> {
        let mix = settings.audio[index].clone();
        let first = &frames[0].unit;
        let format = first.header.format();
        // Channels that the stream lacks are left out.
        let sources: Vec<_> = mix
            .channels
            .iter()
            .filter_map(|&number| Source::find(first, number))
            .collect();
        let Some(own_rate) = sources.first().map(|source| source.sample_rate) else {
            let has_sound = format
                .tracks
                .iter()
                .any(|track| matches!(track.media, Media::Sound { .. }));
            let cause = format!(
                "it has no PCM channel among {:?}, and none that can be decoded",
                mix.channels
            );
            return if has_sound { Err(cause) } else { Ok(None) };
        };
        let timescale = match adts::rate_index(own_rate.numerator()) {
            Some(_) => own_rate,
            None => Rate::new(USUAL_SAMPLE_RATE, 1).unwrap_or(own_rate),
        };
        let (bitrate, rate) = (settings.audio_bitrate, format.rate);
        let sample_rate = timescale.numerator();
        let encoder = Encoder::new(Recipe {
            ffmpeg: settings.ffmpeg.clone(),
            sample_rate,
            channels: sources.len(),
            bitrate,
        });
        let start = rate.rescale(first_frame, timescale);
        let (mut zero, mut free_from) = (start, timescale.count_in(free_from));
        // For two boxes to cut alike, their frames must fall alike, and the first must not be early.
        if settings.clock == ClockSource::Timecode {
            (zero, free_from) = (start - start % FRAME_SAMPLES, free_from.max(start));
        }
        let channels = sources
            .into_iter()
            .map(|source| Channel::new(&settings.ffmpeg, source, timescale, start - zero))
            .collect();
        let (boundaries, fillers) = Default::default();
        let mut sound = Sound {
            index,
            mix,
            channels,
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
        frames
            .iter()
            .for_each(|frame| sound.push(Some(&frame.unit)));
        if sound.encoder.await_first_frame() {
            Ok(Some(sound))
        } else {
            Err(sound.encoder.failures.swap_remove(0))
        }
    }

    pub(crate) fn track(&self) -> Result<Track, CmafError> {
        let rate_index = adts::rate_index(self.timescale.numerator()).unwrap_or_default();
        let name = numbered("audio", self.index);
        let label = Label {
            name: &name,
            switching_set: &name,
            role: self.mix.role.as_deref().unwrap_or(if self.index == 0 {
                "main"
            } else {
                "alternate"
            }),
            language: self.mix.language.as_deref(),
            timescale: self.timescale.numerator(),
            sample_duration: FRAME_SAMPLES as u32,
            bitrate: Bitrate {
                average: self.bitrate,
                peak: self.bitrate.saturating_add(self.bitrate / 4),
            },
        };
        boxes::audio_track(&label, rate_index, self.channels.len() as u16)
    }

    /// Takes the next unit's sound, or as much silence.
    pub(crate) fn push(&mut self, unit: Option<&Unit>) {
        let start = self.rate.rescale(self.next_frame, self.timescale);
        self.next_frame += 1;
        let end = self.rate.rescale(self.next_frame, self.timescale);
        self.channels
            .iter_mut()
            .for_each(|channel| channel.push(unit, end - self.zero));
        self.encode();
        if unit.is_none() {
            let start = self
                .fillers
                .pop_back_if(|last| last.end == start)
                .map_or(start, |last| last.start);
            self.fillers.push_back(start..end);
        }
    }

    /// Gives the encoder what all channels have, interleaved.
    fn encode(&mut self) {
        let count = self
            .channels
            .iter()
            .map(Channel::available)
            .min()
            .unwrap_or(0);
        let stride = self.channels.len();
        let mut pcm = vec![[0; 4]; count * stride];
        for (index, channel) in self.channels.iter_mut().enumerate() {
            for (place, sample) in pcm
                .iter_mut()
                .skip(index)
                .step_by(stride)
                .zip(channel.take(count))
            {
                *place = sample.to_le_bytes();
            }
        }
        self.encoder.push(pcm.into_flattened());
    }

    /// Notes that the video is cut at `frame`.
    pub(crate) fn mark(&mut self, frame: i64, cut: Cut, arrival: SystemTime) {
        self.boundaries.push_back((
            Cut {
                video_time: self.rate.rescale(frame, self.timescale),
                ..cut
            },
            arrival,
        ));
    }

    /// Gives `cutter` the frames that are ready.
    pub(crate) fn pass_on(&mut self, cutter: &mut Cutter, out: &mut Vec<Output>) {
        out.extend(
            self.channels
                .iter_mut()
                .flat_map(Channel::take_failures)
                .map(Output::EncoderFailed),
        );
        out.extend(self.encoder.failures.drain(..).map(Output::EncoderFailed));
        while let Some((sample, frame)) = self.encoder.frames.pop_front() {
            let time = self.zero + sample;
            while self
                .boundaries
                .get(1)
                .is_some_and(|(next, _)| next.video_time <= time)
            {
                self.boundaries.pop_front();
            }
            while self
                .fillers
                .pop_front_if(|filler| filler.end <= time)
                .is_some()
            {}
            let Some(&(cut, arrival)) = self.boundaries.front().filter(|_| time >= self.free_from)
            else {
                continue;
            };
            if cutter.place() != Some((cut.number, time)) {
                cutter.cut(Cut { time, ..cut }, out);
            }
            let is_filler = self
                .fillers
                .front()
                .is_some_and(|filler| filler.start <= time);
            let sample = Sample {
                parts: vec![frame],
                duration: FRAME_SAMPLES as u32,
                is_sync: true,
                is_filler,
                ..Sample::default()
            };
            cutter.push(
                sample,
                arrival + self.timescale.duration_of(time - cut.video_time),
                out,
            );
        }
    }

    /// Encodes what is held, for one more call to [`Sound::pass_on`].
    pub(crate) fn finish(&mut self) {
        self.channels.iter_mut().for_each(Channel::settle);
        self.encode();
        self.encoder.finish();
    }
}
