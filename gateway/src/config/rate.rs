//! Reads and writes an edit rate: `25`, `29.97` or `30000/1001`. Empty text is no rate.

use std::fmt;

use mxf_klv::Rate;
use serde::de::{Error, Visitor};
use serde::{Deserializer, Serializer};

const EXPECTED: &str = "a rate from 1 to 300 frames a second, such as 25, 29.97 or 30000/1001";
const FASTEST: f64 = 300.0;
/// These are also run at 1000/1001 of their speed, which is then written to two or three places.
const SLOWED_RATES: [u32; 7] = [15, 24, 30, 48, 60, 120, 240];

pub(super) fn serialize<S: Serializer>(rate: &Option<Rate>, out: S) -> Result<S::Ok, S::Error> {
    match rate {
        Some(rate) => out.collect_str(rate),
        None => out.serialize_str(""),
    }
}

pub(super) fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Rate>, D::Error> {
    from.deserialize_any(RateVisitor)
}

fn parse(text: &str) -> Option<Rate> {
    let rate = match text.split_once('/') {
        Some((frames, seconds)) => {
            Rate::new(frames.trim().parse().ok()?, seconds.trim().parse().ok()?)?
        }
        None => from_decimal(text.parse().ok()?)?,
    };
    let speed = f64::from(rate.numerator()) / f64::from(rate.denominator());
    (1.0..=FASTEST).contains(&speed).then_some(rate)
}

fn from_decimal(speed: f64) -> Option<Rate> {
    for whole in SLOWED_RATES {
        if (f64::from(whole) / 1.001 - speed).abs() < 0.01 {
            return Rate::new(whole * 1000, 1001);
        }
    }
    Rate::new((speed * 1000.0).round() as u32, 1000)
}

struct RateVisitor;

impl Visitor<'_> for RateVisitor {
    type Value = Option<Rate>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(EXPECTED)
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Option<Rate>, E> {
        if text.is_empty() {
            return Ok(None);
        }
        match parse(text) {
            Some(rate) => Ok(Some(rate)),
            None => Err(E::custom(format!("`{text}` is not {EXPECTED}"))),
        }
    }

    fn visit_i64<E: Error>(self, number: i64) -> Result<Option<Rate>, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_f64<E: Error>(self, number: f64) -> Result<Option<Rate>, E> {
        self.visit_str(&number.to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn decimals_name_the_exact_rates() {
        for (text, exact) in [
            ("25", "25"),
            ("24.0", "24"),
            ("15", "15"),
            ("12.5", "25/2"),
            ("23.976", "24000/1001"),
            ("23.98", "24000/1001"),
            ("29.97", "30000/1001"),
            ("59.94", "60000/1001"),
            ("119.88", "120000/1001"),
            ("30000 / 1001", "30000/1001"),
        ] {
            assert_eq!(parse(text).unwrap().to_string(), exact);
        }
        for text in ["0", "-25", "25/0", "1001/30000", "301", "nan", "inf", "25p"] {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
