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
    /// Milliseconds by which media time was behind the arrival of the frame that the input began or resumed with.
    pub trail: i64,
    /// Whether a sample has had a parameter set that the header lacks.
    pub has_strange_sets: bool,
    /// What is added to a grid cell's index to make its segment's number.
    pub number_offset: u64,
    /// The media time of the next frame, in frames.
    next_frame: i64,
    /// That of the open segment's first.
    last_cut: i64,
    /// One for each rendition.
    cutters: Vec<Cutter>,
    /// The same, if black can be made for this coding.
    blacks: Option<Vec<Black>>,
    is_black: bool,
    sounds: Vec<(Sound, Cutter)>,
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
        let mut all = period
            .tracks
            .iter()
            .map(|track| Cutter::new(&period, track, first_frame as u64, states_arrivals));
        let cutters = all.by_ref().take(plan.parameters.len()).collect();
        let (sounds, blacks) = (
            sounds.into_iter().zip(all).collect(),
            plan.parameters.iter().map(Black::new).collect(),
        );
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
            sounds,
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
        (self.next_frame + self.plan.segment_frames - 1) / self.plan.segment_frames
            * self.plan.segment_frames
    }

    /// The end of the grid cell that the open segment starts in.
    pub(crate) fn cell_end(&self) -> Duration {
        self.plan
            .rate
            .duration_of((self.last_cut / self.plan.segment_frames + 1) * self.plan.segment_frames)
    }

    /// A break of about `duration` from one segment's start to another's. It starts at least `notice` after the open
    /// segment, which announces it, has ended.
    pub(crate) fn splice(&self, notice: Duration, duration: Duration) -> Option<Splice> {
        let Plan {
            rate,
            segment_frames: length,
            ..
        } = self.plan;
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
        let sounds = self.sounds.iter_mut().map(|(_, cutter)| cutter);
        self.cutters
            .iter_mut()
            .chain(sounds)
            .for_each(|cutter| cutter.is_hidden = is_hidden);
    }

    pub(crate) fn can_fill(&self) -> bool {
        self.blacks.is_some()
    }

    /// Whether a key frame, if one came next, would start a segment.
    pub(crate) fn is_cut_due(&self) -> bool {
        self.cutters[0]
            .place()
            .is_none_or(|(number, _)| self.next_number() > number)
    }

    /// The number of a segment that starts with the next frame.
    fn next_number(&self) -> u64 {
        ((self.next_frame / self.plan.segment_frames) as u64).saturating_add(self.number_offset)
    }

    /// Notes that the next frame arrived at `arrival`.
    pub(crate) fn set_trail(&mut self, arrival: SystemTime) {
        let millis = |span: Duration| span.as_millis() as i64;
        self.trail = arrival
            .duration_since(self.next_time())
            .map_or_else(|ahead| -millis(ahead.duration()), millis);
    }

    pub(crate) fn push(&mut self, frame: &Frame, timed: &mut Timed, out: &mut Vec<Output>) {
        self.push_picture(frame, timed, out);
        self.sounds
            .iter_mut()
            .for_each(|(sound, _)| sound.push(Some(&frame.unit)));
        self.collect_sound(out);
    }

    /// For a frame whose sound has been given to its encoders already.
    pub(crate) fn push_picture(&mut self, frame: &Frame, timed: &mut Timed, out: &mut Vec<Output>) {
        let place = self.next_frame;
        self.push_coded(frame, out);
        timed.saw(&frame.unit, place, self.last_cut == place);
        for event in timed.take_unsent() {
            self.cutters
                .iter_mut()
                .for_each(|cutter| event.write(cutter.track.timescale, None, &mut cutter.messages));
        }
    }

    fn push_coded(&mut self, frame: &Frame, out: &mut Vec<Output>) {
        // After black, only a key frame decodes.
        let is_lost = (frame.pictures.is_empty() && self.plan.is_encoded)
            || (self.is_black && !frame.is_key());
        if is_lost && self.can_fill() {
            return self.push_black(frame.unit.arrival, out);
        }
        let keeps_sets = self.plan.is_inband || self.has_strange_sets;
        let mut samples = Vec::new();
        for (rung, in_header) in self.plan.parameters.iter().enumerate() {
            let picture = frame
                .pictures
                .get(rung)
                .map(|picture| in_header.units_of(picture, keeps_sets));
            let (mut units, is_strange) = picture.unwrap_or_default();
            self.has_strange_sets |= is_strange;
            if let Some(now) = frame
                .parameters
                .as_ref()
                .and_then(|all| all.get(rung))
                .filter(|_| self.plan.is_inband)
            {
                units = with_sets(now, units);
            }
            samples.push((units, frame.is_key()));
        }
        self.is_black = false;
        self.push_samples(
            samples,
            frame.unit.picture.display_offset.into(),
            frame.unit.arrival,
            out,
        );
    }

    /// Black and silence up to `end`.
    pub(crate) fn fill_to(&mut self, end: i64, now: SystemTime, out: &mut Vec<Output>) {
        while self.next_frame < end && self.can_fill() {
            self.push_black(now, out);
            self.sounds
                .iter_mut()
                .for_each(|(sound, _)| sound.push(None));
        }
        self.collect_sound(out);
    }

    fn push_black(&mut self, arrival: SystemTime, out: &mut Vec<Output>) {
        let wants_key = !std::mem::replace(&mut self.is_black, true) || self.is_cut_due();
        let needs_sets = self.plan.is_inband || self.has_strange_sets;
        let samples = self
            .blacks
            .iter_mut()
            .flatten()
            .zip(&self.plan.parameters)
            .map(|(black, parameters)| {
                let (slice, is_key) = black.next(wants_key);
                (
                    if is_key && needs_sets {
                        with_sets(parameters, vec![slice])
                    } else {
                        vec![slice]
                    },
                    is_key,
                )
            });
        let samples = samples.collect();
        self.push_samples(samples, 0, arrival, out);
    }

    /// Each rendition's NAL units, and whether they are a key frame.
    fn push_samples(
        &mut self,
        samples: Vec<(Vec<Bytes>, bool)>,
        offset: i64,
        arrival: SystemTime,
        out: &mut Vec<Output>,
    ) {
        let (timescale, rate) = (self.period.tracks[0].timescale, self.plan.rate);
        let ticks = |frames| rate.rescale(frames, timescale);
        if self.is_cut_due() && samples.iter().all(|(_, is_key)| *is_key) {
            let time = ticks(self.next_frame);
            self.last_cut = self.next_frame;
            let cut = Cut {
                number: self.next_number(),
                time,
                video_time: time,
                trail: self.trail,
            };
            self.cutters
                .iter_mut()
                .for_each(|cutter| cutter.cut(cut, out));
            self.sounds
                .iter_mut()
                .for_each(|(sound, _)| sound.mark(self.next_frame, cut, arrival));
        }
        let (duration, composition_offset) = (ticks(1) as u32, ticks(offset + self.plan.delay));
        for (cutter, (units, is_sync)) in self.cutters.iter_mut().zip(samples) {
            let sample = Sample {
                parts: with_lengths(units),
                duration,
                composition_offset,
                is_sync,
                is_filler: self.is_black,
            };
            cutter.push(sample, arrival, out);
        }
        self.next_frame += 1;
    }

    /// Gives out the sound that has come back from the encoders.
    pub(crate) fn collect_sound(&mut self, out: &mut Vec<Output>) {
        self.sounds
            .iter_mut()
            .for_each(|(sound, cutter)| sound.pass_on(cutter, out));
    }

    /// Gives out the last segment of each track, and says where the sound ends.
    pub(crate) fn finish(mut self, is_last: bool, out: &mut Vec<Output>) -> Option<Duration> {
        self.cutters
            .iter_mut()
            .for_each(|cutter| cutter.close(is_last, out));
        self.sounds.iter_mut().for_each(|(sound, _)| sound.finish());
        self.collect_sound(out);
        let ends = self.sounds.iter_mut().filter_map(|(_, cutter)| {
            let (_, end) = cutter.place()?;
            cutter.close(is_last, out);
            Some(cutter.track.timescale.duration_of(end))
        });
        ends.max()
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
