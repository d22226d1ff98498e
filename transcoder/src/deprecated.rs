//! Released names that have been replaced.
#![allow(deprecated, reason = "this module implements the deprecated items")]

use std::path::PathBuf;
use std::time::Duration;

use crate::clock::GroupClock;
use crate::packager::Packager;
use crate::settings::{ClockSource, LiveSettings, Metadata, Mix, Rung, VideoMode};

/// How to package: [`LiveSettings`] without the fields that were added later.
#[deprecated(since = "0.2.0", note = "use `LiveSettings`")]
#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// The segment duration to aim for. A rewrap fits it to the camera's GOP.
    pub segment: Duration,
    /// How much a live manifest lists.
    pub window: Duration,
    /// The chunk duration to aim for; zero for whole segments only.
    pub chunk: Duration,
    /// What media time goes by.
    pub clock: ClockSource,
    /// For how long black and silence stand in for a real-time input that has stopped.
    pub fill: Duration,
    /// Whether the picture is transcoded.
    pub video: VideoMode,
    /// Whether parameter sets stay in the samples from the start, under `avc3` or `hev1`.
    pub inband_parameters: bool,
    /// The renditions of a transcoded picture.
    pub ladder: Vec<Rung>,
    /// FFmpeg's name for an H.264 encoder.
    pub encoder: String,
    /// Further arguments for it.
    pub encoder_options: Vec<String>,
    /// Whether a transcoded picture shows its timecode.
    pub burn_timecode: bool,
    /// A 3D LUT for a transcoded picture; empty for none.
    pub lut: PathBuf,
    /// The audio tracks.
    pub audio: Vec<Mix>,
    /// AAC bits a second.
    pub audio_bitrate: u32,
    /// What goes out besides picture and sound.
    pub metadata: Vec<Metadata>,
    /// The program that encodes.
    pub ffmpeg: PathBuf,
}

impl Default for Settings {
    fn default() -> Settings {
        let defaults = LiveSettings::default();
        Settings {
            segment: defaults.segment,
            window: defaults.window,
            chunk: defaults.chunk,
            clock: defaults.clock,
            fill: defaults.fill,
            video: defaults.video,
            inband_parameters: defaults.inband_parameters,
            ladder: defaults.ladder,
            encoder: defaults.encoder,
            encoder_options: defaults.encoder_options,
            burn_timecode: defaults.burn_timecode,
            lut: defaults.lut,
            audio: defaults.audio,
            audio_bitrate: defaults.audio_bitrate,
            metadata: defaults.metadata,
            ffmpeg: defaults.ffmpeg,
        }
    }
}

impl Settings {
    /// The fields that this type lacks are taken from `base`.
    fn into_live(self, base: &LiveSettings) -> LiveSettings {
        LiveSettings {
            segment: self.segment,
            window: self.window,
            chunk: self.chunk,
            clock: self.clock,
            fill: self.fill,
            video: self.video,
            tone_map: base.tone_map,
            inband_parameters: self.inband_parameters,
            ladder: self.ladder,
            encoder: self.encoder,
            encoder_options: self.encoder_options,
            burn_timecode: self.burn_timecode,
            lut: self.lut,
            audio: self.audio,
            audio_bitrate: self.audio_bitrate,
            metadata: self.metadata,
            ffmpeg: self.ffmpeg,
        }
    }
}

impl Packager {
    /// As [`Packager::with_settings`], with tone mapping on.
    #[deprecated(since = "0.2.0", note = "use `Packager::with_settings`")]
    pub fn new(settings: Settings, clock: GroupClock, real_time: bool) -> Packager {
        let settings = settings.into_live(&LiveSettings::default());
        Packager::with_settings(settings, clock, real_time)
    }

    /// As [`Packager::apply`], with tone mapping left as it is.
    #[deprecated(since = "0.2.0", note = "use `Packager::apply`")]
    pub fn reconfigure(&mut self, settings: &Settings) {
        let settings = settings.clone().into_live(self.settings());
        self.apply(&settings);
    }
}
