//! Chooses between rewrapping and transcoding, and passes the pictures on to be cut.

use std::sync::Arc;

use mxf_klv::{Access, Codec, Unit};

use crate::avc::Parameters;
use crate::clock::GroupClock;
use crate::frame::{Frame, picture};
use crate::segmenter::Segmenter;
use crate::settings::{Settings, VideoMode};
use crate::track::Segment;
use crate::video::{Recipe, Transcode};

/// What a [`Packager`] has made, or has to say.
#[derive(Debug)]
#[non_exhaustive]
pub enum Output {
    /// A finished segment. Its track's header is due before it.
    Segment(Segment),
    /// The next chunk of a segment, which will also be given whole.
    Chunk(Segment),
    /// How the stream is being packaged.
    Note(String),
    /// Why the output is less than an operator might expect.
    Warning(String),
    /// An encoder died or hung, and is being restarted.
    EncoderFailed(String),
}

/// Turns one input's units into CMAF segments. Gaps and format changes are allowed.
pub struct Packager {
    segmenter: Segmenter,
    transcode: Option<Transcode>,
    last_unit: Option<Arc<Unit>>,
    /// Whether this format has shown H.264 that some browser does not play.
    is_unplayable: bool,
}

impl Packager {
    /// `clock` is shared with the other packagers of the input's group.
    pub fn new(settings: Settings, clock: GroupClock) -> Packager {
        Packager { segmenter: Segmenter::new(settings, clock), transcode: None, last_unit: None, is_unplayable: false }
    }

    /// Takes the next unit. It may wait for an encoder, for some seconds at most.
    pub fn push(&mut self, unit: Arc<Unit>) {
        if let Some(previous) = self.last_unit.replace(unit.clone()).filter(|previous| !unit.follows(previous)) {
            self.close_run(false);
            if !previous.header.same_format(&unit.header) {
                self.segmenter.forget_warnings();
                self.is_unplayable = false;
            }
        }
        let Some(codec) = unit.header.format().picture().map(|track| track.codec) else { return };
        self.is_unplayable |= codec == Codec::H264 && unit.picture.is_key() && !plays_in_browsers(&unit);
        let Settings { video, burn_timecode, lut, .. } = &self.segmenter.settings;
        let needs_decoding = self.is_unplayable || *burn_timecode || !lut.as_os_str().is_empty();
        match (video, codec) {
            (VideoMode::Auto, Codec::H264) if !needs_decoding => self.segmenter.push(Frame::rewrapped(unit)),
            (VideoMode::Rewrap, Codec::H264) => {
                if self.is_unplayable {
                    self.segmenter.warn("browsers may not play this H.264: they need 8-bit 4:2:0 with closed GOPs");
                }
                self.segmenter.push(Frame::rewrapped(unit));
            }
            (VideoMode::Rewrap, _) => {
                self.segmenter.warn(&format!("no live output: only H.264 can be rewrapped, and the picture is {codec}"))
            }
            _ => {
                // An open GOP shows only at the second key frame, and nothing need have gone out by then.
                let held = if self.transcode.is_none() { self.segmenter.take_opening() } else { Vec::new() };
                held.into_iter().chain([unit]).for_each(|unit| self.transcode(&unit));
            }
        }
    }

    /// The input has stopped: gives out what is held, branded as the last. A later unit starts a new run.
    pub fn end_run(&mut self) {
        self.close_run(true);
    }

    /// What has been made since the last call.
    pub fn take(&mut self) -> Vec<Output> {
        std::mem::take(&mut self.segmenter.out)
    }

    fn transcode(&mut self, unit: &Unit) {
        if self.transcode.is_none() && unit.picture.is_key() {
            match Recipe::new(&self.segmenter.settings, unit) {
                Ok(recipe) => {
                    let first_frame = self.segmenter.start_encoded(unit, recipe.gop);
                    self.transcode = Some(Transcode::new(recipe, first_frame));
                }
                Err(cause) => self.segmenter.warn(&format!("the picture is not viewable: {cause}")),
            }
        }
        self.transcode.iter_mut().for_each(|transcode| transcode.push(unit));
        self.collect();
    }

    fn collect(&mut self) {
        if let Some(transcode) = &mut self.transcode {
            self.segmenter.out.append(&mut transcode.reports);
            transcode.frames.drain(..).for_each(|frame| self.segmenter.push(frame));
        }
    }

    fn close_run(&mut self, is_last: bool) {
        self.transcode.iter_mut().for_each(Transcode::finish);
        self.collect();
        self.transcode = None;
        self.segmenter.close_run(is_last);
        self.segmenter.encoded_gop = None;
    }
}

/// Chromium cannot start at an open GOP.
fn plays_in_browsers(key: &Unit) -> bool {
    let parameters = picture(key).and_then(|picture| Parameters::read(picture));
    key.picture.access == Access::Closed && parameters.is_none_or(|parameters| parameters.plays_in_browsers())
}
