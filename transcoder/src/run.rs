//! A run: units that follow one another, cut into segments on the grid.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mxf_klv::Rate;

use crate::avc::Parameters;
use crate::boxes::{self, Bitrate, Sample};
use crate::cutter::{Cut, Cutter};
use crate::frame::Frame;
use crate::packager::Output;
use crate::settings::Settings;
use crate::sound::{FRAME_SAMPLES, Sound};
use crate::track::{Period, Shape, Track};

/// MPEG's clock, in which most frame rates have a whole duration.
const USUAL_TIMESCALE: u32 = 90_000;

/// What a run's first pictures show, and what must stay the same for a period to go on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Plan {
    /// For each rendition.
    pub parameters: Vec<Parameters>,
    pub rate: Rate,
    pub gop: i64,
    pub segment_frames: i64,
    /// Frames added to every composition offset.
    pub delay: i64,
    /// Whether the pictures are the transcoder's.
    pub is_encoded: bool,
}

impl Plan {
    /// `frames` start with a key frame. Unless the GOP is ours, they stop before another, and segments are fitted to it.
    pub(crate) fn new(parameters: Vec<Parameters>, frames: &[Frame], target: Duration, own_gop: Option<i64>) -> Plan {
        let rate = frames[0].unit.header.format().rate;
        let longest = || frames.chunk_by(|_, next| !next.is_key()).map(<[_]>::len).max().unwrap_or(1) as i64;
        let gop = own_gop.unwrap_or_else(longest);
        let segment_frames = ((rate.count_in(target) + gop / 2) / gop).max(1) * gop;
        let seen = frames.iter().map(|frame| -i64::from(frame.unit.picture.display_offset)).max().unwrap_or(0);
        let stated = parameters[0].reorder_depth.filter(|_| own_gop.is_none());
        let (delay, is_encoded) = (stated.map_or(seen, i64::from).max(seen), own_gop.is_some());
        Plan { parameters, rate, gop, segment_frames, delay, is_encoded }
    }

    pub(crate) fn track(&self, rung: usize, frames: &[Frame], settings: &Settings) -> Result<Track, boxes::Error> {
        let exact = (u64::from(USUAL_TIMESCALE) * u64::from(self.rate.denominator()))
            .is_multiple_of(self.rate.numerator().into());
        let timescale = Rate::new(if exact { USUAL_TIMESCALE } else { self.rate.numerator() }, 1).unwrap_or(self.rate);
        let bits: usize = frames.iter().flat_map(|frame| &frame.pictures).map(|picture| 8 * picture.len()).sum();
        let average = match self.is_encoded {
            true => settings.ladder[rung].bitrate(),
            false => round_up(bits as f64 / self.rate.duration_of(frames.len() as i64).as_secs_f64()),
        };
        let bitrate = Bitrate { average, peak: average.saturating_add(average / 2) };
        let parameters = &self.parameters[rung];
        let delay = self.rate.rescale(self.delay, timescale) as u64;
        Ok(Track {
            header: boxes::video_header(parameters, timescale.numerator(), delay, bitrate)?,
            shape: Shape::Video { rung, width: parameters.width, height: parameters.height, rate: self.rate },
            timescale,
            codec: parameters.codec(),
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
    pub sound: Option<Sound>,
    first_frame: i64,
    /// Where the last run's sound ended.
    sound_free_from: Duration,
    /// Units taken.
    length: i64,
    /// One for each of the period's tracks.
    cutters: Vec<Cutter>,
}

impl Run {
    pub(crate) fn new(
        plan: Plan,
        period: Arc<Period>,
        number: u64,
        first_frame: i64,
        sound: Option<Sound>,
        sound_free_from: Duration,
    ) -> Run {
        let step = |track: &Track| if track.is_video() { plan.rate.rescale(1, track.timescale) } else { FRAME_SAMPLES };
        let cutters = period.tracks.iter().map(|track| Cutter::new(&period, track, number, step(track))).collect();
        Run { plan, period, sound, first_frame, sound_free_from, length: 0, cutters }
    }

    /// The media time of the next unit, in frames.
    pub(crate) fn next_frame(&self) -> i64 {
        self.first_frame + self.length
    }

    pub(crate) fn next_time(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + self.plan.rate.duration_of(self.next_frame())
    }

    /// Whether `frame`, if it came next, would start a segment.
    pub(crate) fn cuts_at(&self, frame: &Frame) -> bool {
        self.cutters[0].place().is_none_or(|(number, _)| frame.is_key() && self.grid_cell() > number)
    }

    fn grid_cell(&self) -> u64 {
        (self.next_frame() / self.plan.segment_frames) as u64
    }

    pub(crate) fn push_picture(&mut self, frame: &Frame, out: &mut Vec<Output>) {
        let (timescale, rate, unit) = (self.period.tracks[0].timescale, self.plan.rate, &frame.unit);
        let ticks = |frames| rate.rescale(frames, timescale);
        let time = ticks(self.next_frame());
        let cut = self.cuts_at(frame).then(|| Cut { number: self.grid_cell(), time, video_time: time });
        if let Some((sound, cut)) = self.sound.as_mut().zip(cut) {
            sound.mark(self.length, cut.number, unit.arrival);
        }
        for (rung, (cutter, parameters)) in self.cutters.iter_mut().zip(&self.plan.parameters).enumerate() {
            cut.into_iter().for_each(|cut| cutter.cut(cut, out));
            let sample = Sample {
                parts: frame.pictures.get(rung).map(|picture| parameters.sample(picture)).unwrap_or_default(),
                duration: ticks(1) as u32,
                composition_offset: ticks(i64::from(unit.picture.display_offset) + self.plan.delay),
                is_sync: frame.is_key(),
            };
            cutter.push(sample, unit.arrival, out);
        }
        self.length += 1;
    }

    /// Gives out the sound that has come back from the encoder.
    pub(crate) fn collect_sound(&mut self, out: &mut Vec<Output>) {
        let (Some(sound), Some(cutter)) = (&mut self.sound, self.cutters.last_mut()) else { return };
        out.extend(sound.take_troubles().into_iter().map(Output::EncoderFailed));
        sound.pass_on(self.first_frame, self.sound_free_from, cutter, out);
    }

    /// Gives out the last segment of each track, and says where the sound ends.
    pub(crate) fn finish(mut self, is_last: bool, out: &mut Vec<Output>) -> Duration {
        let audio = self.plan.parameters.len();
        self.cutters[..audio].iter_mut().for_each(|cutter| cutter.close(is_last, out));
        self.sound.iter_mut().for_each(Sound::finish);
        self.collect_sound(out);
        let Some((_, end)) = self.cutters.get(audio).and_then(Cutter::place) else { return self.sound_free_from };
        self.cutters[audio].close(is_last, out);
        self.period.tracks[audio].timescale.duration_of(end)
    }
}
