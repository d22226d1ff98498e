//! A run: frames and filler that follow one another in media time, cut into segments on the grid.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;

use crate::boxes::Sample;
use crate::coding::{Black, Parameters, with_lengths};
use crate::cutter::{Cut, Cutter};
use crate::frame::Frame;
use crate::output::Output;
use crate::plan::Plan;
use crate::segment::Period;
use crate::sound::Sound;
use crate::timed::{Splice, Timed};

pub(crate) struct Run {
    pub plan: Plan,
    pub period: Arc<Period>,
    /// Milliseconds by which media time was behind the clock when the input began or resumed.
    pub trail: i64,
    /// Whether a sample has had a parameter set that the header lacks.
    pub has_strange_sets: bool,
    /// What is added to a grid cell's index to make its segment's number.
    pub number_offset: u64,
    /// The media time of the next frame, in frames.
    next_frame: i64,
    /// The media time of the open segment's first frame.
    last_cut: i64,
    /// One for each rendition.
    cutters: Vec<Cutter>,
    /// One for each rendition, if black can be made for this coding.
    blacks: Option<Vec<Black>>,
    /// Whether the last picture was filler.
    is_black: bool,
    audio_tracks: Vec<AudioTrack>,
}

struct AudioTrack {
    sound: Sound,
    cutter: Cutter,
}

/// One rendition's picture.
struct CodedPicture {
    units: Vec<Bytes>,
    is_key: bool,
}

impl Run {
    /// The period's tracks are the plan's, then those of `sounds`, and then any others.
    pub(crate) fn new(
        plan: Plan,
        period: Arc<Period>,
        first_frame: i64,
        sounds: Vec<Sound>,
        states_arrivals: bool,
    ) -> Run {
        let mut all_cutters = period
            .tracks
            .iter()
            .map(|track| Cutter::new(&period, track, first_frame as u64, states_arrivals));
        let cutters = all_cutters.by_ref().take(plan.parameters.len()).collect();
        let audio_tracks = sounds
            .into_iter()
            .zip(all_cutters)
            .map(|(sound, cutter)| AudioTrack { sound, cutter })
            .collect();
        let blacks = plan.parameters.iter().map(Black::new).collect();
        Run {
            plan,
            period,
            trail: 0,
            has_strange_sets: false,
            number_offset: 0,
            next_frame: first_frame,
            last_cut: first_frame,
            cutters,
            blacks,
            is_black: false,
            audio_tracks,
        }
    }

    pub(crate) fn next_frame(&self) -> i64 {
        self.next_frame
    }

    pub(crate) fn next_time(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + self.plan.rate.duration_of(self.next_frame)
    }

    /// The grid line at or after the next frame.
    pub(crate) fn next_line(&self) -> i64 {
        let length = self.plan.segment_frames;
        (self.next_frame + length - 1) / length * length
    }

    /// The end of the grid cell that the open segment starts in.
    pub(crate) fn cell_end(&self) -> Duration {
        let length = self.plan.segment_frames;
        let end = (self.last_cut / length + 1) * length;
        self.plan.rate.duration_of(end)
    }

    /// A break of about `duration` from one segment's start to another's. It starts at least `notice` after the open
    /// segment, which announces it, has ended.
    pub(crate) fn splice(&self, notice: Duration, duration: Duration) -> Option<Splice> {
        let rate = self.plan.rate;
        let length = self.plan.segment_frames;
        // The transcoder's key frames are on the grid even if the run did not start there.
        let last_cut = if self.plan.is_encoded {
            self.last_cut / length * length
        } else {
            self.last_cut
        };
        let start = last_cut + length * (2 + (rate.count_in(notice) - 1) / length);
        let frames = length * ((rate.count_in(duration) + length / 2) / length).max(1);
        Splice::new(rate.duration_of(start), rate.duration_of(frames))
    }

    pub(crate) fn hide_first_segment(&mut self, is_hidden: bool) {
        for cutter in &mut self.cutters {
            cutter.is_hidden = is_hidden;
        }
        for audio in &mut self.audio_tracks {
            audio.cutter.is_hidden = is_hidden;
        }
    }

    pub(crate) fn can_fill(&self) -> bool {
        self.blacks.is_some()
    }

    /// Whether a key frame, if one came next, would start a segment.
    pub(crate) fn is_cut_due(&self) -> bool {
        let open = self.cutters[0].position();
        open.is_none_or(|open| self.next_number() > open.number)
    }

    /// The number of a segment that starts with the next frame.
    fn next_number(&self) -> u64 {
        ((self.next_frame / self.plan.segment_frames) as u64).saturating_add(self.number_offset)
    }

    /// Notes that the next frame arrived at `arrival`.
    pub(crate) fn set_trail(&mut self, arrival: SystemTime) {
        self.trail = match arrival.duration_since(self.next_time()) {
            Ok(behind) => behind.as_millis() as i64,
            Err(ahead) => -(ahead.duration().as_millis() as i64),
        };
    }

    pub(crate) fn push(&mut self, frame: &Frame, timed: &mut Timed, out: &mut Vec<Output>) {
        self.push_picture(frame, timed, out);
        for audio in &mut self.audio_tracks {
            audio.sound.push(Some(&frame.unit));
        }
        self.collect_sound(out);
    }

    /// For a frame whose sound has been given to its encoders already.
    pub(crate) fn push_picture(&mut self, frame: &Frame, timed: &mut Timed, out: &mut Vec<Output>) {
        let place = self.next_frame;
        self.push_coded(frame, out);
        timed.saw(&frame.unit, place, self.last_cut == place);
        for event in timed.take_unsent() {
            for cutter in &mut self.cutters {
                event.write(cutter.track.timescale, None, &mut cutter.messages);
            }
        }
    }

    fn push_coded(&mut self, frame: &Frame, out: &mut Vec<Output>) {
        // After black, only a key frame decodes.
        let is_lost = (frame.pictures.is_empty() && self.plan.is_encoded)
            || (self.is_black && !frame.is_key());
        if is_lost && self.can_fill() {
            self.push_black(frame.unit.arrival, out);
            return;
        }
        let keeps_sets = self.plan.is_inband || self.has_strange_sets;
        let mut pictures = Vec::new();
        for (rung, header_sets) in self.plan.parameters.iter().enumerate() {
            let (mut units, has_unknown_set) = match frame.pictures.get(rung) {
                Some(picture) => header_sets.units_of(picture, keeps_sets),
                None => (Vec::new(), false),
            };
            self.has_strange_sets |= has_unknown_set;
            if self.plan.is_inband
                && let Some(frame_sets) = &frame.parameters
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
        let needs_sets = self.plan.is_inband || self.has_strange_sets;
        let mut pictures = Vec::new();
        for (black, sets) in self.blacks.iter_mut().flatten().zip(&self.plan.parameters) {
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
        let composition_offset = self.ticks(display_offset + self.plan.delay);
        for (cutter, picture) in self.cutters.iter_mut().zip(pictures) {
            let sample = Sample {
                parts: with_lengths(picture.units),
                duration,
                composition_offset,
                is_sync: picture.is_key,
                is_filler: self.is_black,
            };
            cutter.push(sample, arrival, out);
        }
        self.next_frame += 1;
    }

    /// Starts a segment in every track at the next frame.
    fn start_segment(&mut self, arrival: SystemTime, out: &mut Vec<Output>) {
        let time = self.ticks(self.next_frame);
        self.last_cut = self.next_frame;
        let cut = Cut {
            number: self.next_number(),
            time,
            video_time: time,
            trail: self.trail,
        };
        for cutter in &mut self.cutters {
            cutter.cut(cut, out);
        }
        for audio in &mut self.audio_tracks {
            audio.sound.mark(self.next_frame, cut, arrival);
        }
    }

    /// Converts frames to the video tracks' ticks.
    fn ticks(&self, frames: i64) -> i64 {
        let timescale = self.period.tracks[0].timescale;
        self.plan.rate.rescale(frames, timescale)
    }

    /// Gives out the sound that has come back from the encoders.
    pub(crate) fn collect_sound(&mut self, out: &mut Vec<Output>) {
        for audio in &mut self.audio_tracks {
            audio.sound.pass_on(&mut audio.cutter, out);
        }
    }

    /// Gives out the last segment of each track, and says where the sound ends.
    pub(crate) fn finish(mut self, is_last: bool, out: &mut Vec<Output>) -> Option<Duration> {
        for cutter in &mut self.cutters {
            cutter.close(is_last, out);
        }
        for audio in &mut self.audio_tracks {
            audio.sound.finish();
        }
        self.collect_sound(out);
        let mut sound_end = None;
        for AudioTrack { cutter, .. } in &mut self.audio_tracks {
            let Some(open) = cutter.position() else {
                continue;
            };
            cutter.close(is_last, out);
            let end = cutter.track.timescale.duration_of(open.end);
            sound_end = sound_end.max(Some(end));
        }
        sound_end
    }
}

/// Under `avc3` and `hev1`, every key frame has its parameter sets.
fn with_sets(parameters: &Parameters, units: Vec<Bytes>) -> Vec<Bytes> {
    let missing = parameters
        .sets()
        .filter(|set| !units.iter().any(|unit| unit == set));
    missing
        .map(Bytes::copy_from_slice)
        .chain(units.iter().cloned())
        .collect()
}
