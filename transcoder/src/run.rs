//! A run: frames and filler that follow one another in media time, cut into segments on the grid.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;

use crate::boxes::Sample;
use crate::coding::{BlackEncoder, ParameterSets, with_lengths};
use crate::frame::Frame;
use crate::output::Output;
use crate::segment::Period;
use crate::segment_writer::{SegmentStart, SegmentWriter};
use crate::sound::SoundPipeline;
use crate::timed::{Splice, TimedMetadata};
use crate::video_config::VideoConfig;

pub(crate) struct Run {
    pub config: VideoConfig,
    pub period: Arc<Period>,
    /// Milliseconds by which media time was behind the clock when the input began or resumed.
    pub trail: i64,
    /// Whether a sample has had a parameter set that the header lacks.
    pub has_unknown_sets: bool,
    /// What is added to a grid cell's index to make its segment's number.
    pub number_offset: u64,
    /// The media time of the next frame, in frames.
    next_frame: i64,
    /// The media time of the open segment's first frame.
    last_cut: i64,
    /// One for each rendition.
    writers: Vec<SegmentWriter>,
    /// One for each rendition, if black can be made for this coding.
    black_encoders: Option<Vec<BlackEncoder>>,
    /// Whether the last picture was filler.
    is_black: bool,
    audio_tracks: Vec<AudioTrack>,
}

struct AudioTrack {
    sound: SoundPipeline,
    writer: SegmentWriter,
}

/// One rendition's picture.
struct CodedPicture {
    units: Vec<Bytes>,
    is_key: bool,
}

impl Run {
    /// The period's tracks are the plan's, then those of `sounds`, and then any others.
    pub(crate) fn new(
        config: VideoConfig,
        period: Arc<Period>,
        first_frame: i64,
        sounds: Vec<SoundPipeline>,
        states_arrivals: bool,
    ) -> Run {
        let mut all_writers = period
            .tracks
            .iter()
            .map(|track| SegmentWriter::new(&period, track, first_frame as u64, states_arrivals));
        let writers = all_writers
            .by_ref()
            .take(config.parameter_sets.len())
            .collect();
        let audio_tracks = sounds
            .into_iter()
            .zip(all_writers)
            .map(|(sound, writer)| AudioTrack { sound, writer })
            .collect();
        let black_encoders = config
            .parameter_sets
            .iter()
            .map(BlackEncoder::new)
            .collect();
        Run {
            config,
            period,
            trail: 0,
            has_unknown_sets: false,
            number_offset: 0,
            next_frame: first_frame,
            last_cut: first_frame,
            writers,
            black_encoders,
            is_black: false,
            audio_tracks,
        }
    }

    pub(crate) fn next_frame(&self) -> i64 {
        self.next_frame
    }

    pub(crate) fn next_time(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + self.config.rate.duration_of(self.next_frame)
    }

    /// The grid line at or after the next frame.
    pub(crate) fn next_grid_line(&self) -> i64 {
        let length = self.config.segment_frames;
        (self.next_frame + length - 1) / length * length
    }

    /// The end of the grid cell that the open segment starts in.
    pub(crate) fn cell_end(&self) -> Duration {
        let length = self.config.segment_frames;
        let end = (self.last_cut / length + 1) * length;
        self.config.rate.duration_of(end)
    }

    /// A break of about `duration` from one segment's start to another's. It starts at least
    /// `notice` after the open segment, which announces it, has ended.
    pub(crate) fn splice(&self, notice: Duration, duration: Duration) -> Option<Splice> {
        let rate = self.config.rate;
        let length = self.config.segment_frames;
        // The transcoder's key frames are on the grid even if the run did not start there.
        let last_cut = if self.config.is_encoded {
            self.last_cut / length * length
        } else {
            self.last_cut
        };
        let start = last_cut + length * (2 + (rate.count_in(notice) - 1) / length);
        let frames = length * ((rate.count_in(duration) + length / 2) / length).max(1);
        Splice::new(rate.duration_of(start), rate.duration_of(frames))
    }

    pub(crate) fn hide_first_segment(&mut self, is_hidden: bool) {
        for writer in &mut self.writers {
            writer.is_hidden = is_hidden;
        }
        for audio in &mut self.audio_tracks {
            audio.writer.is_hidden = is_hidden;
        }
    }

    pub(crate) fn can_fill(&self) -> bool {
        self.black_encoders.is_some()
    }

    /// Whether a key frame, if one came next, would start a segment.
    pub(crate) fn is_cut_due(&self) -> bool {
        let open = self.writers[0].position();
        open.is_none_or(|open| self.next_number() > open.number)
    }

    /// The number of a segment that starts with the next frame.
    fn next_number(&self) -> u64 {
        ((self.next_frame / self.config.segment_frames) as u64).saturating_add(self.number_offset)
    }

    /// Notes that the next frame arrived at `arrival`.
    pub(crate) fn set_trail(&mut self, arrival: SystemTime) {
        self.trail = match arrival.duration_since(self.next_time()) {
            Ok(behind) => behind.as_millis() as i64,
            Err(ahead) => -(ahead.duration().as_millis() as i64),
        };
    }

    pub(crate) fn push(&mut self, frame: &Frame, timed: &mut TimedMetadata, out: &mut Vec<Output>) {
        self.push_picture(frame, timed, out);
        for audio in &mut self.audio_tracks {
            audio.sound.push(Some(&frame.unit));
        }
        self.collect_sound(out);
    }

    /// For a frame whose sound has been given to its encoders already.
    pub(crate) fn push_picture(
        &mut self,
        frame: &Frame,
        timed: &mut TimedMetadata,
        out: &mut Vec<Output>,
    ) {
        let position = self.next_frame;
        self.push_coded(frame, out);
        timed.note_frame(&frame.unit, position, self.last_cut == position);
        for event in timed.take_unsent() {
            for writer in &mut self.writers {
                event.write(writer.track.timescale, None, &mut writer.messages);
            }
        }
    }

    fn push_coded(&mut self, frame: &Frame, out: &mut Vec<Output>) {
        // After black, only a key frame decodes.
        let is_lost = (frame.pictures.is_empty() && self.config.is_encoded)
            || (self.is_black && !frame.is_key());
        if is_lost && self.can_fill() {
            self.push_black(frame.unit.arrival, out);
            return;
        }
        let keeps_sets = self.config.is_inband || self.has_unknown_sets;
        let mut pictures = Vec::new();
        for (rung, header_sets) in self.config.parameter_sets.iter().enumerate() {
            let (mut units, has_unknown_set) = match frame.pictures.get(rung) {
                Some(picture) => header_sets.units_of(picture, keeps_sets),
                None => (Vec::new(), false),
            };
            self.has_unknown_sets |= has_unknown_set;
            if self.config.is_inband
                && let Some(frame_sets) = &frame.parameter_sets
                && let Some(sets) = frame_sets.get(rung)
            {
                units = with_sets(sets, units);
            }
            pictures.push(CodedPicture {
                units,
                is_key: frame.is_key(),
            });
        }
        self.is_black = false;
        let display_offset = frame.unit.picture.display_offset.into();
        self.push_samples(pictures, display_offset, frame.unit.arrival, out);
    }

    /// Black and silence up to `end`.
    pub(crate) fn fill_to(&mut self, end: i64, now: SystemTime, out: &mut Vec<Output>) {
        while self.next_frame < end && self.can_fill() {
            self.push_black(now, out);
            for audio in &mut self.audio_tracks {
                audio.sound.push(None);
            }
        }
        self.collect_sound(out);
    }

    fn push_black(&mut self, arrival: SystemTime, out: &mut Vec<Output>) {
        let wants_key = !self.is_black || self.is_cut_due();
        self.is_black = true;
        let needs_sets = self.config.is_inband || self.has_unknown_sets;
        let mut pictures = Vec::new();
        for (black, sets) in self
            .black_encoders
            .iter_mut()
            .flatten()
            .zip(&self.config.parameter_sets)
        {
            let (slice, is_key) = black.next(wants_key);
            let mut units = vec![slice];
            if is_key && needs_sets {
                units = with_sets(sets, units);
            }
            pictures.push(CodedPicture { units, is_key });
        }
        self.push_samples(pictures, 0, arrival, out);
    }

    /// Takes one picture for each rendition.
    fn push_samples(
        &mut self,
        pictures: Vec<CodedPicture>,
        display_offset: i64,
        arrival: SystemTime,
        out: &mut Vec<Output>,
    ) {
        if self.is_cut_due() && pictures.iter().all(|picture| picture.is_key) {
            self.start_segment(arrival, out);
        }
        let duration = self.ticks(1) as u32;
        let composition_offset = self.ticks(display_offset + self.config.delay);
        for (writer, picture) in self.writers.iter_mut().zip(pictures) {
            let sample = Sample {
                parts: with_lengths(picture.units),
                duration,
                composition_offset,
                is_sync: picture.is_key,
                is_filler: self.is_black,
            };
            writer.push(sample, arrival, out);
        }
        self.next_frame += 1;
    }

    /// Starts a segment in every track at the next frame.
    fn start_segment(&mut self, arrival: SystemTime, out: &mut Vec<Output>) {
        let time = self.ticks(self.next_frame);
        self.last_cut = self.next_frame;
        let cut = SegmentStart {
            number: self.next_number(),
            time,
            video_time: time,
            trail: self.trail,
        };
        for writer in &mut self.writers {
            writer.start_segment(cut, out);
        }
        for audio in &mut self.audio_tracks {
            audio.sound.note_cut(self.next_frame, cut, arrival);
        }
    }

    /// Converts frames to the video tracks' ticks.
    fn ticks(&self, frames: i64) -> i64 {
        let timescale = self.period.tracks[0].timescale;
        self.config.rate.rescale(frames, timescale)
    }

    /// Gives out the sound that has come back from the encoders.
    pub(crate) fn collect_sound(&mut self, out: &mut Vec<Output>) {
        for audio in &mut self.audio_tracks {
            audio.sound.write_to(&mut audio.writer, out);
        }
    }

    /// Gives out the last segment of each track, and says where the sound ends.
    pub(crate) fn finish(mut self, is_last: bool, out: &mut Vec<Output>) -> Option<Duration> {
        for writer in &mut self.writers {
            writer.close(is_last, out);
        }
        for audio in &mut self.audio_tracks {
            audio.sound.finish();
        }
        self.collect_sound(out);
        let mut sound_end = None;
        for AudioTrack { writer, .. } in &mut self.audio_tracks {
            let Some(open) = writer.position() else {
                continue;
            };
            writer.close(is_last, out);
            let end = writer.track.timescale.duration_of(open.end);
            sound_end = sound_end.max(Some(end));
        }
        sound_end
    }
}

/// Under `avc3` and `hev1`, every key frame has its parameter sets.
fn with_sets(parameter_sets: &ParameterSets, units: Vec<Bytes>) -> Vec<Bytes> {
    let missing = parameter_sets
        .sets()
        .filter(|set| !units.iter().any(|unit| unit == set));
    missing
        .map(Bytes::copy_from_slice)
        .chain(units.iter().cloned())
        .collect()
}
