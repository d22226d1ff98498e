//! Decides where runs and periods start and end, and when filler stands in for the input.

mod outage;
mod timeline;
mod tracks;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mxf_klv::Unit;

use crate::clock::{DRIFT_TOLERANCE, GroupClock};
use crate::coding::ParameterSets;
use crate::frame::Frame;
use crate::numbering::Numbering;
use crate::output::{Output, OutputQueue};
use crate::run::Run;
use crate::settings::{ClockSource, LiveSettings};
use crate::timed::{Splice, TimedMetadata};
use crate::video_config::{VideoConfig, longest_gop, sets_agree};
use outage::Outage;
use timeline::{RUNS_AHEAD, Timeline, check_drift, timecode_position};
use tracks::{LastPeriod, RunOpening};

/// A run's GOP and bitrate are measured over its first whole GOPs that last this long.
const MEASURING_TIME: Duration = Duration::from_secs(1);
/// Without a key frame a segment cannot end, so past these limits it is the run that ends.
const MAX_SEGMENT_BYTES: usize = 256 << 20;
const MAX_SEGMENT_DURATION: Duration = Duration::from_secs(120);

/// How much has come since the last cut.
#[derive(Default)]
struct SegmentSize {
    frames: i64,
    bytes: usize,
}

pub(crate) struct Segmenter {
    pub settings: LiveSettings,
    pub real_time: bool,
    pub out: OutputQueue,
    pub timed: TimedMetadata,
    timeline: Timeline,
    /// The start of a run, held until its GOP is known.
    opening: Vec<Frame>,
    run: Option<Run>,
    gop: i64,
    outage: Option<Outage>,
    uncut: SegmentSize,
    last_period: Option<LastPeriod>,
    /// Whether parameter sets stay in the samples.
    is_inband: bool,
    /// Whether the transcoder counts on from a media time that has been given up.
    pub is_position_stale: bool,
}

impl Segmenter {
    pub(crate) fn new(settings: LiveSettings, clock: GroupClock, real_time: bool) -> Segmenter {
        Segmenter {
            is_inband: settings.inband_parameters,
            timed: TimedMetadata::new(&settings.metadata),
            settings,
            real_time,
            out: OutputQueue::default(),
            timeline: Timeline::new(clock),
            opening: Vec::new(),
            run: None,
            gop: 1,
            outage: None,
            uncut: SegmentSize::default(),
            last_period: None,
            is_position_stale: false,
        }
    }

    /// `frame` follows the one before, unless the input has broken off or the run has been closed.
    pub(crate) fn push(&mut self, frame: Frame) {
        if self.outage.is_some() && !self.resume(&frame) {
            return;
        }
        let rate = frame.unit.header.format().rate;
        let is_measured = self.opening.len() as i64 >= rate.count_in(MEASURING_TIME);
        if self.must_restart_at(&frame) {
            self.close_run(false);
        } else if is_measured && (frame.is_key() || frame.is_transcoded()) {
            self.open_run();
        }
        let bytes = frame.held_bytes();
        self.uncut.frames += 1;
        self.uncut.bytes += bytes;

        if let Some(run) = &mut self.run {
            if run.is_cut_due() && (frame.is_key() || frame.pictures.is_empty()) {
                let clock = &self.timeline.clock;
                clock.confirm(rate, frame.unit.timecode, run.next_frame());
                self.uncut = SegmentSize { frames: 1, bytes };
            }
            run.push(&frame, &mut self.timed, &mut self.out.items);
        } else if !self.opening.is_empty() || self.may_open_with(&frame) {
            self.opening.push(frame);
        } else {
            self.uncut = SegmentSize::default();
        }
    }

    fn may_open_with(&self, frame: &Frame) -> bool {
        let rate = frame.unit.header.format().rate;
        let first_free = rate.count_in(self.timeline.picture_end);
        let has_room = |position| position >= first_free && !self.is_position_stale;
        frame.parameter_sets.is_some() && frame.position.is_none_or(has_room)
    }

    /// The run must have been closed.
    pub(crate) fn reconfigure(&mut self, settings: &LiveSettings) {
        self.timed.wanted.clone_from(&settings.metadata);
        self.settings = settings.clone();
        self.is_inband = settings.inband_parameters;
        self.last_period = None;
        self.out.forget_warnings();
    }

    pub(crate) fn take_over(&mut self, numbering: Numbering, now: SystemTime) {
        self.timeline.take_over(numbering, now);
    }

    pub(crate) fn splice(
        &mut self,
        notice: Duration,
        duration: Duration,
    ) -> Result<Splice, &'static str> {
        let run = self.run.as_ref();
        let splice = run.and_then(|run| run.splice(notice, duration));
        let splice = splice.ok_or("there is no live output")?;
        self.timed.announce(splice.clone())?;
        Ok(splice)
    }

    pub(crate) fn collect_sound(&mut self) {
        if let Some(run) = &mut self.run {
            run.collect_sound(&mut self.out.items);
        }
    }

    /// Gives back the units of a run that has not begun to go out.
    pub(crate) fn take_opening(&mut self) -> Vec<Arc<Unit>> {
        self.opening.drain(..).map(|frame| frame.unit).collect()
    }

    /// Notes that frames from `first` on will be the transcoder's. Returns the media time of
    /// `first`, so that key frames can fall on the grid.
    pub(crate) fn start_encoded(&mut self, first: &Unit, gop: i64) -> Option<i64> {
        self.is_position_stale = false;
        if self.outage.is_some() && self.run.as_ref().is_some_and(|run| run.config.is_encoded) {
            return self.place_after_outage(first, 1);
        }
        self.close_run(false);
        self.gop = gop;
        Some(self.place(first, gop, None))
    }

    fn place(&mut self, first: &Unit, spacing: i64, max_lead: Option<i64>) -> i64 {
        self.timeline
            .place(first, spacing, max_lead, &self.settings, &mut self.out)
    }

    /// Whether timecode has passed midnight since `earlier`, and media time steps forward with it.
    pub(crate) fn steps_at_midnight(&self, earlier: &Unit, unit: &Unit) -> bool {
        let has_wrapped = unit.timecode.frames() < earlier.timecode.frames();
        let position = |unit| timecode_position(unit, &self.settings);
        match (position(earlier), position(unit)) {
            (Some(before), Some(after)) if has_wrapped && self.real_time => after - before > 1,
            _ => false,
        }
    }

    fn must_restart_at(&mut self, frame: &Frame) -> bool {
        let rate = frame.unit.header.format().rate;
        if self.uncut.bytes > MAX_SEGMENT_BYTES
            || rate.duration_of(self.uncut.frames) > MAX_SEGMENT_DURATION
        {
            self.out.warn_once(
                "key frames are too far apart for live output; shorten the camera's GOP",
            );
            return true;
        }
        let Some(sets) = &frame.parameter_sets else {
            return false;
        };
        let Some(run) = &self.run else {
            return self.must_restart_opening(sets);
        };
        if !run.config.allows(sets) {
            // A new run costs the rest of a segment, so changing sets must not start one each time.
            if !run.config.is_inband && sets_agree(&run.config.parameter_sets, sets, true) {
                self.keep_sets_inband();
            }
            return true;
        }
        if !run.is_cut_due() {
            return false;
        }
        if !run.config.is_inband && run.has_unknown_sets {
            self.keep_sets_inband();
            return true;
        }
        if !self.real_time {
            return false;
        }
        let must_jump = check_drift(run, frame.unit.arrival, self.settings.clock, &mut self.out);
        self.is_position_stale = must_jump && frame.is_transcoded();
        must_jump
    }

    /// Whether a key frame with `sets` cannot share a header with the frames that are held.
    fn must_restart_opening(&mut self, sets: &[ParameterSets]) -> bool {
        let Some(Frame {
            parameter_sets: Some(first_sets),
            ..
        }) = self.opening.first()
        else {
            return false;
        };
        if sets_agree(first_sets, sets, false) {
            return false;
        }
        let agree_inband = sets_agree(first_sets, sets, true);
        if agree_inband {
            self.keep_sets_inband();
        }
        !agree_inband
    }

    fn keep_sets_inband(&mut self) {
        if !self.is_inband {
            self.is_inband = true;
            let note = "the parameter sets change, so from here on they stay in the samples";
            self.out.push(Output::Note(note.into()));
        }
    }

    /// Starts a run with the frames that are held, if there are any.
    fn open_run(&mut self) {
        let frames = std::mem::take(&mut self.opening);
        let Some(first) = frames.first() else { return };
        if !first.is_transcoded() {
            self.gop = longest_gop(&frames);
        }
        let Some(config) = VideoConfig::new(&frames, self.gop, &self.settings, self.is_inband)
        else {
            return;
        };
        let first_frame = match first.position {
            Some(position) => position,
            None => self.place(&first.unit, config.segment_frames, None),
        };
        let opening = RunOpening {
            settings: &self.settings,
            config: &config,
            frames: &frames,
            first_frame,
            gop: self.gop,
        };
        let out = &mut self.out;
        let sounds = opening.start_sounds(self.timeline.sound_end, out);
        let period = match opening.period(&sounds, &self.timed, &mut self.last_period, out) {
            Ok(period) => period,
            Err(error) => {
                out.warn_once(&format!(
                    "no live output: the CMAF header cannot be written: {error}"
                ));
                return;
            }
        };

        let clock = self.settings.clock;
        let by_arrival = clock == ClockSource::Arrival;
        let timeline = &mut self.timeline;
        let is_ambiguous = timeline.is_first_number_ambiguous(&config, first_frame, self.gop);
        let numbering = timeline.number(&config, first_frame, clock, out);
        let mut run = Run::new(config, period, first_frame, sounds, by_arrival);
        run.number_offset = numbering.offset;
        run.hide_first_segment(is_ambiguous && self.real_time && !by_arrival);
        run.set_trail(first.unit.arrival);
        let max_lead_millis = (run.period.timing.segment + DRIFT_TOLERANCE).as_millis() as i64;
        if self.real_time && by_arrival && -run.trail > max_lead_millis {
            out.warn_once(RUNS_AHEAD);
        }
        for frame in &frames {
            run.push_picture(frame, &mut self.timed, &mut out.items);
        }
        self.run = Some(run);
    }

    pub(crate) fn close_run(&mut self, is_last: bool) {
        self.open_run();
        if !is_last && self.settings.clock == ClockSource::Arrival {
            self.pad();
        }
        self.uncut = SegmentSize::default();
        self.outage = None;
        let Some(run) = self.run.take() else { return };
        self.timeline.picture_end = run.config.rate.duration_of(run.next_frame());
        self.timeline.numbered_until = run.cell_end();
        if let Some(sound_end) = run.finish(is_last, &mut self.out.items) {
            self.timeline.sound_end = sound_end;
        }
    }

    /// Starts an outage after the unit that came at `last_arrival`, if filler can bridge one.
    pub(crate) fn break_off(&mut self, last_arrival: SystemTime) -> bool {
        self.open_run();
        let Some(run) = &self.run else { return false };
        if !self.may_fill(run) {
            return false;
        }
        match &mut self.outage {
            Some(outage) => outage.is_catching_up = false,
            None => self.outage = Some(Outage::new(run.next_frame(), last_arrival)),
        }
        true
    }

    fn may_fill(&self, run: &Run) -> bool {
        self.real_time && !self.settings.fill.is_zero() && run.can_fill()
    }

    pub(crate) fn is_filling(&self) -> bool {
        self.outage.is_some()
    }

    /// Keeps the timeline up with the clock during an outage.
    pub(crate) fn fill(&mut self, now: SystemTime) {
        let (Some(outage), Some(run)) = (&mut self.outage, &mut self.run) else {
            return;
        };
        if outage.is_catching_up {
            return;
        }
        let rate = run.config.rate;
        let target = outage.fill_target(run, now);
        let limit = outage.first_frame + rate.count_in(self.settings.fill);
        // A clock that has been set forward is not followed.
        let has_leapt = target - run.next_frame() > rate.count_in(MAX_SEGMENT_DURATION);
        if !has_leapt {
            run.fill_to(target.min(limit), now, &mut self.out.items);
            outage.note_filled(now);
        }
        if has_leapt || target >= limit {
            self.pad();
            self.close_run(true);
        }
    }

    /// Says whether `frame` ends the outage, and is to be used in this run or to start another.
    fn resume(&mut self, frame: &Frame) -> bool {
        let arrival = frame.unit.arrival;
        let (Some(sets), Some(run)) = (&frame.parameter_sets, &self.run) else {
            match (frame.position, &mut self.run) {
                (Some(position), Some(run)) => {
                    run.fill_to(position + 1, arrival, &mut self.out.items)
                }
                _ => self.fill(arrival),
            }
            return false;
        };
        let fits = run.config.allows(sets) && run.config.is_encoded == frame.is_transcoded();
        let position = frame
            .position
            .or_else(|| self.place_after_outage(&frame.unit, self.gop));
        let Some(position) = position else {
            return false;
        };
        if let Some(run) = &mut self.run
            && fits
            && position - run.next_frame() <= run.config.rate.count_in(3 * DRIFT_TOLERANCE)
        {
            run.fill_to(position, arrival, &mut self.out.items);
            run.set_trail(arrival);
            self.outage = None;
            self.uncut = SegmentSize::default();
        } else {
            self.close_run(false);
        }
        true
    }

    /// The media time of `key` in frames, or `None` if filler has taken its place.
    fn place_after_outage(&mut self, key: &Unit, spacing: i64) -> Option<i64> {
        let outage = self.outage.as_ref()?;
        let run = self.run.as_ref()?;
        let rate = run.config.rate;
        let next_frame = run.next_frame();
        let just_filled = next_frame - rate.count_in(DRIFT_TOLERANCE)..next_frame;
        let is_taken = timecode_position(key, &self.settings)
            .is_some_and(|frame| just_filled.contains(&frame));
        if key.is_damaged || outage.covers(key.arrival) || is_taken {
            self.fill(key.arrival);
            if let Some(outage) = &mut self.outage {
                outage.is_catching_up |= is_taken;
            }
            return None;
        }
        let max_lead = Some(run.config.segment_frames);
        self.timeline.picture_end = rate.duration_of(next_frame);
        Some(self.place(key, spacing, max_lead))
    }

    /// Fills the open segment, so that the next run can follow on from it.
    fn pad(&mut self) {
        let Some(mut run) = self.run.take() else {
            return;
        };
        let end = if self.may_fill(&run) {
            run.next_grid_line()
        } else {
            0
        };
        run.fill_to(end, SystemTime::now(), &mut self.out.items);
        self.run = Some(run);
    }
}
