//! Durations as a number of seconds, or with units: `1.92`, `500ms`, `1h 30m`.

use std::time::Duration;

use jiff::SignedDuration;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serializer};

/// Longer than any setting needs, and short enough to add to any clock.
const LONGEST: Duration = Duration::from_secs(366 * 86_400);

pub(crate) fn parse(text: &str) -> Result<Duration, String> {
    let duration = match text.parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => text.parse::<SignedDuration>().ok().and_then(|duration| duration.try_into().ok()),
    };
    duration
        .filter(|&duration| duration <= LONGEST)
        .ok_or_else(|| format!("`{text}` is not a duration such as 2s, 500ms or 1h"))
}

fn text<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    Ok(match toml::Value::deserialize(deserializer)? {
        toml::Value::String(text) => text,
        other => other.to_string(),
    })
}

pub(super) fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    parse(&text(deserializer)?).map_err(D::Error::custom)
}

pub(super) fn serialize<S: Serializer>(duration: &Duration, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_f64(duration.as_secs_f64())
}

/// The same, with a minus allowed.
pub(super) mod signed {
    use super::{Deserializer, Error, Serializer, SignedDuration, parse, text};

    pub(crate) fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<SignedDuration, D::Error> {
        let text = text(deserializer)?;
        let (sign, size) = text.strip_prefix('-').map_or((1, &*text), |size| (-1, size));
        Ok(SignedDuration::try_from(parse(size).map_err(D::Error::custom)?).map_err(D::Error::custom)? * sign)
    }

    pub(crate) fn serialize<S: Serializer>(duration: &SignedDuration, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_f64(duration.as_secs_f64())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn seconds_and_units_read_alike() {
        let read = ["1.92", "1.92s", "1920ms", "1h 30m"].map(|text| parse(text).map(|duration| duration.as_millis()));
        assert_eq!(read, [Ok(1920), Ok(1920), Ok(1920), Ok(5_400_000)]);
        assert!(["-1", "-1s", "nan", "1e300", "soon", ""].iter().all(|text| parse(text).is_err()));
    }
}
