//! The lens and camera sets of RDD 18. Their tags are fixed: no primer applies.

use bytes::Bytes;

use super::value::Value;
use crate::fields::{SHORT_LENGTHS, local_items, unsigned};
use crate::label::{CAMERA_SET, LENS_SET, Ul};
use crate::time::Rate;
use crate::triplet::{Klv, KlvHead};

/// What Sony sends for a distance that a manual lens does not report.
const UNKNOWN_DISTANCES: [u16; 2] = [0xffff, 0x8000];

#[derive(Clone, Copy)]
enum ValueCoding {
    /// 2^(8 * (1 - v / 65536)), shown to two places.
    Iris,
    /// A signed 4-bit power of ten over a 12-bit mantissa, in metres; with the power that gives the
    /// unit wanted.
    Distance(i32),
    /// With the count that makes one unit.
    Unsigned(u32),
    Signed(u32),
    Rational,
    Flag,
    Text,
    Words(&'static [&'static str]),
    /// The number in byte 14 of a label.
    LabelWords(&'static [&'static str]),
    /// Ten IEEE halves: slope, offset and power for R, G and B, then saturation.
    Cdl,
}

use ValueCoding::{Cdl, Distance, Flag, Iris, LabelWords, Rational, Signed, Text, Unsigned, Words};

const ITEMS: &[(u16, &str, ValueCoding)] = &[
    (0x8000, "f_number", Iris),
    (0x8008, "t_number", Iris),
    (0x8001, "focus_distance_m", Distance(0)),
    (0x8002, "focus_from_front_m", Distance(0)),
    (0x8003, "macro", Flag),
    (0x8004, "focal_length_35mm_equivalent_mm", Distance(3)),
    (0x8005, "focal_length_mm", Distance(3)),
    (0x8006, "optical_extender_percent", Unsigned(1)),
    (0x8007, "lens", Text),
    (0x8009, "iris_ring", Unsigned(1)),
    (0x800a, "focus_ring", Unsigned(1)),
    (0x800b, "zoom_ring", Unsigned(1)),
    (0x800c, "anamorphic_squeeze", Unsigned(100)),
    (
        0x8100,
        "exposure_mode",
        LabelWords(&[
            "",
            "manual",
            "auto",
            "gain priority",
            "iris priority",
            "shutter priority",
        ]),
    ),
    (
        0x8101,
        "focus_area",
        Words(&["manual", "centre", "full", "multi-spot", "single spot"]),
    ),
    (
        0x8102,
        "colour_filter",
        Words(&["cross", "3200 K", "4300 K", "6300 K", "5600 K"]),
    ),
    (0x8103, "nd_factor", Unsigned(1)),
    (0x8104, "sensor_width_mm", Unsigned(1000)),
    (0x8105, "sensor_height_mm", Unsigned(1000)),
    (0x8106, "capture_fps", Rational),
    (
        0x8107,
        "readout",
        Words(&["interlaced field", "interlaced frame", "progressive"]),
    ),
    (0x8108, "shutter_angle_deg", Unsigned(60)),
    (0x8109, "shutter_time_s", Rational),
    (0x810a, "gain_db", Signed(100)),
    (0x810b, "iso", Unsigned(1)),
    (0x811e, "iso", Unsigned(1)),
    (0x810c, "electrical_extender_percent", Unsigned(1)),
    (
        0x810d,
        "white_balance_mode",
        Words(&["preset", "auto", "hold", "one push"]),
    ),
    (0x810e, "white_balance_k", Unsigned(1)),
    (0x811f, "tint_duv", Signed(100_000)),
    (0x810f, "master_black_percent", Signed(10)),
    (0x8110, "knee_point_percent", Unsigned(10)),
    (0x8111, "knee_slope", Rational),
    (0x8112, "dynamic_range_percent", Unsigned(10)),
    (0x8113, "setup_file", Text),
    (0x8114, "camera", Text),
    (0x8115, "exposure_index", Unsigned(1)),
    (0x8119, "exposure_index", Unsigned(1)),
    (0x8117, "asc_cdl", Cdl),
];

/// The values of the sets that `bytes` hold one after another.
pub(super) fn read_sets(mut bytes: Bytes) -> Vec<(&'static str, Value)> {
    let mut values = Vec::new();
    while let Ok(head) = KlvHead::parse(&bytes)
        && head.size() <= bytes.len() as u64
    {
        let value = bytes.split_to(head.size() as usize).slice(head.head_size..);
        values.extend(read_set(&Klv {
            key: head.key,
            value,
        }));
    }
    values
}

/// User-defined sets mean something only to their maker, and yield no values.
pub(super) fn read_set(set: &Klv) -> Vec<(&'static str, Value)> {
    // Merging numbers a second stream's sets in their last byte.
    let is_known = set.key.shares(&LENS_SET, 15) || set.key.shares(&CAMERA_SET, 15);
    if !is_known {
        return Vec::new();
    }
    let items = local_items(SHORT_LENGTHS, &set.value).unwrap_or_default();
    let item = |wanted| items.iter().find(|(tag, _)| *tag == wanted);
    ITEMS
        .iter()
        .filter_map(|&(tag, name, coding)| Some((name, coding.read(&item(tag)?.1)?)))
        .collect()
}

impl ValueCoding {
    fn read(self, bytes: &[u8]) -> Option<Value> {
        let two_bytes = || bytes.try_into().ok().map(u16::from_be_bytes);
        Some(match self {
            Iris => Value::Number(iris_number(two_bytes()?)),
            Distance(unit_power) => Value::Number(distance(two_bytes()?, unit_power)?),
            Unsigned(unit) => Value::Number(unsigned(bytes)? as f64 / f64::from(unit)),
            Signed(unit) => Value::Number(f64::from(two_bytes()? as i16) / f64::from(unit)),
            Rational => {
                let ratio = Rate::from_bytes(bytes)?;
                Value::Number(f64::from(ratio.numerator()) / f64::from(ratio.denominator()))
            }
            Flag => Value::Flag(unsigned(bytes)? != 0),
            Text => {
                let text = String::from_utf8_lossy(bytes);
                Value::Text(text.trim_end_matches('\0').to_owned())
            }
            Words(words) => word_for(words, *bytes.first()?),
            LabelWords(words) => word_for(words, Ul::from_slice(bytes)?.0[13]),
            Cdl => {
                let (halves, _) = bytes.get(8..28)?.as_chunks();
                let numbers = halves
                    .iter()
                    .map(|&half| from_half(u16::from_be_bytes(half)));
                let texts: Vec<_> = numbers.map(|number| format!("{number:.4}")).collect();
                Value::Text(texts.join(" "))
            }
        })
    }
}

fn iris_number(coded: u16) -> f64 {
    let exact = (8.0 * (1.0 - f64::from(coded) / 65536.0)).exp2();
    (exact * 100.0).round() / 100.0
}

fn distance(coded: u16, unit_power: i32) -> Option<f64> {
    if UNKNOWN_DISTANCES.contains(&coded) {
        return None;
    }
    let mantissa = f64::from(coded & 0xfff);
    let power = i32::from(coded as i16 >> 12) + unit_power;
    // Dividing gives the nearest double to the decimal; multiplying by a fraction does not.
    if power < 0 {
        Some(mantissa / 10f64.powi(-power))
    } else {
        Some(mantissa * 10f64.powi(power))
    }
}

/// A code that has no word is shown as its number.
fn word_for(words: &[&str], code: u8) -> Value {
    match words.get(usize::from(code)) {
        Some(&word) if !word.is_empty() => Value::Text(word.into()),
        _ => Value::Text(code.to_string()),
    }
}

fn from_half(bits: u16) -> f64 {
    let power = i32::from(bits >> 10 & 0x1f);
    let fraction = f64::from(bits & 0x3ff) / 1024.0;
    let magnitude = if power == 0 {
        fraction * 2f64.powi(-14)
    } else {
        (1.0 + fraction) * 2f64.powi(power - 15)
    };
    if bits & 0x8000 == 0 {
        magnitude
    } else {
        -magnitude
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_come_in_plain_units() {
        let number = |coding: ValueCoding, bytes: &[u8]| match coding.read(bytes) {
            Some(Value::Number(number)) => Some(number),
            _ => None,
        };
        assert_eq!(
            [[0x80, 0], [0xf0, 0x5f], [0xed, 0xb8]].map(|iris| number(Iris, &iris)),
            [16.0, 1.4, 1.49].map(Some)
        );
        assert_eq!(number(Distance(0), &[0xe3, 0xdd]), Some(9.89));
        assert_eq!(
            [[0xc1, 0xf4], [0xd0, 0x32], [0xff, 0xff]].map(|mm| number(Distance(3), &mm)),
            [Some(50.0), Some(50.0), None]
        );
        assert_eq!(number(Signed(100), &[0xfe, 0xd4]), Some(-3.0));
        assert_eq!(
            [number(Rational, &[0; 8]), number(Iris, &[1])],
            [None, None]
        );
        assert_eq!([0x3c00, 0xb800, 0].map(from_half), [1.0, -0.5, 0.0]);
    }
}
