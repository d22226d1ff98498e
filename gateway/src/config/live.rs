//! The settings of the live output.

use std::path::PathBuf;
use std::time::Duration;

use mxf_transcoder::{ClockSource, Metadata, Mix, Rung, Settings, VideoMode};
use serde::{Deserialize, Serialize};

use super::duration;

/// The packager's [`Settings`], and what it is told apart from those.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Live {
    #[serde(with = "duration")]
    pub segment: Duration,
    #[serde(with = "duration")]
    pub window: Duration,
    #[serde(with = "duration")]
    pub chunk: Duration,
    pub clock: ClockSource,
    #[serde(with = "duration")]
    pub fill: Duration,
    pub video: VideoMode,
    pub tone_map: bool,
    pub inband_parameters: bool,
    pub ladder: Vec<Rung>,
    pub encoder: String,
    pub encoder_options: Vec<String>,
    pub burn_timecode: bool,
    pub lut: PathBuf,
    pub audio: Vec<Mix>,
    pub audio_bitrate: u32,
    pub metadata: Vec<Metadata>,
    pub ffmpeg: PathBuf,
}

impl Default for Live {
    fn default() -> Live {
        let usual = Settings::default();
        Live {
            segment: usual.segment,
            window: usual.window,
            chunk: usual.chunk,
            clock: usual.clock,
            fill: usual.fill,
            video: usual.video,
            tone_map: true,
            inband_parameters: usual.inband_parameters,
            ladder: usual.ladder,
            encoder: usual.encoder,
            encoder_options: usual.encoder_options,
            burn_timecode: usual.burn_timecode,
            lut: usual.lut,
            audio: usual.audio,
            audio_bitrate: usual.audio_bitrate,
            metadata: usual.metadata,
            ffmpeg: usual.ffmpeg,
        }
    }
}

impl Live {
    pub(crate) fn settings(&self) -> Settings {
        Settings {
            segment: self.segment,
            window: self.window,
            chunk: self.chunk,
            clock: self.clock,
            fill: self.fill,
            video: self.video,
            inband_parameters: self.inband_parameters,
            ladder: self.ladder.clone(),
            encoder: self.encoder.clone(),
            encoder_options: self.encoder_options.clone(),
            burn_timecode: self.burn_timecode,
            lut: self.lut.clone(),
            audio: self.audio.clone(),
            audio_bitrate: self.audio_bitrate,
            metadata: self.metadata.clone(),
            ffmpeg: self.ffmpeg.clone(),
        }
    }
}
