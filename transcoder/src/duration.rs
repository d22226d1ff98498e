//! How settings write a duration: as a number of seconds, or with units: `1.92`, `500ms`, `1h 30m`.

use std::time::Duration;

use jiff::SignedDuration;
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serializer};

/// Longer than any setting needs, and short enough to add to any clock.
const MAX_DURATION: Duration = Duration::from_secs(366 * 86_400);

/// The error quotes `text`, and says what was expected.
pub fn parse(text: &str) -> Result<Duration, String> {
    let duration = match text.parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => text
            .parse::<SignedDuration>()
            .ok()
            .and_then(|duration| duration.try_into().ok()),
    };
    duration
        .filter(|&duration| duration <= MAX_DURATION)
        .ok_or_else(|| format!("`{text}` is not a duration such as 2s, 500ms or 1h"))
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a duration such as 2s, 500ms or 1h")]
enum TextOrSeconds {
    Text(String),
    Seconds(f64),
}

fn text<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    Ok(match TextOrSeconds::deserialize(deserializer)? {
        TextOrSeconds::Text(text) => text,
        TextOrSeconds::Seconds(seconds) => seconds.to_string(),
    })
}

/// For `#[serde(with = "duration")]`.
pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    parse(&text(deserializer)?).map_err(D::Error::custom)
}

/// For `#[serde(with = "duration")]`.
pub fn serialize<S: Serializer>(duration: &Duration, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_f64(duration.as_secs_f64())
}

/// The same, with a minus allowed.
pub mod signed {
    use jiff::SignedDuration;
    use serde::de::Error;
    use serde::{Deserializer, Serializer};

    /// For `#[serde(with = "duration::signed")]`.
    pub fn deserialize<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<SignedDuration, D::Error> {
        let text = super::text(deserializer)?;
        let magnitude =
            super::parse(text.strip_prefix('-').unwrap_or(&text)).map_err(D::Error::custom)?;
        let magnitude = SignedDuration::try_from(magnitude).map_err(D::Error::custom)?;
        Ok(if text.starts_with('-') {
            -magnitude
        } else {
            magnitude
        })
    }

    /// For `#[serde(with = "duration::signed")]`.
    pub fn serialize<S: Serializer>(
        duration: &SignedDuration,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        serializer.serialize_f64(duration.as_secs_f64())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn seconds_and_units_read_alike() {
        let read = ["1.92", "1.92s", "1920ms", "1h 30m"]
            .map(|text| parse(text).map(|duration| duration.as_millis()));
        assert_eq!(read, [Ok(1920), Ok(1920), Ok(1920), Ok(5_400_000)]);
        assert!(
            ["-1", "-1s", "nan", "1e300", "soon", ""]
                .iter()
                .all(|text| parse(text).is_err())
        );
    }
}
