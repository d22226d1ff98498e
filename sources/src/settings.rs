//! An input's choice of where its timecode and its takes come from.

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

const MAX_LTC_CHANNEL: usize = 64;

/// Where an input's timecode comes from. It is written `auto`, `stream`, `ltc:N` or `clock`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum TimecodeChoice {
    /// The stream's if it has any, else the clock's.
    #[default]
    Auto,
    /// What the pictures, the ancillary data or the container carry.
    Stream,
    /// LTC on this sound channel, counted from 1.
    Ltc(usize),
    /// The local time of day.
    Clock,
}

/// What says that a take is rolling.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum TriggerChoice {
    /// MXF Live flags, else a record flag in ancillary data, else nothing.
    #[default]
    Auto,
    /// The MXF Live flags.
    Flags,
    /// A camera's record flag in ancillary data.
    Anc,
    /// Timecode that runs.
    Timecode,
    /// Nothing: the stream is always of interest.
    None,
}

impl Serialize for TimecodeChoice {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            TimecodeChoice::Auto => serializer.serialize_str("auto"),
            TimecodeChoice::Stream => serializer.serialize_str("stream"),
            TimecodeChoice::Ltc(channel) => serializer.serialize_str(&format!("ltc:{channel}")),
            TimecodeChoice::Clock => serializer.serialize_str("clock"),
        }
    }
}

impl<'de> Deserialize<'de> for TimecodeChoice {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        if let Some(channel) = text.strip_prefix("ltc:") {
            return match channel.trim().parse() {
                Ok(channel @ 1..=MAX_LTC_CHANNEL) => Ok(TimecodeChoice::Ltc(channel)),
                _ => Err(D::Error::custom(format!(
                    "ltc:N takes a sound channel from 1 to {MAX_LTC_CHANNEL}"
                ))),
            };
        }
        match text.as_str() {
            "auto" => Ok(TimecodeChoice::Auto),
            "stream" => Ok(TimecodeChoice::Stream),
            "clock" => Ok(TimecodeChoice::Clock),
            other => Err(D::Error::unknown_variant(
                other,
                &["auto", "stream", "ltc:N", "clock"],
            )),
        }
    }
}
