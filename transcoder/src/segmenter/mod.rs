//! Decides where runs and periods start and end, and when filler stands in for the input.

mod outage;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mxf_klv::Unit;

use crate::clock::{GroupClock, Start, TOLERANCE};
use crate::frame::Frame;
use crate::numbering::Numbering;
use crate::packager::Output;
use crate::plan::{Plan, agree, longest_gop};
use crate::run::Run;
use crate::segment::Period;
use crate::settings::{ClockSource, LiveSettings};
use crate::sound::Sound;
use crate::timed::{Splice, Timed};
use crate::track::{CmafError, Kind};
use outage::Outage;

/// A run's GOP and bitrate are measured over its first whole GOPs that last this long.
const SAMPLE_TIME: Duration = Duration::from_secs(1);
/// Without a key frame a segment cannot end, so past this it is the run that ends.
const SEGMENT_BYTES: usize = 256 << 20;
const LONGEST_SEGMENT: Duration = Duration::from_secs(120);

const RUNS_AHEAD: &str = "media time runs ahead of the clock, so viewers lag; the sender is fast, or its timecode keeps jumping";

pub(crate) struct Segmenter {
    pub settings: LiveSettings,
    pub real_time: bool,
    pub out: Vec<Output>,
    pub timed: Timed,
    clock: GroupClock,
    /// The start of a run, held until its GOP is known.
    opening: Vec<Frame>,
    run: Option<Run>,
    gop: i64,
    outage: Option<Outage>,
    /// Frames and bytes since the last cut.
    uncut: (i64, usize),
    last_period: Option<(Plan, Arc<Period>)>,
    is_inband: bool,
    /// Where the last run's picture and its sound ended.
    free_from: (Duration, Duration),
    /// Where the grid cell of its last segment ends.
    numbered_until: Duration,
    numbering: Option<Numbering>,
    /// When this gateway took over from one that may have used all media time until then.
    taken_over: Duration,
    /// Whether the transcoder counts on from a media time that has been given up.
    pub is_adrift: bool,
    /// The warnings given since the format last changed.
    said: Vec<String>,
}

impl Segmenter {
    pub(crate) fn new(settings: LiveSettings, clock: GroupClock, real_time: bool) -> Segmenter {
        Segmenter {
            is_inband: settings.inband_parameters,
            timed: Timed::new(&settings.metadata),
            settings,
            real_time,
            out: Vec::new(),
            clock,
            opening: Vec::new(),
            run: None,
            gop: 1,
            outage: None,
            uncut: (0, 0),
            last_period: None,
            free_from: Default::default(),
            numbered_until: Duration::ZERO,
            numbering: None,
            taken_over: Duration::ZERO,
            is_adrift: false,
            said: Vec::new(),
        }
    }

    /// `frame` follows the one before, unless the input has broken off or the run has been closed.
    pub(crate) fn push(&mut self, frame: Frame) {
        if self.outage.is_some() && !self.resume(&frame) {
            return;
        }
        let rate = frame.unit.header.format().rate;
        let is_sampled = self.opening.len() as i64 >= rate.count_in(SAMPLE_TIME);
        if self.must_restart_at(&frame) {
            self.close_run(false);
        } else if is_sampled && (frame.is_key() || frame.place.is_some()) {
            self.open_run();
        }
        // An open segment holds nothing of a unit that has been transcoded.
        let held = if frame.place.is_some() {
            0
        } else {
            frame.unit.size()
        };
        let size = held
            + frame
                .pictures
                .iter()
                .map(|picture| picture.len())
                .sum::<usize>();
        self.uncut = (self.uncut.0 + 1, self.uncut.1 + size);

        if let Some(run) = &mut self.run {
            if run.is_cut_due() && (frame.is_key() || frame.pictures.is_empty()) {
                self.clock
                    .confirm(rate, frame.unit.timecode, run.next_frame());
                self.uncut = (1, size);
            }
            run.push(&frame, &mut self.timed, &mut self.out);
        } else if !self.opening.is_empty() || self.may_open_with(&frame) {
            self.opening.push(frame);
        } else {
            self.uncut = (0, 0);
        }
    }

    fn may_open_with(&self, frame: &Frame) -> bool {
        let free = frame.unit.header.format().rate.count_in(self.free_from.0);
        frame.parameters.is_some()
            && frame
                .place
                .is_none_or(|place| place >= free && !self.is_adrift)
    }

    /// There is no run.
    pub(crate) fn reconfigure(&mut self, settings: &LiveSettings) {
        self.timed.wanted.clone_from(&settings.metadata);
        (self.settings, self.is_inband, self.last_period) =
            (settings.clone(), settings.inband_parameters, None);
        self.forget_warnings();
    }

    pub(crate) fn take_over(&mut self, numbering: Numbering, now: SystemTime) {
        self.numbering = Some(numbering);
        self.taken_over = now
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or_default();
    }

    pub(crate) fn splice(
        &mut self,
        notice: Duration,
        duration: Duration,
    ) -> Result<Splice, &'static str> {
        let splice = self
            .run
            .as_ref()
            .and_then(|run| run.splice(notice, duration))
            .ok_or("there is no live output")?;
        self.timed.announce(splice.clone()).map(|()| splice)
    }

    pub(crate) fn collect_sound(&mut self) {
        self.run
            .iter_mut()
            .for_each(|run| run.collect_sound(&mut self.out));
    }

    /// Gives back the units of a run that has not begun to go out.
    pub(crate) fn take_opening(&mut self) -> Vec<Arc<Unit>> {
        self.opening.drain(..).map(|frame| frame.unit).collect()
    }

    /// Frames from `first` on will be the transcoder's. Gives its media time, so that key frames can fall on the grid.
    pub(crate) fn start_encoded(&mut self, first: &Unit, gop: i64) -> Option<i64> {
        self.is_adrift = false;
        if self.outage.is_some() && self.run.as_ref().is_some_and(|run| run.plan.is_encoded) {
            return self.place_after_outage(first, 1);
        }
        self.close_run(false);
        self.gop = gop;
        Some(self.place(first, gop, None))
    }

    fn timecode_place(&self, unit: &Unit) -> Option<i64> {
        (self.settings.clock == ClockSource::Timecode)
            .then(|| crate::clock::by_timecode(unit, self.settings.segment))
    }

    fn place(&mut self, first: &Unit, spacing: i64, most_lead: Option<i64>) -> i64 {
        let rate = first.header.format().rate;
        let mut free_from = self.free_from.0;
        if let Some(frame) = self.timecode_place(first) {
            if frame >= rate.count_in(free_from) {
                return frame;
            }
            self.warn(
                "timecode has gone back, and media time cannot; it goes by this box's clock until the next break",
            );
        }
        // On another grid, the line before this unit may be among the segments of the gateway that ran before.
        if let Some(earlier) = self
            .numbering
            .filter(|earlier| !earlier.has_grid(rate, spacing))
        {
            free_from = free_from.max(earlier.cell_end(self.taken_over));
        }
        self.clock.place(&Start {
            rate,
            timecode: first.timecode,
            arrival: first.arrival,
            spacing,
            most_lead,
            free_from,
        })
    }

    fn must_restart_at(&mut self, frame: &Frame) -> bool {
        let unit = &frame.unit;
        if self.uncut.1 > SEGMENT_BYTES
            || unit.header.format().rate.duration_of(self.uncut.0) > LONGEST_SEGMENT
        {
            self.warn("key frames are too far apart for live output; shorten the camera's GOP");
            return true;
        }
        let Some(now) = &frame.parameters else {
            return false;
        };
        let Some(run) = &self.run else {
            let Some(first) = self
                .opening
                .first()
                .and_then(|first| first.parameters.as_ref())
            else {
                return false;
            };
            let (is_same, is_described) = (agree(first, now, false), agree(first, now, true));
            if !is_same && is_described {
                self.keep_sets_inband();
            }
            return !is_same && !is_described;
        };
        let is_allowed = run.plan.allows(now);
        if is_allowed && !run.is_cut_due() {
            return false;
        }
        // Each new run costs the rest of a segment, so sets that change must not start one every time.
        if !run.plan.is_inband
            && if is_allowed {
                run.has_strange_sets
            } else {
                agree(&run.plan.parameters, now, true)
            }
        {
            self.keep_sets_inband();
            return true;
        }
        if !is_allowed || !self.real_time {
            return !is_allowed;
        }
        let is_behind = self.has_fallen_behind(
            unit.arrival.duration_since(run.next_time()),
            run.period.timing.segment,
        );
        self.is_adrift = is_behind && frame.place.is_some();
        is_behind
    }

    fn keep_sets_inband(&mut self) {
        if !std::mem::replace(&mut self.is_inband, true) {
            self.out.push(Output::Note(
                "the parameter sets change, so from here on they stay in the samples".into(),
            ));
        }
    }

    /// `behind` is how far media time is behind the clock. Neither clock may drift unnoticed.
    fn has_fallen_behind(
        &mut self,
        behind: Result<Duration, std::time::SystemTimeError>,
        segment: Duration,
    ) -> bool {
        let apart = behind.clone().unwrap_or_else(|ahead| ahead.duration());
        match (self.settings.clock, behind) {
            _ if apart <= segment + TOLERANCE => {}
            (ClockSource::Timecode, behind) => {
                let (seconds, way) = (
                    1 << apart.as_secs().ilog2(),
                    if behind.is_ok() { "behind" } else { "ahead of" },
                );
                self.warn(&format!(
                    "media time, which is from timecode, is over {seconds} s {way} this box's clock"
                ));
            }
            (ClockSource::Arrival, Err(_)) => self.warn(RUNS_AHEAD),
            (ClockSource::Arrival, Ok(_)) => {
                let seconds = apart.as_secs();
                self.out.push(Output::Warning(format!(
                    "media time is {seconds} s behind the clock, and jumps ahead to it"
                )));
                return true;
            }
        }
        false
    }

    fn open_run(&mut self) {
        let frames = std::mem::take(&mut self.opening);
        let Some(first) = frames.first() else { return };
        self.gop = if first.place.is_some() {
            self.gop
        } else {
            longest_gop(&frames)
        };
        let Some(plan) = Plan::new(&frames, self.gop, &self.settings, self.is_inband) else {
            return;
        };
        let first_frame = first
            .place
            .unwrap_or_else(|| self.place(&first.unit, plan.segment_frames, None));
        let mut sounds = Vec::new();
        for index in 0..self.settings.audio.len() {
            match Sound::start(
                &self.settings,
                index,
                &frames,
                first_frame,
                self.free_from.1,
            ) {
                Ok(sound) => sounds.extend(sound),
                Err(cause) if index == 0 => {
                    self.warn(&format!("the live output has no sound: {cause}"))
                }
                Err(cause) => self.warn(&format!(
                    "the live output lacks audio track {}: {cause}",
                    index + 1
                )),
            }
        }
        let period = match self.period_for(&plan, &frames, &sounds, first_frame) {
            Ok(period) => period,
            Err(error) => {
                return self.warn(&format!(
                    "no live output: the CMAF header cannot be written: {error}"
                ));
            }
        };
        let by_arrival = self.settings.clock == ClockSource::Arrival;
        // Another box may have the whole of a segment that this one joins late, and no number may have two meanings.
        let is_late =
            first_frame % plan.segment_frames >= if plan.is_encoded { 1 } else { self.gop };
        let is_hidden = if self.numbered_until.is_zero() {
            is_late
        } else {
            first_frame < plan.rate.count_in(self.numbered_until)
        };
        let numbering = self.number(&plan, first_frame);
        let mut run = Run::new(plan, period, first_frame, sounds, by_arrival);
        run.number_offset = numbering.offset;
        run.hide_first_segment(is_hidden && self.real_time && !by_arrival);
        run.set_trail(first.unit.arrival);
        if self.real_time
            && by_arrival
            && -run.trail > (run.period.timing.segment + TOLERANCE).as_millis() as i64
        {
            self.warn(RUNS_AHEAD);
        }
        frames
            .iter()
            .for_each(|frame| run.push_picture(frame, &mut self.timed, &mut self.out));
        self.run = Some(run);
    }

    fn number(&mut self, plan: &Plan, first_frame: i64) -> Numbering {
        let numbering = Numbering::new(
            plan.rate,
            plan.segment_frames,
            first_frame,
            self.numbering,
            self.settings.clock,
        );
        if self.numbering.replace(numbering) != Some(numbering) {
            self.out.push(Output::Numbering(numbering));
            if numbering.offset > 0 {
                let note = format!(
                    "segment numbers are raised by {}, so that they do not fall",
                    numbering.offset
                );
                self.out.push(Output::Note(note));
            }
        }
        self.taken_over = Duration::ZERO;
        numbering
    }

    /// Whether timecode has passed midnight since `earlier`, and media time steps forward with it.
    pub(crate) fn steps_at_midnight(&self, earlier: &Unit, unit: &Unit) -> bool {
        let has_wrapped = unit.timecode.frames() < earlier.timecode.frames();
        match (self.timecode_place(earlier), self.timecode_place(unit)) {
            (Some(before), Some(after)) if has_wrapped && self.real_time => after - before > 1,
            _ => false,
        }
    }

    /// The last period, if its headers still hold; else a new one.
    fn period_for(
        &mut self,
        plan: &Plan,
        frames: &[Frame],
        sounds: &[Sound],
        first_frame: i64,
    ) -> Result<Arc<Period>, CmafError> {
        let others = sounds
            .iter()
            .map(|sound| sound.track().map(Arc::new))
            .collect::<Result<Vec<_>, _>>()?;
        let last = self.last_period.as_ref();
        if let Some((_, period)) = last.filter(|(last, period)| {
            last == plan
                && period
                    .tracks
                    .iter()
                    .filter(|track| track.kind == Kind::Audio)
                    .eq(&others)
        }) {
            return Ok(period.clone());
        }
        let (rate, segment_frames, gop) = (plan.rate, plan.segment_frames, self.gop);
        let videos = (0..plan.parameters.len())
            .map(|rung| plan.track(rung, frames, &self.settings).map(Arc::new));
        let mut tracks: Vec<_> = videos
            .chain(others.into_iter().map(Ok))
            .collect::<Result<_, _>>()?;
        tracks.extend(self.timed.tracks(&tracks[0])?.into_iter().map(Arc::new));
        let mut period = Period::new(
            tracks,
            rate.duration_of(first_frame),
            rate.duration_of(segment_frames),
        );
        let timing = &mut period.timing;
        let part = rate.duration_of(rate.count_in(self.settings.chunk).clamp(1, segment_frames));
        let own = (
            timing.target,
            Some(part).filter(|_| !self.settings.chunk.is_zero()),
        );
        (timing.target, timing.part) =
            last.map_or(own, |(_, last)| (last.timing.target, last.timing.part));
        timing.has_messages = self.timed.is_inband();
        let seconds = timing.segment.as_secs_f64();
        self.out.push(Output::Note(format!(
            "live segments last {seconds:.3} s: {segment_frames} frames, to fit a GOP of {gop}"
        )));
        Ok(self
            .last_period
            .insert((plan.clone(), Arc::new(period)))
            .1
            .clone())
    }

    pub(crate) fn close_run(&mut self, is_last: bool) {
        self.open_run();
        if !is_last && self.settings.clock == ClockSource::Arrival {
            self.pad();
        }
        (self.uncut, self.outage) = ((0, 0), None);
        if let Some(run) = self.run.take() {
            let end = run.plan.rate.duration_of(run.next_frame());
            self.numbered_until = run.cell_end();
            self.free_from = (
                end,
                run.finish(is_last, &mut self.out)
                    .unwrap_or(self.free_from.1),
            );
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
