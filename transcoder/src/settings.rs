//! What the user can choose.

use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::duration;

/// How to package. Start from the default: later versions may add fields.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct LiveSettings {
    /// The segment duration to aim for. A rewrap fits it to the camera's GOP.
    #[serde(with = "duration")]
    pub segment: Duration,
    /// How much a live manifest lists.
    #[serde(with = "duration")]
    pub window: Duration,
    /// The chunk duration to aim for; zero for whole segments only.
    #[serde(with = "duration")]
    pub chunk: Duration,
    /// What media time goes by.
    pub clock: ClockSource,
    /// For how long black and silence stand in for a real-time input that has stopped.
    #[serde(with = "duration")]
    pub fill: Duration,
    /// Whether the picture is transcoded.
    pub video: VideoMode,
    /// Whether PQ and HLG pictures are converted to BT.709, rather than passed on.
    pub tone_map: bool,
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

impl Default for LiveSettings {
    fn default() -> LiveSettings {
        LiveSettings {
            segment: Duration::from_secs(2),
            window: Duration::from_secs(30),
            chunk: Duration::ZERO,
            clock: ClockSource::Arrival,
            fill: Duration::from_secs(3600),
            video: VideoMode::Auto,
            tone_map: true,
            inband_parameters: false,
            ladder: vec![Rung {
                height: 720,
                kilobits: 3000,
            }],
            encoder: "libx264".into(),
            encoder_options: Vec::new(),
            burn_timecode: false,
            lut: PathBuf::new(),
            audio: vec![Mix {
                channels: vec![1, 2],
                language: None,
                role: None,
            }],
            audio_bitrate: 128_000,
            metadata: Vec::new(),
            ffmpeg: "ffmpeg".into(),
        }
    }
}

/// What ties media time to the time of day.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ClockSource {
    /// When the first picture came, by the box's clock.
    Arrival,
    /// Time-of-day timecode, so that two boxes agree.
    Timecode,
}

/// A way for what is not picture or sound to go out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Metadata {
    /// Takes, timecode, values and splices, as a track of ISO/IEC 23001-18.
    Events,
    /// The same, as a track of `emsg` boxes.
    Urim,
    /// The same, as `emsg` boxes in the video.
    Inband,
    /// Notes and comments, as WebVTT.
    Notes,
    /// IMSC1 documents, as TTML.
    Captions,
}

/// What becomes of the picture.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum VideoMode {
    /// What every browser plays is rewrapped, and the rest transcoded.
    Auto,
    /// Nothing is decoded.
    Rewrap,
    /// Everything is transcoded.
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
    fn parse(text: &str) -> Option<Rung> {
        let (height, kilobits) = text.strip_suffix('k')?.split_once("p@")?;
        let height = height.parse().ok()?;
        let kilobits = kilobits.parse().ok()?;
        if !(32..=4320).contains(&height) || !(50..=200_000).contains(&kilobits) {
            return None;
        }
        Some(Rung { height, kilobits })
    }

    pub(crate) fn bitrate(self) -> u32 {
        1000 * self.kilobits
    }
}

impl TryFrom<String> for Rung {
    type Error = String;

    fn try_from(text: String) -> Result<Rung, String> {
        Rung::parse(&text).ok_or_else(|| {
            format!(
                "`{text}` is not a rendition such as 720p@3000k, of 32p to 4320p and 50k to 200000k"
            )
        })
    }
}

impl From<Rung> for String {
    fn from(rung: Rung) -> String {
        format!("{}p@{}k", rung.height, rung.kilobits)
    }
}

/// The roles of ISO/IEC 23009-1 that sound can have.
const ROLES: [&str; 7] = [
    "main",
    "alternate",
    "supplementary",
    "commentary",
    "dub",
    "description",
    "emergency",
];

/// One audio track, written as `1+2`, or with a language and a role as `3:deu:commentary`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Mix {
    /// Counted from 1 across all PCM tracks.
    pub(crate) channels: Vec<usize>,
    pub(crate) language: Option<String>,
    pub(crate) role: Option<String>,
}

impl TryFrom<String> for Mix {
    type Error = String;

    fn try_from(text: String) -> Result<Mix, String> {
        let mut fields = text.splitn(3, ':');
        let Some(channels) = fields.next().and_then(parse_channels) else {
            return Err(format!(
                "`{text}` does not start with one or two channels, as in 3 or 1+2"
            ));
        };
        let language = non_empty(fields.next());
        let role = non_empty(fields.next());
        if let Some(code) = &language
            && !is_language_code(code)
        {
            return Err(format!(
                "the language in `{text}` is not three small letters of ISO 639-2, such as eng"
            ));
        }
        if let Some(role) = &role
            && !ROLES.contains(&role.as_str())
        {
            return Err(format!(
                "the role in `{text}` is not one of {}",
                ROLES.join(", ")
            ));
        }
        Ok(Mix {
            channels,
            language,
            role,
        })
    }
}

fn parse_channels(text: &str) -> Option<Vec<usize>> {
    let numbers = text.split('+').map(|number| number.parse().ok());
    let channels: Vec<usize> = numbers.collect::<Option<_>>()?;
    if channels.len() > 2 || channels.contains(&0) {
        return None;
    }
    Some(channels)
}

fn non_empty(field: Option<&str>) -> Option<String> {
    field.filter(|field| !field.is_empty()).map(String::from)
}

fn is_language_code(code: &str) -> bool {
    code.len() == 3 && code.bytes().all(|byte| byte.is_ascii_lowercase())
}

impl From<Mix> for String {
    fn from(mix: Mix) -> String {
        let channels: Vec<_> = mix.channels.iter().map(usize::to_string).collect();
        let language = mix.language.unwrap_or_default();
        let role = mix.role.unwrap_or_default();
        let text = format!("{}:{language}:{role}", channels.join("+"));
        text.trim_end_matches(':').into()
    }
}
