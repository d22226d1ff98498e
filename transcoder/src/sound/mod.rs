//! A run's sound: PCM in, and AAC fragments out that start where the picture's do.

pub(crate) mod adts;
mod channel;
mod command;
mod converter;
mod dv;
mod encoder;
mod source;

use std::collections::VecDeque;
use std::ops::Range;
use std::time::{Duration, SystemTime};

use mxf_klv::{Media, Rate, Unit};

use crate::boxes::{self, Bitrate, Sample, TrackDescription};
use crate::error::CmafError;
use crate::frame::Frame;
use crate::output::Output;
use crate::segment_writer::{SegmentStart, SegmentWriter, WritePosition};
use crate::settings::{ClockSource, LiveSettings, Mix};
use crate::track::{Track, numbered_name};
use channel::ChannelBuffer;
use command::AacCommand;
use encoder::{AacEncoder, FRAME_SAMPLES};
use source::ChannelSource;

/// Sound at a rate that AAC lacks is resampled to this.
const DEFAULT_SAMPLE_RATE: u32 = 48_000;

/// Where a video segment starts, and when its first frame came.
#[derive(Clone, Copy)]
struct SegmentBoundary {
    cut: SegmentStart,
    arrival: SystemTime,
}

/// One audio track. Its times count samples from the epoch.
pub(crate) struct SoundPipeline {
    index: usize,
    mix: Mix,
    channels: Vec<ChannelBuffer>,
    encoder: AacEncoder,
    bitrate: u32,
    frame_rate: Rate,
    timescale: Rate,
    /// The time of the encoder's first sample.
    encoder_start: i64,
    /// Frames before this time are dropped.
    free_from: i64,
    /// The media time of the next unit, in frames.
    next_frame: i64,
    boundaries: VecDeque<SegmentBoundary>,
    /// The spans in which silence stands in for the input.
    fillers: VecDeque<Range<i64>>,
}

impl SoundPipeline {
    /// Starts the settings' audio track `index` on a run's first `frames`. `Ok(None)` means that
    /// they have no sound; an error says why it cannot be had.
    pub(crate) fn start(
        settings: &LiveSettings,
        index: usize,
        frames: &[Frame],
        first_frame: i64,
        free_from: Duration,
    ) -> Result<Option<SoundPipeline>, String> {
        let mix = settings.audio[index].clone();
        let first = &frames[0].unit;
        let format = first.header.format();
        // Channels that the stream lacks are left out.
        let sources: Vec<_> = mix
            .channels
            .iter()
            .filter_map(|&number| ChannelSource::find(first, number))
            .collect();
        let Some(source_rate) = sources.first().map(|source| source.sample_rate) else {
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
        let timescale = match adts::rate_index(source_rate.numerator()) {
            Some(_) => source_rate,
            None => Rate::new(DEFAULT_SAMPLE_RATE, 1).unwrap_or(source_rate),
        };
        let bitrate = settings.audio_bitrate;
        let frame_rate = format.rate;
        let sample_rate = timescale.numerator();
        let encoder = AacEncoder::new(AacCommand {
            ffmpeg: settings.ffmpeg.clone(),
            sample_rate,
            channels: sources.len(),
            bitrate,
        });
        let start = frame_rate.rescale(first_frame, timescale);
        let mut encoder_start = start;
        let mut free_from = timescale.count_in(free_from);
        // Two gateways cut alike only if their AAC frames line up and none starts early.
        if settings.clock == ClockSource::Timecode {
            encoder_start -= start % FRAME_SAMPLES;
            free_from = free_from.max(start);
        }
        let channels = sources
            .into_iter()
            .map(|source| {
                ChannelBuffer::new(&settings.ffmpeg, source, timescale, start - encoder_start)
            })
            .collect();

        let mut sound = SoundPipeline {
            index,
            mix,
            channels,
            encoder,
            bitrate,
            frame_rate,
            timescale,
            encoder_start,
            free_from,
            next_frame: first_frame,
            boundaries: VecDeque::new(),
            fillers: VecDeque::new(),
        };
        for frame in frames {
            sound.push(Some(&frame.unit));
        }
        if sound.encoder.await_first_frame() {
            Ok(Some(sound))
        } else {
            Err(sound.encoder.failures.swap_remove(0))
        }
    }

    pub(crate) fn track(&self) -> Result<Track, CmafError> {
        let rate_index = adts::rate_index(self.timescale.numerator()).unwrap_or_default();
        let name = numbered_name("audio", self.index);
        let default_role = if self.index == 0 { "main" } else { "alternate" };
        let description = TrackDescription {
            name: &name,
            switching_set: &name,
            role: self.mix.role.as_deref().unwrap_or(default_role),
            language: self.mix.language.as_deref(),
            timescale: self.timescale.numerator(),
            sample_duration: FRAME_SAMPLES as u32,
            bitrate: Bitrate {
                average: self.bitrate,
                peak: self.bitrate.saturating_add(self.bitrate / 4),
            },
        };
        boxes::audio_track(&description, rate_index, self.channels.len() as u16)
    }

    /// Takes the next unit's sound, or as much silence.
    pub(crate) fn push(&mut self, unit: Option<&Unit>) {
        let start = self.frame_rate.rescale(self.next_frame, self.timescale);
        self.next_frame += 1;
        let end = self.frame_rate.rescale(self.next_frame, self.timescale);
        for channel in &mut self.channels {
            channel.push(unit, end - self.encoder_start);
        }
        self.encode();
        if unit.is_none() {
            match self.fillers.back_mut() {
                Some(last) if last.end == start => last.end = end,
                _ => self.fillers.push_back(start..end),
            }
        }
    }

    /// Gives the encoder what all channels have, interleaved.
    fn encode(&mut self) {
        let count = self
            .channels
            .iter()
            .map(ChannelBuffer::available)
            .min()
            .unwrap_or(0);
        let stride = self.channels.len();
        let mut pcm = vec![[0; 4]; count * stride];
        for (index, channel) in self.channels.iter_mut().enumerate() {
            let slots = pcm.iter_mut().skip(index).step_by(stride);
            for (slot, sample) in slots.zip(channel.take(count)) {
                *slot = sample.to_le_bytes();
            }
        }
        self.encoder.push(pcm.into_flattened());
    }

    /// Notes that the video is cut at `frame`.
    pub(crate) fn note_cut(&mut self, frame: i64, mut cut: SegmentStart, arrival: SystemTime) {
        cut.video_time = self.frame_rate.rescale(frame, self.timescale);
        self.boundaries.push_back(SegmentBoundary { cut, arrival });
    }

    /// Gives `writer` the frames that are ready.
    pub(crate) fn write_to(&mut self, writer: &mut SegmentWriter, out: &mut Vec<Output>) {
        for channel in &mut self.channels {
            let failures = channel.take_failures();
            out.extend(failures.into_iter().map(Output::EncoderFailed));
        }
        out.extend(self.encoder.failures.drain(..).map(Output::EncoderFailed));
        while let Some((offset, frame)) = self.encoder.frames.pop_front() {
            let time = self.encoder_start + offset;
            self.forget_before(time);
            let Some(&SegmentBoundary { cut, arrival }) = self.boundaries.front() else {
                continue;
            };
            if time < self.free_from {
                continue;
            }
            let continuation = WritePosition {
                number: cut.number,
                end: time,
            };
            if writer.position() != Some(continuation) {
                writer.start_segment(SegmentStart { time, ..cut }, out);
            }
            let next_filler = self.fillers.front();
            let is_filler = next_filler.is_some_and(|filler| filler.start <= time);
            let sample = Sample {
                parts: vec![frame],
                duration: FRAME_SAMPLES as u32,
                is_sync: true,
                is_filler,
                ..Sample::default()
            };
            let into_segment = self.timescale.duration_of(time - cut.video_time);
            writer.push(sample, arrival + into_segment, out);
        }
    }

    /// Forgets the segments and the fillers that have ended by `time`.
    fn forget_before(&mut self, time: i64) {
        while let Some(next) = self.boundaries.get(1)
            && next.cut.video_time <= time
        {
            self.boundaries.pop_front();
        }
        while let Some(filler) = self.fillers.front()
            && filler.end <= time
        {
            self.fillers.pop_front();
        }
    }

    /// Encodes what is held, for one more call to [`SoundPipeline::write_to`].
    pub(crate) fn finish(&mut self) {
        for channel in &mut self.channels {
            channel.settle();
        }
        self.encode();
        self.encoder.finish();
    }
}
