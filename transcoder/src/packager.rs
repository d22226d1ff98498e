//! Chooses between rewrapping and transcoding, and passes the pictures on to be cut.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mxf_klv::{Access, Codec, Track, Unit};

use crate::clock::GroupClock;
use crate::coding::{DescribedSets, ParameterSets};
use crate::frame::{Frame, picture};
use crate::numbering::Numbering;
use crate::output::Output;
use crate::segmenter::Segmenter;
use crate::settings::{LiveSettings, VideoMode};
use crate::timed::{Cue, Splice};
use crate::video::{TranscodeCommand, Transcoder, standard_intra_sets};

/// After this long without a unit, a real-time input counts as lost.
const STOPPED_AFTER: Duration = Duration::from_secs(2);
/// How often filler is made.
const FILL_INTERVAL: Duration = Duration::from_millis(100);
/// How often a low-latency transcoder is asked for its pictures.
const COLLECT_INTERVAL: Duration = Duration::from_millis(10);

/// DASH-IF ingest, 6.7.
const SPLICE_NOTICE: Duration = Duration::from_secs(4);

/// What the pictures have shown since the format last changed.
#[derive(Default)]
struct FormatFindings {
    /// The last parameter sets. Not every key frame repeats them.
    sets: Option<DescribedSets>,
    /// Whether x264 has been asked for the sets of AVC-Intra.
    has_sought_sets: bool,
    /// Whether some browser does not play the pictures.
    is_unplayable: bool,
    /// Whether they look right only when transcoded.
    needs_filters: bool,
}

/// Turns one input's units into CMAF segments. Gaps and format changes are allowed.
pub struct Packager {
    segmenter: Segmenter,
    transcoder: Option<Transcoder>,
    last_unit: Option<Arc<Unit>>,
    /// When that unit was pushed, until the input counts as lost.
    last_heard: Option<SystemTime>,
    format: FormatFindings,
    /// Whether media time is to be set anew at the next key frame.
    is_step_due: bool,
}

impl Packager {
    /// `clock` is shared with the other packagers of the input's group. `real_time` says that the
    /// input is live, so that it cannot wait for an encoder.
    pub fn with_settings(settings: LiveSettings, clock: GroupClock, real_time: bool) -> Packager {
        let segmenter = Segmenter::new(settings, clock, real_time);
        Packager {
            segmenter,
            transcoder: None,
            last_unit: None,
            last_heard: None,
            format: FormatFindings::default(),
            is_step_due: false,
        }
    }

    /// Takes the next unit at `now`. It may wait for an encoder, for some seconds at most.
    pub fn push(&mut self, unit: Arc<Unit>, now: SystemTime) {
        self.check_continuity(&unit);
        if unit.picture.is_key() && self.is_step_due {
            self.is_step_due = false;
            self.break_off(false);
        }
        self.last_unit = Some(unit.clone());
        if self.segmenter.real_time {
            self.last_heard = Some(now);
        }
        let Some(track) = unit.header.format().picture() else {
            return;
        };
        let codec = track.codec;
        let can_rewrap = matches!(codec, Codec::H264 | Codec::Hevc);
        if can_rewrap && unit.picture.is_key() {
            self.inspect_key_frame(&unit, track);
        }
        if self.needs_other_filters(&unit) {
            self.break_off(false);
        }
        match self.settings().video {
            VideoMode::Auto if codec == Codec::H264 && !self.needs_decoding() => self.rewrap(unit),
            VideoMode::Rewrap if can_rewrap => {
                if self.format.is_unplayable {
                    self.segmenter.out.warn_once(
                        "browsers may not play this: they need 8-bit 4:2:0 H.264 with closed GOPs",
                    );
                }
                self.rewrap(unit);
            }
            VideoMode::Rewrap => {
                let warning = format!(
                    "no live output: only H.264 and HEVC can be rewrapped, and the picture is {codec}"
                );
                self.segmenter.out.warn_once(&warning);
            }
            VideoMode::Auto | VideoMode::Transcode => {
                // An open GOP shows only at the second key frame, when the first may still be held.
                if self.transcoder.is_none() {
                    for held in self.segmenter.take_opening() {
                        self.transcode_unit(&held);
                    }
                }
                self.transcode_unit(&unit);
            }
        }
    }

    /// How long it may be until the next call to [`Packager::poll`], if no unit comes.
    pub fn patience(&self) -> Option<Duration> {
        let is_receiving = self.last_heard.is_some();
        let is_low_latency = !self.settings().chunk.is_zero();
        if is_receiving && is_low_latency && self.transcoder.is_some() {
            Some(COLLECT_INTERVAL)
        } else if self.segmenter.is_filling() {
            Some(FILL_INTERVAL)
        } else if is_receiving {
            Some(STOPPED_AFTER)
        } else {
            None
        }
    }

    /// Lets time pass: collects from the encoders, and stands in for an input that has stopped.
    pub fn poll(&mut self, now: SystemTime) {
        if let Some(transcoder) = &mut self.transcoder {
            transcoder.poll();
        }
        self.collect();
        self.segmenter.collect_sound();
        // The clock may have been set back.
        self.last_heard = self.last_heard.min(Some(now));
        if let Some(heard) = self.last_heard
            && heard + STOPPED_AFTER <= now
        {
            self.last_heard = None;
            self.break_off(true);
        }
        if self.transcoder.is_none() {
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
            self.format.needs_filters = false;
        }
        self.segmenter.reconfigure(settings);
    }

    pub(crate) fn settings(&self) -> &LiveSettings {
        &self.segmenter.settings
    }

    /// Continues at `now` after an earlier packager, whose last [`Output::Numbering`] was
    /// `numbering`. Its settings may have been different.
    pub fn take_over(&mut self, numbering: Numbering, now: SystemTime) {
        self.segmenter.take_over(numbering, now);
    }

    /// The input has ended: gives out what is held, marked as the last. A later unit starts a new
    /// run.
    pub fn end_run(&mut self) {
        self.close_run(true);
    }

    /// What has been made since the last call.
    pub fn take(&mut self) -> Vec<Output> {
        let mut out = Vec::new();
        for mut output in std::mem::take(&mut self.segmenter.out.items) {
            let mut timed_segments = Vec::new();
            if let Output::Segment(segment) = &mut output
                && segment.is_lead()
                && !segment.is_growing()
            {
                self.segmenter
                    .timed
                    .write_alongside(segment, &mut timed_segments);
            }
            out.push(output);
            out.append(&mut timed_segments);
        }
        out
    }

    /// Takes something for the metadata and text tracks, or for telling which segments are of
    /// interest.
    pub fn cue(&mut self, cue: Cue) {
        self.segmenter.timed.cue(cue);
    }

    /// Announces a break, which starts with a segment at least `notice` and four seconds from now,
    /// and lasts the whole number of them that is nearest to `duration`. The error says why it
    /// cannot be.
    pub fn splice(&mut self, notice: Duration, duration: Duration) -> Result<Splice, &'static str> {
        self.segmenter.splice(notice.max(SPLICE_NOTICE), duration)
    }

    /// Deals with a gap, a jump in timecode or a change of format before `unit`.
    fn check_continuity(&mut self, unit: &Unit) {
        let Some(previous) = &self.last_unit else {
            return;
        };
        if unit.follows(previous) {
            self.is_step_due |= self.segmenter.steps_at_midnight(previous, unit);
        } else if !previous.header.same_format(&unit.header) {
            self.close_run(false);
            self.segmenter.out.forget_warnings();
            self.format = FormatFindings::default();
        } else if unit.continues(previous) {
            // Jamming the timecode loses no picture, and media time can move only at a key frame.
            self.is_step_due = true;
        } else {
            self.break_off(false);
        }
    }

    fn inspect_key_frame(&mut self, key: &Unit, track: &Track) {
        let Some(picture) = picture(key) else { return };
        let coded = ParameterSets::read(track.codec, picture).or_else(|| self.seek_intra_sets(key));
        let format = &mut self.format;
        if let Some(coded) = coded {
            format.sets = Some(DescribedSets::new(coded, track));
        }
        // Chromium cannot start at an open GOP.
        format.is_unplayable |= key.picture.access != Access::Closed && !key.is_damaged;
        if let Some(sets) = &format.sets {
            let is_reversed = track.geometry.across.is_reversed || track.geometry.down.is_reversed;
            let is_hdr = sets.parameter_sets.sps.signal.is_hdr();
            let needs_tone_mapping = self.segmenter.settings.tone_map && is_hdr;
            format.is_unplayable |= !sets.parameter_sets.plays_in_browsers();
            format.needs_filters |= needs_tone_mapping || sets.is_cropped_left || is_reversed;
        }
    }

    /// Asks x264 for the sets that AVC-Intra leaves out, at most once for each format.
    fn seek_intra_sets(&mut self, key: &Unit) -> Option<ParameterSets> {
        if self.format.sets.is_some() || key.is_damaged || self.format.has_sought_sets {
            return None;
        }
        self.format.has_sought_sets = true;
        match standard_intra_sets(self.settings(), key) {
            Ok(sets) => Some(sets),
            Err(cause) => {
                let warning =
                    format!("the picture is not viewable until its parameter sets come: {cause}");
                self.segmenter.out.warn_once(&warning);
                None
            }
        }
    }

    fn needs_decoding(&self) -> bool {
        let settings = self.settings();
        let has_lut = !settings.lut.as_os_str().is_empty();
        self.format.is_unplayable || self.format.needs_filters || settings.burn_timecode || has_lut
    }

    fn needs_other_filters(&self, unit: &Unit) -> bool {
        let Some(transcoder) = &self.transcoder else {
            return false;
        };
        let coded = self.format.sets.as_ref().map(|sets| &sets.coded);
        unit.picture.is_key() && !unit.is_damaged && !transcoder.command.suits(unit, coded)
    }

    fn rewrap(&mut self, unit: Arc<Unit>) {
        let sets = self.format.sets.as_ref();
        let parameter_sets = match sets {
            Some(sets) if unit.picture.is_key() => Some(vec![sets.parameter_sets.clone()]),
            _ => None,
        };
        let pictures = match (picture(&unit), sets) {
            (Some(coded), Some(sets)) => vec![sets.apply(coded)],
            (Some(coded), None) => vec![coded.clone()],
            (None, _) => Vec::new(),
        };
        self.segmenter.push(Frame {
            pictures,
            parameter_sets,
            position: None,
            unit,
        });
    }

    fn transcode_unit(&mut self, unit: &Unit) {
        let coded = self.format.sets.as_ref().map(|sets| &sets.coded);
        if self.transcoder.is_none() && unit.picture.is_key() {
            match TranscodeCommand::new(&self.segmenter.settings, unit, coded) {
                Ok(command) => {
                    let first_frame = self.segmenter.start_encoded(unit, command.gop);
                    self.transcoder = first_frame
                        .map(|first| Transcoder::new(command, first, self.segmenter.real_time));
                }
                Err(cause) => {
                    let warning = format!("the picture is not viewable: {cause}");
                    self.segmenter.out.warn_once(&warning);
                }
            }
        }
        match &mut self.transcoder {
            Some(transcoder) => transcoder.push(unit, coded),
            None => self.segmenter.fill(unit.arrival),
        }
        self.collect();
    }

    fn collect(&mut self) {
        if let Some(transcoder) = &mut self.transcoder {
            self.segmenter.out.items.append(&mut transcoder.reports);
            for frame in transcoder.frames.drain(..) {
                self.segmenter.push(frame);
            }
        }
        if self.segmenter.is_position_stale {
            self.transcoder = None;
        }
    }

    fn finish_transcoder(&mut self) {
        if let Some(transcoder) = &mut self.transcoder {
            transcoder.finish();
        }
        self.collect();
        self.transcoder = None;
    }

    /// Lets filler stand in for the input if it can, and otherwise closes the run.
    fn break_off(&mut self, is_last: bool) {
        self.finish_transcoder();
        let is_bridged = match &self.last_unit {
            Some(last) => self.segmenter.break_off(last.arrival),
            None => false,
        };
        if !is_bridged {
            self.segmenter.close_run(is_last);
        }
    }

    fn close_run(&mut self, is_last: bool) {
        self.finish_transcoder();
        self.segmenter.close_run(is_last);
    }
}
