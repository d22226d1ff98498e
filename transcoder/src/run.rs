//! A run: units that follow one another, cut into segments on the grid.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use mxf_klv::{Rate, Unit};

use crate::avc::Parameters;
use crate::boxes::{self, Bitrate, Fragment, Sample};
use crate::packager::Output;
use crate::sound::Sound;
use crate::track::{Period, Segment, Shape, Track};

/// MPEG's clock, in which most frame rates have a whole duration.
const USUAL_TIMESCALE: u32 = 90_000;

/// What a run's first pictures show, and what must stay the same for a period to go on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Plan {
    pub parameters: Parameters,
    pub rate: Rate,
    pub gop: i64,
    pub segment_frames: i64,
    /// Frames added to every composition offset.
    pub delay: i64,
}

/// The first picture track's element.
pub(crate) fn picture(unit: &Unit) -> Option<&Bytes> {
    Some(&unit.element(unit.header.format().picture()?)?.value)
}

impl Plan {
    /// `units` start with a key frame and stop before another. `target` is fitted to a whole number of GOPs.
    pub(crate) fn new(parameters: Parameters, units: &[Arc<Unit>], target: Duration) -> Plan {
        let rate = units[0].header.format().rate;
        let gop = units.chunk_by(|_, next| !next.picture.is_key()).map(<[_]>::len).max().unwrap_or(1) as i64;
        let segment_frames = ((rate.count_in(target) + gop / 2) / gop).max(1) * gop;
        let seen = units.iter().map(|unit| -i64::from(unit.picture.display_offset)).max().unwrap_or(0);
        Plan {
            delay: parameters.reorder_depth.map_or(seen, i64::from).max(seen),
            parameters,
            rate,
            gop,
            segment_frames,
        }
    }

    pub(crate) fn track(&self, units: &[Arc<Unit>]) -> Result<Track, boxes::Error> {
        let exact = (u64::from(USUAL_TIMESCALE) * u64::from(self.rate.denominator()))
            .is_multiple_of(self.rate.numerator().into());
        let timescale = Rate::new(if exact { USUAL_TIMESCALE } else { self.rate.numerator() }, 1).unwrap_or(self.rate);
        let bits: usize = units.iter().filter_map(|unit| picture(unit)).map(|picture| 8 * picture.len()).sum();
        let average = round_up(bits as f64 / self.rate.duration_of(units.len() as i64).as_secs_f64());
        let bitrate = Bitrate { average, peak: average.saturating_add(average / 2) };
        let Parameters { width, height, .. } = self.parameters;
        let delay = self.rate.rescale(self.delay, timescale) as u64;
        Ok(Track {
            header: boxes::video_header(&self.parameters, timescale.numerator(), delay, bitrate)?,
            shape: Shape::Video { width, height, rate: self.rate },
            timescale,
            codec: self.parameters.codec(),
            bandwidth: bitrate.peak,
        })
    }
}

/// Coarse steps, so that a restart is likely to write the same header (DASH-IF ingest, 6.8).
fn round_up(bitrate: f64) -> u32 {
    let steps = (4..9).flat_map(|power| [10, 15, 20, 30, 50, 70].map(|step| step * 10u64.pow(power)));
    steps.filter_map(|step| u32::try_from(step).ok()).find(|&step| f64::from(step) >= bitrate).unwrap_or(u32::MAX)
}

pub(crate) struct Run {
    pub plan: Plan,
    pub period: Arc<Period>,
    pub number: u64,
    pub first_frame: i64,
    pub sound: Option<Sound>,
    /// Where the last run's sound ended.
    pub sound_free_from: Duration,
    /// Units taken.
    pub length: i64,
    pub open: Option<Fragment>,
}

impl Run {
    /// The media time of the next unit, in frames.
    pub(crate) fn next_frame(&self) -> i64 {
        self.first_frame + self.length
    }

    pub(crate) fn next_time(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + self.plan.rate.duration_of(self.next_frame())
    }

    /// Whether `unit`, if it came next, would start a segment.
    pub(crate) fn cuts_at(&self, unit: &Unit) -> bool {
        self.open.as_ref().is_none_or(|open| unit.picture.is_key() && self.grid_cell() > open.number)
    }

    fn grid_cell(&self) -> u64 {
        (self.next_frame() / self.plan.segment_frames) as u64
    }

    pub(crate) fn push_picture(&mut self, unit: &Unit, out: &mut Vec<Output>) {
        let timescale = self.period.tracks[0].timescale;
        let ticks = |frames| self.plan.rate.rescale(frames, timescale);
        let sample = Sample {
            parts: picture(unit).map(|element| self.plan.parameters.sample(element)).unwrap_or_default(),
            duration: ticks(1) as u32,
            composition_offset: ticks(i64::from(unit.picture.display_offset) + self.plan.delay),
            is_sync: unit.picture.is_key(),
        };
        if self.cuts_at(unit) {
            let (number, arrival) = (self.grid_cell(), unit.arrival);
            let next = Fragment { number, time: ticks(self.next_frame()), arrival, samples: Vec::new() };
            out.extend(self.open.replace(next).map(|done| self.segment(0, &done, false)));
            self.sound.iter_mut().for_each(|sound| sound.mark(self.length, number, arrival));
        }
        if let Some(open) = &mut self.open {
            // The stand-in for a lost picture has nothing to decode, so the one before is shown for longer.
            match open.samples.last_mut().filter(|_| sample.parts.is_empty()) {
                Some(before) => before.duration += sample.duration,
                None => open.samples.push(sample),
            }
        }
        self.length += 1;
    }

    /// Gives out the sound that has come back from the encoder.
    pub(crate) fn collect_sound(&mut self, out: &mut Vec<Output>) {
        let Some(sound) = &mut self.sound else { return };
        out.extend(sound.take_troubles().into_iter().map(Output::EncoderFailed));
        let free_from = self.period.tracks[1].timescale.count_in(self.sound_free_from);
        let fragments = sound.fragments(self.first_frame, free_from);
        out.extend(fragments.iter().map(|fragment| self.segment(1, fragment, false)));
    }

    /// Gives out the last segment of each track, and says where the sound ends.
    pub(crate) fn finish(mut self, is_last: bool, out: &mut Vec<Output>) -> Duration {
        out.extend(self.open.take().map(|fragment| self.segment(0, &fragment, is_last)));
        self.sound.iter_mut().for_each(Sound::finish);
        self.collect_sound(out);
        let Some(fragment) = self.sound.as_mut().and_then(Sound::last_fragment) else { return self.sound_free_from };
        out.push(self.segment(1, &fragment, is_last));
        self.period.tracks[1].timescale.duration_of(fragment.time + fragment.duration())
    }

    fn segment(&self, track: usize, fragment: &Fragment, is_last: bool) -> Output {
        match fragment.to_segment(is_last) {
            Ok(data) => Output::Segment(Segment {
                period: self.period.clone(),
                track: self.period.tracks[track].clone(),
                number: fragment.number,
                data,
                is_last,
                time: fragment.time,
                duration: fragment.duration(),
                run: self.number,
            }),
            Err(error) => Output::Warning(format!("segment {} could not be written: {error}", fragment.number)),
        }
    }
}
