//! Decides where runs and periods start and end.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mxf_klv::{Access, Codec, Unit};

use crate::avc::Parameters;
use crate::boxes;
use crate::clock::{GroupClock, Start, TOLERANCE};
use crate::run::{Plan, Run, picture};
use crate::sound::Sound;
use crate::track::{Period, Segment};

/// A run's GOP and bitrate are measured over its first whole GOPs that last this long.
const SAMPLE_TIME: Duration = Duration::from_secs(1);
/// Without a key frame a segment cannot end, so past this it is the run that ends.
const SEGMENT_BYTES: usize = 256 << 20;
const LONGEST_SEGMENT: Duration = Duration::from_secs(120);

const RUNS_AHEAD: &str =
    "media time runs ahead of the clock, so viewers lag; the sender is fast, or its timecode keeps jumping";

/// How to package.
#[derive(Clone, Debug)]
pub struct Settings {
    /// The segment duration to aim for. It is fitted to the camera's GOP.
    pub segment: Duration,
    /// One or two channels, counted from 1 across all PCM tracks. None means no sound.
    pub audio_channels: Vec<usize>,
    /// AAC bits a second.
    pub audio_bitrate: u32,
    /// The program that encodes.
    pub ffmpeg: PathBuf,
    /// Whether units come in real time, so that media time should keep to the clock.
    pub real_time: bool,
}

impl Default for Settings {
    fn default() -> Settings {
        Settings {
            segment: Duration::from_secs(2),
            audio_channels: vec![1, 2],
            audio_bitrate: 128_000,
            ffmpeg: "ffmpeg".into(),
            real_time: true,
        }
    }
}

/// What a [`Packager`] has made, or has to say.
#[derive(Debug)]
#[non_exhaustive]
pub enum Output {
    /// A finished segment. Its track's header is due before it.
    Segment(Segment),
    /// How the stream is being packaged.
    Note(String),
    /// Why the output is less than an operator might expect.
    Warning(String),
    /// The sound encoder died or hung, and is being restarted.
    EncoderFailed(String),
}

/// Turns one input's units into CMAF segments. Gaps and format changes are allowed.
pub struct Packager {
    settings: Settings,
    clock: GroupClock,
    /// The start of a run, held until its GOP is known.
    opening: Vec<Arc<Unit>>,
    run: Option<Run>,
    last_unit: Option<Arc<Unit>>,
    /// Units and bytes since the last cut.
    uncut: (i64, usize),
    last_period: Option<(Plan, Arc<Period>)>,
    runs: u64,
    /// Where the last run's picture and its sound ended.
    free_from: (Duration, Duration),
    /// The warnings given since the format last changed.
    said: Vec<String>,
    out: Vec<Output>,
}

impl Packager {
    /// `clock` is shared with the other packagers of the input's group.
    pub fn new(settings: Settings, clock: GroupClock) -> Packager {
        Packager {
            settings,
            clock,
            opening: Vec::new(),
            run: None,
            last_unit: None,
            uncut: (0, 0),
            last_period: None,
            runs: 0,
            free_from: Default::default(),
            said: Vec::new(),
            out: Vec::new(),
        }
    }

    /// Takes the next unit. It may wait for the sound encoder, for some seconds at most.
    pub fn push(&mut self, unit: Arc<Unit>) {
        let previous = self.last_unit.replace(unit.clone());
        if previous.as_ref().is_some_and(|previous| !previous.header.same_format(&unit.header)) {
            self.said.clear();
        }
        let rate = unit.header.format().rate;
        let sampled = unit.picture.is_key() && self.opening.len() as i64 >= rate.count_in(SAMPLE_TIME);
        if previous.is_some_and(|previous| !unit.follows(&previous)) || self.must_restart_at(&unit) {
            self.close_run(false);
        } else if sampled {
            self.open_run();
        }
        self.uncut = (self.uncut.0 + 1, self.uncut.1 + unit.size());

        if let Some(run) = &mut self.run {
            if run.cuts_at(&unit) {
                self.clock.confirm(rate, unit.timecode, run.next_frame());
                self.uncut = (1, unit.size());
            }
            run.push_picture(&unit, &mut self.out);
            run.sound.iter_mut().for_each(|sound| sound.push(&unit));
            run.collect_sound(&mut self.out);
        } else if !self.opening.is_empty() || self.can_open_with(&unit) {
            self.opening.push(unit);
        } else {
            self.uncut = (0, 0);
        }
    }

    /// The input has stopped: gives out what is held, branded as the last. A later unit starts a new run.
    pub fn end_run(&mut self) {
        self.close_run(true);
    }

    /// What has been made since the last call.
    pub fn take(&mut self) -> Vec<Output> {
        std::mem::take(&mut self.out)
    }

    fn can_open_with(&mut self, unit: &Unit) -> bool {
        match unit.header.format().picture().map(|track| track.codec) {
            Some(Codec::H264) => unit.picture.is_key() && parameters(unit).is_some(),
            Some(codec) => {
                self.warn(format!("no live output: only H.264 can be rewrapped, and the picture is {codec}"));
                false
            }
            None => false,
        }
    }

    fn must_restart_at(&mut self, unit: &Unit) -> bool {
        if self.uncut.1 > SEGMENT_BYTES || unit.header.format().rate.duration_of(self.uncut.0) > LONGEST_SEGMENT {
            self.warn("key frames are too far apart for live output; shorten the camera's GOP".into());
            return true;
        }
        if !unit.picture.is_key() {
            return false;
        }
        if let Some(now) = parameters(unit) {
            let opening = self.opening.first().and_then(|first| parameters(first));
            let in_use = self.run.as_ref().map(|run| &run.plan.parameters).or(opening.as_ref());
            if in_use.is_some_and(|in_use| in_use.sequence_sets != now.sequence_sets) {
                return true;
            }
        }
        let Some(run) = self.run.as_ref().filter(|run| self.settings.real_time && run.cuts_at(unit)) else {
            return false;
        };
        let slack = run.period.segment_duration + TOLERANCE;
        match unit.arrival.duration_since(run.next_time()) {
            Ok(behind) if behind > slack => {
                let seconds = behind.as_secs();
                self.out.push(Output::Warning(format!(
                    "media time is {seconds} s behind the clock, and jumps ahead to it"
                )));
                return true;
            }
            Err(ahead) if ahead.duration() > slack => {
                self.warn(RUNS_AHEAD.into());
            }
            _ => {}
        }
        false
    }

    fn open_run(&mut self) {
        let units = std::mem::take(&mut self.opening);
        let Some((first, parameters)) = units.first().and_then(|first| Some((first, parameters(first)?))) else {
            return;
        };
        let plan = Plan::new(parameters, &units, self.settings.segment);
        let wants_sound = !self.settings.audio_channels.is_empty();
        let sound = wants_sound.then(|| Sound::start(&self.settings, first, units.iter().map(|unit| &**unit)));
        let sound = sound.unwrap_or(Ok(None)).unwrap_or_else(|cause| {
            self.warn(format!("the live output has no sound: {cause}"));
            None
        });
        let Plan { rate, segment_frames, .. } = plan;
        let start = Start {
            rate,
            timecode: first.timecode,
            arrival: first.arrival,
            segment_frames,
            free_from: self.free_from.0,
        };
        let first_frame = self.clock.place(&start);
        let lead =
            (SystemTime::UNIX_EPOCH + rate.duration_of(first_frame)).duration_since(first.arrival).unwrap_or_default();
        if self.settings.real_time && lead > rate.duration_of(segment_frames) + TOLERANCE {
            self.warn(RUNS_AHEAD.into());
        }
        let period = match self.period_for(&plan, &units, sound.as_ref(), first_frame) {
            Ok(period) => period,
            Err(error) => return self.warn(format!("no live output: the CMAF header cannot be written: {error}")),
        };
        self.runs += 1;
        let sound_free_from = self.free_from.1;
        let mut run =
            Run { plan, period, number: self.runs, first_frame, sound, sound_free_from, length: 0, open: None };
        units.iter().for_each(|unit| run.push_picture(unit, &mut self.out));
        self.run = Some(run);
    }

    /// The last period, if its headers still hold; else a new one.
    fn period_for(
        &mut self,
        plan: &Plan,
        units: &[Arc<Unit>],
        sound: Option<&Sound>,
        first_frame: i64,
    ) -> Result<Arc<Period>, boxes::Error> {
        let audio = sound.map(Sound::track).transpose()?.map(Arc::new);
        if let Some((last, period)) = &self.last_period
            && (&last.parameters, last.rate, last.segment_frames) == (&plan.parameters, plan.rate, plan.segment_frames)
            && last.delay == plan.delay
            && period.tracks.get(1) == audio.as_ref()
        {
            return Ok(period.clone());
        }
        let Plan { rate, gop, segment_frames, .. } = *plan;
        let segment_duration = rate.duration_of(segment_frames);
        let seconds = segment_duration.as_secs_f64();
        self.out.push(Output::Note(format!(
            "live segments last {seconds:.3} s: {segment_frames} frames, to fit a GOP of {gop}"
        )));
        if !plan.parameters.plays_in_browsers() || units.iter().any(|unit| unit.picture.access == Access::Open) {
            self.warn("browsers may not play this H.264: they need 8-bit 4:2:0 with closed GOPs".into());
        }
        let tracks = [Arc::new(plan.track(units)?)].into_iter().chain(audio).collect();
        let period = Arc::new(Period { tracks, segment_duration, first_frame, rate });
        self.last_period = Some((plan.clone(), period.clone()));
        Ok(period)
    }

    fn close_run(&mut self, is_last: bool) {
        self.open_run();
        self.uncut = (0, 0);
        if let Some(run) = self.run.take() {
            self.free_from = (run.plan.rate.duration_of(run.next_frame()), run.finish(is_last, &mut self.out));
        }
    }

    fn warn(&mut self, warning: String) {
        if !self.said.contains(&warning) {
            self.said.push(warning.clone());
            self.out.push(Output::Warning(warning));
        }
    }
}

fn parameters(unit: &Unit) -> Option<Parameters> {
    Parameters::read(picture(unit)?)
}
