//! Chooses between rewrapping and transcoding, and passes the pictures on to be cut.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mxf_klv::{Access, Codec, Track, Unit};

use crate::clock::GroupClock;
use crate::coding::{Described, Parameters};
use crate::frame::{Frame, picture};
use crate::numbering::Numbering;
use crate::output::Output;
use crate::segmenter::Segmenter;
use crate::settings::{LiveSettings, VideoMode};
use crate::timed::{Cue, Splice};
use crate::video::{Recipe, Transcode, usual_intra_parameters};

/// After this long without a unit, a real-time input counts as lost.
const STOPPED_AFTER: Duration = Duration::from_secs(2);
/// How often filler is made, and how often a low-latency transcoder is asked for its pictures.
const FILL_EVERY: Duration = Duration::from_millis(100);
const COLLECT_EVERY: Duration = Duration::from_millis(10);

/// DASH-IF ingest, 6.7.
const SPLICE_NOTICE: Duration = Duration::from_secs(4);

/// Turns one input's units into CMAF segments. Gaps and format changes are allowed.
pub struct Packager {
    segmenter: Segmenter,
    transcode: Option<Transcode>,
    last_unit: Option<Arc<Unit>>,
    /// When that was pushed, until the input counts as lost.
    last_heard: Option<SystemTime>,
    /// The last parameter sets in this format. Not every key frame repeats them.
    known: Option<Described>,
    has_sought_sets: bool,
    /// Whether this format has shown pictures that some browser does not play.
    is_unplayable: bool,
    /// Whether it has shown some that look right only when transcoded.
    needs_filters: bool,
    /// Whether media time is to be set anew at the next key frame.
    is_step_due: bool,
}

impl Packager {
    /// `clock` is shared with the other packagers of the input's group. `real_time` says that units do not wait.
    pub fn with_settings(settings: LiveSettings, clock: GroupClock, real_time: bool) -> Packager {
        let segmenter = Segmenter::new(settings, clock, real_time);
        Packager {
            segmenter,
            transcode: None,
            last_unit: None,
            last_heard: None,
            known: None,
            has_sought_sets: false,
            is_unplayable: false,
            needs_filters: false,
            is_step_due: false,
        }
    }

    /// Takes the next unit at `now`. It may wait for an encoder, for some seconds at most.
    pub fn push(&mut self, unit: Arc<Unit>, now: SystemTime) {
        match self
            .last_unit
            .as_ref()
            .filter(|previous| !unit.follows(previous))
        {
            // A jam loses no picture, and media time can move only at a key frame.
            Some(previous)
                if previous.header.same_format(&unit.header) && unit.continues(previous) =>
            {
                self.is_step_due = true;
            }
            Some(previous) if previous.header.same_format(&unit.header) => self.break_off(false),
            Some(_) => {
                self.close_run(false);
                self.segmenter.out.forget_warnings();
                (self.known, self.has_sought_sets, self.is_unplayable) = (None, false, false);
                self.needs_filters = false;
            }
            None => {}
        }
        if let Some(previous) = self
            .last_unit
            .as_ref()
            .filter(|previous| unit.follows(previous))
        {
            self.is_step_due |= self.segmenter.steps_at_midnight(previous, &unit);
        }
        if unit.picture.is_key() && std::mem::take(&mut self.is_step_due) {
            self.break_off(false);
        }
        (self.last_unit, self.last_heard) = (
            Some(unit.clone()),
            Some(now).filter(|_| self.segmenter.real_time),
        );
        let Some(track) = unit.header.format().picture() else {
            return;
        };
        let can_rewrap = matches!(track.codec, Codec::H264 | Codec::Hevc);
        if can_rewrap && unit.picture.is_key() {
            self.learn(&unit, track);
        }
        if self.has_outgrown_recipe(&unit) {
            self.break_off(false);
        }
        let LiveSettings {
            video,
            burn_timecode,
            lut,
            ..
        } = &self.segmenter.settings;
        let needs_decoding = self.is_unplayable
            || self.needs_filters
            || *burn_timecode
            || !lut.as_os_str().is_empty();
        match video {
            VideoMode::Auto if track.codec == Codec::H264 && !needs_decoding => self.rewrap(unit),
            VideoMode::Rewrap if can_rewrap => {
                if self.is_unplayable {
                    self.segmenter.out.warn_once(
                        "browsers may not play this: they need 8-bit 4:2:0 H.264 with closed GOPs",
                    );
                }
                self.rewrap(unit);
            }
            VideoMode::Rewrap => {
                let codec = track.codec;
                self.segmenter.out.warn_once(&format!("no live output: only H.264 and HEVC can be rewrapped, and the picture is {codec}"));
            }
            _ => {
                // An open GOP shows only at the second key frame, and nothing need have gone out by then.
                let held = if self.transcode.is_none() {
                    self.segmenter.take_opening()
                } else {
                    Vec::new()
                };
                held.into_iter()
                    .chain([unit])
                    .for_each(|unit| self.transcode(&unit));
            }
        }
    }

    /// How long it may be until the next call to [`Packager::poll`], if no unit comes.
    pub fn patience(&self) -> Option<Duration> {
        match self.last_heard {
            Some(_) if self.transcode.is_some() && !self.segmenter.settings.chunk.is_zero() => {
                Some(COLLECT_EVERY)
            }
            _ if self.segmenter.is_filling() => Some(FILL_EVERY),
            heard => heard.map(|_| STOPPED_AFTER),
        }
    }

    /// Lets time pass: collects from the encoders, and stands in for an input that has stopped.
    pub fn poll(&mut self, now: SystemTime) {
        self.transcode.iter_mut().for_each(Transcode::poll);
        self.collect();
        self.segmenter.collect_sound();
        // The clock may have been set back.
        self.last_heard = self.last_heard.min(Some(now));
        if self
            .last_heard
            .take_if(|heard| *heard + STOPPED_AFTER <= now)
            .is_some()
        {
            self.break_off(true);
        }
        if self.transcode.is_none() {
            self.segmenter.fill(now);
        }
    }

    /// Goes on with other settings, in a new period.
    pub fn apply(&mut self, settings: &LiveSettings) {
        if settings == self.settings() {
            return;
        }
        self.close_run(false);
        if settings.tone_map != self.settings().tone_map {
            self.needs_filters = false;
        }
        self.segmenter.reconfigure(settings);
    }

    pub(crate) fn settings(&self) -> &LiveSettings {
        &self.segmenter.settings
    }

    /// Goes on at `now` from a packager whose last [`Output::Numbering`] this was, whatever its settings were.
    pub fn take_over(&mut self, numbering: Numbering, now: SystemTime) {
        self.segmenter.take_over(numbering, now);
    }

    /// The input has ended: gives out what is held, marked as the last. A later unit starts a new run.
    pub fn end_run(&mut self) {
        self.close_run(true);
    }

    /// What has been made since the last call.
    pub fn take(&mut self) -> Vec<Output> {
        let mut out = Vec::new();
        for mut output in std::mem::take(&mut self.segmenter.out.items) {
            let mut beside = Vec::new();
            if let Output::Segment(segment) = &mut output
                && segment.is_lead()
                && !segment.is_growing()
            {
                self.segmenter.timed.accompany(segment, &mut beside);
            }
            out.extend([output].into_iter().chain(beside));
        }
        out
    }

    /// Takes something for the metadata and text tracks, or for telling which segments are of interest.
    pub fn cue(&mut self, cue: Cue) {
        self.segmenter.timed.cue(cue);
    }

    /// Announces a break, which starts with a segment at least `notice` and four seconds from now, and lasts the whole
    /// number of them that is nearest to `duration`. The error says why it cannot be.
    pub fn splice(&mut self, notice: Duration, duration: Duration) -> Result<Splice, &'static str> {
        self.segmenter.splice(notice.max(SPLICE_NOTICE), duration)
    }

    fn learn(&mut self, key: &Unit, track: &Track) {
        let Some(picture) = picture(key) else { return };
        let mut own = Parameters::read(track.codec, picture);
        if own.is_none()
            && self.known.is_none()
            && !key.is_damaged
            && !std::mem::replace(&mut self.has_sought_sets, true)
        {
            match usual_intra_parameters(&self.segmenter.settings, key) {
                Ok(usual) => own = Some(usual),
                Err(cause) => self.segmenter.out.warn_once(&format!(
                    "the picture is not viewable until its parameter sets come: {cause}"
                )),
            }
        }
        self.known = own
            .map(|own| Described::new(own, track))
            .or(self.known.take());
        // Chromium cannot start at an open GOP.
        self.is_unplayable |= key.picture.access != Access::Closed && !key.is_damaged;
        if let Some(known) = &self.known {
            let is_reversed = track.geometry.across.is_reversed || track.geometry.down.is_reversed;
            let needs_tone_mapping =
                self.settings().tone_map && known.parameters.sps.signal.is_hdr();
            self.is_unplayable |= !known.parameters.plays_in_browsers();
            self.needs_filters |= needs_tone_mapping || known.is_cropped_left || is_reversed;
        }
    }

    fn has_outgrown_recipe(&self, unit: &Unit) -> bool {
        let Some(transcode) = &self.transcode else {
            return false;
        };
        let coded = self.known.as_ref().map(|known| &known.coded);
        unit.picture.is_key() && !unit.is_damaged && !transcode.recipe.suits(unit, coded)
    }

    fn rewrap(&mut self, unit: Arc<Unit>) {
        let known = self.known.as_ref();
        let parameters = known
            .filter(|_| unit.picture.is_key())
            .map(|known| vec![known.parameters.clone()]);
        let described = picture(&unit)
            .map(|coded| known.map_or_else(|| coded.clone(), |known| known.apply(coded)));
        self.segmenter.push(Frame {
            pictures: described.into_iter().collect(),
            parameters,
            place: None,
            unit,
        });
    }

    fn transcode(&mut self, unit: &Unit) {
        let coded = self.known.as_ref().map(|known| &known.coded);
        if self.transcode.is_none() && unit.picture.is_key() {
            match Recipe::new(&self.segmenter.settings, unit, coded) {
                Ok(recipe) => {
                    let first_frame = self.segmenter.start_encoded(unit, recipe.gop);
                    self.transcode = first_frame
                        .map(|first| Transcode::new(recipe, first, self.segmenter.real_time));
                }
                Err(cause) => self
                    .segmenter
                    .out
                    .warn_once(&format!("the picture is not viewable: {cause}")),
            }
        }
        match &mut self.transcode {
            Some(transcode) => transcode.push(unit, coded),
            None => self.segmenter.fill(unit.arrival),
        }
        self.collect();
    }

    fn collect(&mut self) {
        if let Some(transcode) = &mut self.transcode {
            self.segmenter.out.items.append(&mut transcode.reports);
            transcode
                .frames
                .drain(..)
                .for_each(|frame| self.segmenter.push(frame));
        }
        self.transcode.take_if(|_| self.segmenter.is_adrift);
    }

    fn finish_transcode(&mut self) {
        self.transcode.iter_mut().for_each(Transcode::finish);
        self.collect();
        self.transcode = None;
    }

    fn break_off(&mut self, is_last: bool) {
        self.finish_transcode();
        if !self
            .last_unit
            .as_ref()
            .is_some_and(|last| self.segmenter.break_off(last.arrival))
        {
            self.segmenter.close_run(is_last);
        }
    }

    fn close_run(&mut self, is_last: bool) {
        self.finish_transcode();
        self.segmenter.close_run(is_last);
    }
}
