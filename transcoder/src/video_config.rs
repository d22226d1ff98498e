//! What a run's first pictures show, and the video tracks that follow from it.

use mxf_klv::Rate;

use crate::boxes::{self, Bitrate, TrackDescription};
use crate::coding::{BlackEncoder, ParameterSets};
use crate::error::CmafError;
use crate::frame::Frame;
use crate::settings::{ClockSource, LiveSettings};
use crate::track::{Track, numbered_name};

/// MPEG's clock, in which most frame rates have a whole duration.
const DEFAULT_TIMESCALE: u32 = 90_000;
/// The bitrate that is stated where it may not be measured: 10 Mbit/s for 1080p25.
const NOMINAL_BITS_PER_PIXEL: f64 = 0.18;

/// What must stay the same for a period to go on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct VideoConfig {
    /// For each rendition. The filler's picture parameter set is among them.
    pub parameter_sets: Vec<ParameterSets>,
    pub rate: Rate,
    pub segment_frames: i64,
    /// Frames added to every composition offset.
    pub delay: i64,
    /// Whether the pictures are the transcoder's.
    pub is_encoded: bool,
    /// Whether parameter sets stay in the samples.
    pub is_inband: bool,
}

/// Frames from one key frame to the next, at most. `frames` start with one, and stop before
/// another.
pub(crate) fn longest_gop(frames: &[Frame]) -> i64 {
    frames
        .chunk_by(|_, next| !next.is_key())
        .map(<[_]>::len)
        .max()
        .unwrap_or(1) as i64
}

/// Whether headers made for `header_sets` are true of a key frame with `frame_sets`.
pub(crate) fn sets_agree(
    header_sets: &[ParameterSets],
    frame_sets: &[ParameterSets],
    is_inband: bool,
) -> bool {
    let agrees = |(header, frame): (&ParameterSets, &ParameterSets)| {
        if is_inband {
            header.describes(frame)
        } else {
            header.sequence_sets == frame.sequence_sets
        }
    };
    header_sets.len() == frame_sets.len() && header_sets.iter().zip(frame_sets).all(agrees)
}

impl VideoConfig {
    /// Segments are fitted to `gop`. `None` unless `frames` start with a key frame.
    pub(crate) fn new(
        frames: &[Frame],
        gop: i64,
        settings: &LiveSettings,
        is_inband: bool,
    ) -> Option<VideoConfig> {
        let first = frames.first()?;
        let mut parameter_sets = first.parameter_sets.clone()?;
        let rate = first.unit.header.format().rate;
        for sets in &mut parameter_sets {
            if let Some(black) = BlackEncoder::new(sets) {
                sets.picture_sets.push(black.picture_set);
            }
        }
        let segment_gops = ((rate.count_in(settings.segment) + gop / 2) / gop).max(1);
        let segment_frames = segment_gops * gop;
        let seen_delay = frames
            .iter()
            .map(|frame| -i64::from(frame.unit.picture.display_offset))
            .max()
            .unwrap_or(0);
        let is_encoded = first.is_transcoded();
        let delay = match parameter_sets[0].sps.reorder_depth {
            Some(stated) if !is_encoded => seen_delay.max(stated.into()),
            _ => seen_delay,
        };
        Some(VideoConfig {
            parameter_sets,
            rate,
            segment_frames,
            delay,
            is_encoded,
            is_inband,
        })
    }

    /// Whether the headers are true of a key frame with `frame_sets`.
    pub(crate) fn allows(&self, frame_sets: &[ParameterSets]) -> bool {
        sets_agree(&self.parameter_sets, frame_sets, self.is_inband)
    }

    pub(crate) fn track(
        &self,
        rung: usize,
        frames: &[Frame],
        settings: &LiveSettings,
    ) -> Result<Track, CmafError> {
        let rate = self.rate;
        let parameter_sets = &self.parameter_sets[rung];
        let timescale = timescale_for(rate);
        let average = if self.is_encoded {
            settings.ladder[rung].bitrate()
        } else {
            self.estimate_bitrate(parameter_sets, frames, settings.clock)
        };
        let description = TrackDescription {
            name: &numbered_name("video", rung),
            switching_set: "video",
            role: "main",
            language: None,
            timescale: timescale.numerator(),
            sample_duration: rate.rescale(1, timescale) as u32,
            bitrate: Bitrate {
                average,
                peak: average.saturating_add(average / 2),
            },
        };
        let delay = rate.rescale(self.delay, timescale) as u64;
        boxes::video_track(&description, parameter_sets, self.is_inband, delay)
    }

    fn estimate_bitrate(&self, sets: &ParameterSets, frames: &[Frame], clock: ClockSource) -> u32 {
        let bits = match clock {
            // Two gateways see different pictures first, and must write the same header
            // (DASH-IF ingest, 6.8).
            ClockSource::Timecode => {
                NOMINAL_BITS_PER_PIXEL
                    * f64::from(sets.sps.width)
                    * f64::from(sets.sps.height)
                    * frames.len() as f64
            }
            ClockSource::Arrival => frames
                .iter()
                .flat_map(|frame| &frame.pictures)
                .map(|picture| 8.0 * picture.len() as f64)
                .sum(),
        };
        let seconds = self.rate.duration_of(frames.len() as i64).as_secs_f64();
        round_up(bits / seconds)
    }
}

/// A timescale in which a frame lasts a whole number of ticks.
fn timescale_for(rate: Rate) -> Rate {
    let scaled = u64::from(DEFAULT_TIMESCALE) * u64::from(rate.denominator());
    let ticks_per_second = if scaled.is_multiple_of(rate.numerator().into()) {
        DEFAULT_TIMESCALE
    } else {
        rate.numerator()
    };
    Rate::new(ticks_per_second, 1).unwrap_or(rate)
}

/// Rounds in coarse steps, so that a restart is likely to write the same header.
fn round_up(bitrate: f64) -> u32 {
    let steps =
        (4..9).flat_map(|power| [10, 15, 20, 30, 50, 70].map(|step| step * 10u64.pow(power)));
    steps
        .filter_map(|step| u32::try_from(step).ok())
        .find(|&step| f64::from(step) >= bitrate)
        .unwrap_or(u32::MAX)
}
