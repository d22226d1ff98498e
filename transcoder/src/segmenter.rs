//! Decides where runs and periods start and end.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mxf_klv::Unit;

use crate::boxes;
use crate::clock::{GroupClock, Start, TOLERANCE};
use crate::frame::Frame;
use crate::packager::Output;
use crate::run::{Plan, Run};
use crate::settings::Settings;
use crate::sound::Sound;
use crate::track::Period;

/// A run's GOP and bitrate are measured over its first whole GOPs that last this long.
const SAMPLE_TIME: Duration = Duration::from_secs(1);
/// Without a key frame a segment cannot end, so past this it is the run that ends.
const SEGMENT_BYTES: usize = 256 << 20;
const LONGEST_SEGMENT: Duration = Duration::from_secs(120);

const RUNS_AHEAD: &str =
    "media time runs ahead of the clock, so viewers lag; the sender is fast, or its timecode keeps jumping";

pub(crate) struct Segmenter {
    pub settings: Settings,
    /// The transcoder's GOP, while the frames are its own.
    pub encoded_gop: Option<i64>,
    pub out: Vec<Output>,
    clock: GroupClock,
    /// The start of a run, held until its GOP is known.
    opening: Vec<Frame>,
    run: Option<Run>,
    /// Frames and bytes since the last cut.
    uncut: (i64, usize),
    last_period: Option<(Plan, Arc<Period>)>,
    runs: u64,
    /// Where the last run's picture and its sound ended.
    free_from: (Duration, Duration),
    /// The warnings given since the format last changed.
    said: Vec<String>,
}

impl Segmenter {
    pub(crate) fn new(settings: Settings, clock: GroupClock) -> Segmenter {
        Segmenter {
            settings,
            encoded_gop: None,
            out: Vec::new(),
            clock,
            opening: Vec::new(),
            run: None,
            uncut: (0, 0),
            last_period: None,
            runs: 0,
            free_from: Default::default(),
            said: Vec::new(),
        }
    }

    /// `frame` follows the one before, unless the run has been closed.
    pub(crate) fn push(&mut self, frame: Frame) {
        let rate = frame.unit.header.format().rate;
        let is_sampled = self.opening.len() as i64 >= rate.count_in(SAMPLE_TIME);
        if self.must_restart_at(&frame) {
            self.close_run(false);
        } else if is_sampled && (frame.is_key() || self.encoded_gop.is_some()) {
            self.open_run();
        }
        let size = frame.unit.size() + frame.pictures.iter().map(|picture| picture.len()).sum::<usize>();
        self.uncut = (self.uncut.0 + 1, self.uncut.1 + size);

        if let Some(run) = &mut self.run {
            if run.cuts_at(&frame) {
                self.clock.confirm(rate, frame.unit.timecode, run.next_frame());
                self.uncut = (1, size);
            }
            run.push_picture(&frame, &mut self.out);
            run.sound.iter_mut().for_each(|sound| sound.push(&frame.unit));
            run.collect_sound(&mut self.out);
        } else if !self.opening.is_empty() || (frame.is_key() && frame.parameters().is_some()) {
            self.opening.push(frame);
        } else {
            self.uncut = (0, 0);
        }
    }

    /// Gives back the units of a run that has not begun to go out.
    pub(crate) fn take_opening(&mut self) -> Vec<Arc<Unit>> {
        self.opening.drain(..).map(|frame| frame.unit).collect()
    }

    /// Frames from `first` on will be the transcoder's. Gives its media time, so that key frames can fall on the grid.
    pub(crate) fn start_encoded(&mut self, first: &Unit, gop: i64) -> i64 {
        self.close_run(false);
        self.encoded_gop = Some(gop);
        self.place(first, gop)
    }

    fn place(&self, first: &Unit, segment_frames: i64) -> i64 {
        let (rate, free_from) = (first.header.format().rate, self.free_from.0);
        self.clock.place(&Start { rate, timecode: first.timecode, arrival: first.arrival, segment_frames, free_from })
    }

    fn must_restart_at(&mut self, frame: &Frame) -> bool {
        let unit = &frame.unit;
        if self.uncut.1 > SEGMENT_BYTES || unit.header.format().rate.duration_of(self.uncut.0) > LONGEST_SEGMENT {
            self.warn("key frames are too far apart for live output; shorten the camera's GOP");
            return true;
        }
        if !frame.is_key() {
            return false;
        }
        if let Some(now) = frame.parameters() {
            let opening = self.opening.first().and_then(Frame::parameters);
            let in_use = self.run.as_ref().map(|run| &run.plan.parameters).or(opening.as_ref());
            if in_use.into_iter().flatten().zip(&now).any(|(in_use, now)| in_use.sequence_sets != now.sequence_sets) {
                return true;
            }
        }
        let Some(run) = self.run.as_ref().filter(|run| self.settings.real_time && run.cuts_at(frame)) else {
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
                self.warn(RUNS_AHEAD);
            }
            _ => {}
        }
        false
    }

    fn open_run(&mut self) {
        let frames = std::mem::take(&mut self.opening);
        let Some((first, parameters)) = frames.first().and_then(|first| Some((&first.unit, first.parameters()?)))
        else {
            return;
        };
        let plan = Plan::new(parameters, &frames, self.settings.segment, self.encoded_gop);
        let wants_sound = !self.settings.audio_channels.is_empty();
        let sound = wants_sound.then(|| Sound::start(&self.settings, first, frames.iter().map(|frame| &*frame.unit)));
        let sound = sound.unwrap_or(Ok(None)).unwrap_or_else(|cause| {
            self.warn(&format!("the live output has no sound: {cause}"));
            None
        });
        let Plan { rate, segment_frames, .. } = plan;
        let first_frame = self.place(first, segment_frames);
        let lead =
            (SystemTime::UNIX_EPOCH + rate.duration_of(first_frame)).duration_since(first.arrival).unwrap_or_default();
        if self.settings.real_time && lead > rate.duration_of(segment_frames) + TOLERANCE {
            self.warn(RUNS_AHEAD);
        }
        let period = match self.period_for(&plan, &frames, sound.as_ref(), first_frame) {
            Ok(period) => period,
            Err(error) => return self.warn(&format!("no live output: the CMAF header cannot be written: {error}")),
        };
        self.runs += 1;
        let mut run = Run::new(plan, period, self.runs, first_frame, sound, self.free_from.1);
        frames.iter().for_each(|frame| run.push_picture(frame, &mut self.out));
        self.run = Some(run);
    }

    /// The last period, if its headers still hold; else a new one.
    fn period_for(
        &mut self,
        plan: &Plan,
        frames: &[Frame],
        sound: Option<&Sound>,
        first_frame: i64,
    ) -> Result<Arc<Period>, boxes::Error> {
        let audio = sound.map(Sound::track).transpose()?.map(Arc::new);
        if let Some((last, period)) = &self.last_period
            && (&last.parameters, last.rate, last.segment_frames) == (&plan.parameters, plan.rate, plan.segment_frames)
            && last.delay == plan.delay
            && period.tracks.get(plan.parameters.len()) == audio.as_ref()
        {
            return Ok(period.clone());
        }
        let Plan { rate, gop, segment_frames, .. } = *plan;
        let segment_duration = rate.duration_of(segment_frames);
        let seconds = segment_duration.as_secs_f64();
        self.out.push(Output::Note(format!(
            "live segments last {seconds:.3} s: {segment_frames} frames, to fit a GOP of {gop}"
        )));
        let videos = (0..plan.parameters.len()).map(|rung| plan.track(rung, frames, &self.settings).map(Arc::new));
        let tracks = videos.chain(audio.map(Ok)).collect::<Result<_, _>>()?;
        let chunk_frames =
            (!self.settings.chunk.is_zero()).then(|| rate.count_in(self.settings.chunk).clamp(1, segment_frames));
        let trail = frames[0]
            .unit
            .arrival
            .duration_since(SystemTime::UNIX_EPOCH + rate.duration_of(first_frame))
            .unwrap_or_default();
        let period =
            Arc::new(Period { tracks, segment_duration, first_frame, rate, segment_frames, chunk_frames, trail });
        self.last_period = Some((plan.clone(), period.clone()));
        Ok(period)
    }

    pub(crate) fn close_run(&mut self, is_last: bool) {
        self.open_run();
        self.uncut = (0, 0);
        if let Some(run) = self.run.take() {
            self.free_from = (run.plan.rate.duration_of(run.next_frame()), run.finish(is_last, &mut self.out));
        }
    }

    pub(crate) fn warn(&mut self, warning: &str) {
        if !self.said.iter().any(|said| said == warning) {
            self.said.push(warning.into());
            self.out.push(Output::Warning(warning.into()));
        }
    }

    pub(crate) fn forget_warnings(&mut self) {
        self.said.clear();
    }
}
