//! What the user can choose.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// How to package.
#[derive(Clone, Debug)]
pub struct Settings {
    /// The segment duration to aim for. A rewrap fits it to the camera's GOP.
    pub segment: Duration,
    /// The chunk duration to aim for; zero for whole segments only.
    pub chunk: Duration,
    /// Whether the picture is transcoded.
    pub video: VideoMode,
    /// The renditions of a transcoded picture: from one to [`Rung::MOST`].
    pub ladder: Vec<Rung>,
    /// FFmpeg's name for an H.264 encoder.
    pub encoder: String,
    /// Whether a transcoded picture shows its timecode.
    pub burn_timecode: bool,
    /// A 3D LUT for a transcoded picture; empty for none.
    pub lut: PathBuf,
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
            chunk: Duration::ZERO,
            video: VideoMode::Auto,
            ladder: vec![Rung { height: 720, kilobits: 3000 }],
            encoder: "libx264".into(),
            burn_timecode: false,
            lut: PathBuf::new(),
            audio_channels: vec![1, 2],
            audio_bitrate: 128_000,
            ffmpeg: "ffmpeg".into(),
            real_time: true,
        }
    }
}

/// What becomes of the picture.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum VideoMode {
    /// What every browser plays is rewrapped, and the rest transcoded.
    Auto,
    /// Nothing is decoded.
    Rewrap,
    /// Everything is.
    Transcode,
}

/// One rendition, written as `720p@3000k`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Rung {
    pub(crate) height: u32,
    kilobits: u32,
}

impl Rung {
    /// The most that a ladder can have.
    pub const MOST: usize = crate::track::VIDEO_NAMES.len();

    pub(crate) fn bitrate(self) -> u32 {
        1000 * self.kilobits
    }
}

impl TryFrom<String> for Rung {
    type Error = String;

    fn try_from(text: String) -> Result<Rung, String> {
        let parts = text.strip_suffix('k').and_then(|text| text.split_once("p@"));
        parts
            .and_then(|(height, kilobits)| {
                Some(Rung { height: height.parse().ok()?, kilobits: kilobits.parse().ok()? })
            })
            .filter(|rung| (32..=4320).contains(&rung.height) && (50..=200_000).contains(&rung.kilobits))
            .ok_or_else(|| {
                format!("`{text}` is not a rendition such as 720p@3000k, of 32p to 4320p and 50k to 200000k")
            })
    }
}

impl From<Rung> for String {
    fn from(rung: Rung) -> String {
        format!("{}p@{}k", rung.height, rung.kilobits)
    }
}
