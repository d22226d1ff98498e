//! Between OpenTrackIO documents and plain named values. Real trackers break the schema, so reading is lenient;
//! writing passes on only what the schema allows.

use serde_json::{Value, json};

type Matrix = [[f64; 3]; 3];

const TRANSLATION: [(&str, &str); 3] = [("x_m", "x"), ("y_m", "y"), ("z_m", "z")];
const ROTATION: [(&str, &str); 3] = [
    ("pan_deg", "pan"),
    ("tilt_deg", "tilt"),
    ("roll_deg", "roll"),
];
const LONGEST_TEXT: usize = 1023;

#[derive(Clone, Copy)]
enum Rule {
    Number,
    Positive,
    Fraction,
    Count,
    Flag,
    Text,
}

/// A column, its place in a document, and what the schema allows there.
const FIELDS: [(&str, &[&str], Rule); 20] = [
    (
        "focus_distance_m",
        &["lens", "focusDistance"],
        Rule::Positive,
    ),
    (
        "pinhole_focal_length_mm",
        &["lens", "pinholeFocalLength"],
        Rule::Positive,
    ),
    ("f_number", &["lens", "fStop"], Rule::Positive),
    ("t_number", &["lens", "tStop"], Rule::Positive),
    (
        "entrance_pupil_offset_m",
        &["lens", "entrancePupilOffset"],
        Rule::Number,
    ),
    (
        "focus_encoder",
        &["lens", "encoders", "focus"],
        Rule::Fraction,
    ),
    (
        "iris_encoder",
        &["lens", "encoders", "iris"],
        Rule::Fraction,
    ),
    (
        "zoom_encoder",
        &["lens", "encoders", "zoom"],
        Rule::Fraction,
    ),
    ("focus_raw", &["lens", "rawEncoders", "focus"], Rule::Count),
    ("iris_raw", &["lens", "rawEncoders", "iris"], Rule::Count),
    ("zoom_raw", &["lens", "rawEncoders", "zoom"], Rule::Count),
    ("source_number", &["sourceNumber"], Rule::Count),
    (
        "sequence_number",
        &["timing", "sequenceNumber"],
        Rule::Count,
    ),
    ("tracker_recording", &["tracker", "recording"], Rule::Flag),
    ("tracker_slate", &["tracker", "slate"], Rule::Text),
    ("tracker_status", &["tracker", "status"], Rule::Text),
    ("tracker_notes", &["tracker", "notes"], Rule::Text),
    ("tracker_make", &["static", "tracker", "make"], Rule::Text),
    ("tracker_model", &["static", "tracker", "model"], Rule::Text),
    (
        "tracker_serial_number",
        &["static", "tracker", "serialNumber"],
        Rule::Text,
    ),
];

impl Rule {
    fn allows(self, value: &Value) -> bool {
        match self {
            Rule::Number => value.is_number(),
            Rule::Positive => value.as_f64().is_some_and(|number| number > 0.0),
            Rule::Fraction => value
                .as_f64()
                .is_some_and(|number| (0.0..=1.0).contains(&number)),
            Rule::Count => value.as_u64().is_some_and(|count| count <= u32::MAX.into()),
            Rule::Flag => value.is_boolean(),
            Rule::Text => value
                .as_str()
                .is_some_and(|text| (1..=LONGEST_TEXT).contains(&text.chars().count())),
        }
    }
}

pub(crate) fn values(document: &Value) -> Vec<(&'static str, Value)> {
    let fields = FIELDS.iter().filter_map(|&(name, path, _)| {
        let value = path
            .iter()
            .try_fold(document, |inside, key| inside.get(key))?;
        (value.is_number() || value.is_string() || value.is_boolean())
            .then(|| (name, value.clone()))
    });
    let pose = document["transforms"]
        .as_array()
        .and_then(|chain| compose(chain))
        .into_iter()
        .flat_map(|(position, angles)| {
            TRANSLATION
                .into_iter()
                .zip(position)
                .chain(ROTATION.into_iter().zip(angles))
                .map(|((name, _), value)| (name, value.into()))
        });
    pose.chain(fields).collect()
}

/// The camera's position and angles on the stage: each transform is relative to the one before.
fn compose(chain: &[Value]) -> Option<([f64; 3], [f64; 3])> {
    let read = |part: &Value, keys: [(&str, &str); 3]| {
        keys.map(|(_, key)| part[key].as_f64().unwrap_or(0.0))
    };
    let mut links = chain.iter().map(|link| {
        (
            read(&link["translation"], TRANSLATION),
            read(&link["rotation"], ROTATION),
        )
    });
    let first = links.next()?;
    Some(links.fold(first, |(position, angles), (offset, turn)| {
        let (outer, inner) = (matrix(angles), matrix(turn));
        let dot =
            |row: [f64; 3], column: [f64; 3]| (0..3).map(|at| row[at] * column[at]).sum::<f64>();
        let m = outer
            .map(|row| [0, 1, 2].map(|column| dot(row, inner.map(|inner_row| inner_row[column]))));
        let angles = [
            (-m[0][1]).atan2(m[1][1]),
            m[2][1].clamp(-1.0, 1.0).asin(),
            (-m[2][0]).atan2(m[2][2]),
        ];
        let tidy = |value: f64| (value * 1e9).round() / 1e9 + 0.0;
        (
            [0, 1, 2].map(|axis| tidy(position[axis] + dot(outer[axis], offset))),
            angles.map(f64::to_degrees).map(tidy),
        )
    }))
}

/// Intrinsic rotation about Z, then X, then Y.
fn matrix(angles: [f64; 3]) -> Matrix {
    let [(sp, cp), (st, ct), (sr, cr)] = angles.map(|angle| angle.to_radians().sin_cos());
    [
        [cp * cr - sp * st * sr, -sp * ct, cp * sr + sp * st * cr],
        [sp * cr + cp * st * sr, cp * ct, sp * sr - cp * st * cr],
        [-ct * sr, st, ct * cr],
    ]
}

/// A document of the values that `get` has. FreeD pans to the right, and OpenTrackIO, being right-handed, to the left.
pub(crate) fn to_opentrackio<'a>(get: impl Fn(&str) -> Option<&'a Value>, is_freed: bool) -> Value {
    let mut document = json!({ "protocol": { "name": "OpenTrackIO", "version": [1, 0, 1] } });
    for (name, path, rule) in FIELDS {
        if let Some(value) = get(name).filter(|value| rule.allows(value)) {
            *path
                .iter()
                .fold(&mut document, |inside, key| &mut inside[key]) = value.clone();
        }
    }
    let part = |keys: [(&str, &str); 3]| -> Option<Value> {
        let sign = |key| if is_freed && key == "pan" { -1.0 } else { 1.0 };
        keys.into_iter()
            .map(|(name, key)| Some((key, get(name)?.as_f64()? * sign(key) + 0.0)))
            .collect()
    };
    if let (Some(translation), Some(rotation)) = (part(TRANSLATION), part(ROTATION)) {
        document["transforms"] =
            json!([{ "translation": translation, "rotation": rotation, "id": "Camera" }]);
    }
    document
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_camera_on_a_turned_crane_is_placed_on_the_stage() {
        let crane = json!({ "translation": { "x": 1.0, "z": 0.5 }, "rotation": { "pan": 90 } });
        let camera = json!({ "translation": { "y": 2.0 }, "rotation": { "tilt": 30, "roll": 5 } });
        assert_eq!(
            compose(&[crane, camera]),
            Some(([-1.0, 0.0, 0.5], [90.0, 30.0, 5.0]))
        );
    }

    #[test]
    fn what_the_schema_forbids_is_read_but_not_written() {
        let read = values(
            &json!({ "lens": { "fStop": 0, "tStop": 2.8, "encoders": 7 }, "tracker": { "slate": "" }, "transforms": [] }),
        );
        assert_eq!(read.len(), 3);
        let written = to_opentrackio(
            |wanted| {
                read.iter()
                    .find(|(name, _)| *name == wanted)
                    .map(|(_, value)| value)
            },
            false,
        );
        assert_eq!(
            (&written["lens"], written.get("tracker")),
            (&json!({ "tStop": 2.8 }), None)
        );
    }
}
