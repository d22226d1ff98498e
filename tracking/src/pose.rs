//! Converts between OpenTrackIO documents and plain named values. Real trackers break the schema,
//! so reading is lenient. Writing passes on only what the schema allows.

use serde_json::{Value, json};

type Matrix = [[f64; 3]; 3];

const TRANSLATION: [(&str, &str); 3] = [("x_m", "x"), ("y_m", "y"), ("z_m", "z")];
const ROTATION: [(&str, &str); 3] = [
    ("pan_deg", "pan"),
    ("tilt_deg", "tilt"),
    ("roll_deg", "roll"),
];
const MAX_TEXT_CHARS: usize = 1023;

#[derive(Clone, Copy)]
enum Constraint {
    Number,
    Positive,
    Fraction,
    Count,
    Flag,
    Text,
}

/// A column, its place in a document, and what the schema allows there.
struct Field {
    column: &'static str,
    path: &'static [&'static str],
    constraint: Constraint,
}

const fn field(
    column: &'static str,
    path: &'static [&'static str],
    constraint: Constraint,
) -> Field {
    Field {
        column,
        path,
        constraint,
    }
}

const FIELDS: [Field; 20] = [
    field(
        "focus_distance_m",
        &["lens", "focusDistance"],
        Constraint::Positive,
    ),
    field(
        "pinhole_focal_length_mm",
        &["lens", "pinholeFocalLength"],
        Constraint::Positive,
    ),
    field("f_number", &["lens", "fStop"], Constraint::Positive),
    field("t_number", &["lens", "tStop"], Constraint::Positive),
    field(
        "entrance_pupil_offset_m",
        &["lens", "entrancePupilOffset"],
        Constraint::Number,
    ),
    field(
        "focus_encoder",
        &["lens", "encoders", "focus"],
        Constraint::Fraction,
    ),
    field(
        "iris_encoder",
        &["lens", "encoders", "iris"],
        Constraint::Fraction,
    ),
    field(
        "zoom_encoder",
        &["lens", "encoders", "zoom"],
        Constraint::Fraction,
    ),
    field(
        "focus_raw",
        &["lens", "rawEncoders", "focus"],
        Constraint::Count,
    ),
    field(
        "iris_raw",
        &["lens", "rawEncoders", "iris"],
        Constraint::Count,
    ),
    field(
        "zoom_raw",
        &["lens", "rawEncoders", "zoom"],
        Constraint::Count,
    ),
    field("source_number", &["sourceNumber"], Constraint::Count),
    field(
        "sequence_number",
        &["timing", "sequenceNumber"],
        Constraint::Count,
    ),
    field(
        "tracker_recording",
        &["tracker", "recording"],
        Constraint::Flag,
    ),
    field("tracker_slate", &["tracker", "slate"], Constraint::Text),
    field("tracker_status", &["tracker", "status"], Constraint::Text),
    field("tracker_notes", &["tracker", "notes"], Constraint::Text),
    field(
        "tracker_make",
        &["static", "tracker", "make"],
        Constraint::Text,
    ),
    field(
        "tracker_model",
        &["static", "tracker", "model"],
        Constraint::Text,
    ),
    field(
        "tracker_serial_number",
        &["static", "tracker", "serialNumber"],
        Constraint::Text,
    ),
];

impl Constraint {
    fn allows(self, value: &Value) -> bool {
        match self {
            Constraint::Number => value.is_number(),
            Constraint::Positive => value.as_f64().is_some_and(|number| number > 0.0),
            Constraint::Fraction => value
                .as_f64()
                .is_some_and(|number| (0.0..=1.0).contains(&number)),
            Constraint::Count => value.as_u64().is_some_and(|count| count <= u32::MAX.into()),
            Constraint::Flag => value.is_boolean(),
            Constraint::Text => value
                .as_str()
                .is_some_and(|text| (1..=MAX_TEXT_CHARS).contains(&text.chars().count())),
        }
    }
}

pub(crate) fn values(document: &Value) -> Vec<(&'static str, Value)> {
    let mut values = Vec::new();
    let transforms = document["transforms"].as_array();
    if let Some(pose) = transforms.and_then(|chain| compose(chain)) {
        let position = TRANSLATION.into_iter().zip(pose.position);
        let angles = ROTATION.into_iter().zip(pose.angles);
        for ((column, _), value) in position.chain(angles) {
            values.push((column, value.into()));
        }
    }
    for field in &FIELDS {
        let found = field
            .path
            .iter()
            .try_fold(document, |parent, key| parent.get(key));
        if let Some(value @ (Value::Number(_) | Value::String(_) | Value::Bool(_))) = found {
            values.push((field.column, value.clone()));
        }
    }
    values
}

#[derive(Debug, PartialEq)]
struct Pose {
    /// X, Y and Z, in metres.
    position: [f64; 3],
    /// Pan, tilt and roll, in degrees.
    angles: [f64; 3],
}

impl Pose {
    fn from_transform(transform: &Value) -> Pose {
        let read = |part: &Value, keys: [(&str, &str); 3]| {
            keys.map(|(_, key)| part[key].as_f64().unwrap_or(0.0))
        };
        Pose {
            position: read(&transform["translation"], TRANSLATION),
            angles: read(&transform["rotation"], ROTATION),
        }
    }

    /// Places `child`, which is relative to this pose, in the space that this pose is in.
    fn place(self, child: Pose) -> Pose {
        let outer = rotation_matrix(self.angles);
        let rotation = multiply(outer, rotation_matrix(child.angles));
        let pan = (-rotation[0][1]).atan2(rotation[1][1]);
        let tilt = rotation[2][1].clamp(-1.0, 1.0).asin();
        let roll = (-rotation[2][0]).atan2(rotation[2][2]);
        let position = [0, 1, 2].map(|axis| self.position[axis] + dot(outer[axis], child.position));
        Pose {
            position: position.map(round_off),
            angles: [pan, tilt, roll].map(f64::to_degrees).map(round_off),
        }
    }
}

/// The camera's pose on the stage. Each transform is relative to the one before.
fn compose(chain: &[Value]) -> Option<Pose> {
    chain.iter().map(Pose::from_transform).reduce(Pose::place)
}

/// Rounds to nine places. Adding zero turns -0 into 0.
fn round_off(value: f64) -> f64 {
    (value * 1e9).round() / 1e9 + 0.0
}

fn dot(row: [f64; 3], column: [f64; 3]) -> f64 {
    (0..3).map(|index| row[index] * column[index]).sum()
}

fn multiply(left: Matrix, right: Matrix) -> Matrix {
    let columns = [0, 1, 2].map(|index| right.map(|row| row[index]));
    left.map(|row| columns.map(|column| dot(row, column)))
}

/// Intrinsic rotation about Z, then X, then Y.
fn rotation_matrix(angles: [f64; 3]) -> Matrix {
    let [(sp, cp), (st, ct), (sr, cr)] = angles.map(|angle| angle.to_radians().sin_cos());
    [
        [cp * cr - sp * st * sr, -sp * ct, cp * sr + sp * st * cr],
        [sp * cr + cp * st * sr, cp * ct, sp * sr - cp * st * cr],
        [-ct * sr, st, ct * cr],
    ]
}

/// A document of the values that `get` has. FreeD pans to the right, and OpenTrackIO, being
/// right-handed, to the left.
pub(crate) fn to_opentrackio<'a>(get: impl Fn(&str) -> Option<&'a Value>, is_freed: bool) -> Value {
    let mut document = json!({ "protocol": { "name": "OpenTrackIO", "version": [1, 0, 1] } });
    for field in &FIELDS {
        if let Some(value) = get(field.column)
            && field.constraint.allows(value)
        {
            let mut slot = &mut document;
            for key in field.path {
                slot = &mut slot[key];
            }
            *slot = value.clone();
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
            Some(Pose {
                position: [-1.0, 0.0, 0.5],
                angles: [90.0, 30.0, 5.0]
            })
        );
    }

    #[test]
    fn what_the_schema_forbids_is_read_but_not_written() {
        let read = values(&json!({
            "lens": { "fStop": 0, "tStop": 2.8, "encoders": 7 },
            "tracker": { "slate": "" },
            "transforms": [],
        }));
        assert_eq!(read.len(), 3);
        let written = to_opentrackio(
            |wanted| {
                read.iter()
                    .find(|(name, _)| *name == wanted)
                    .map(|(_, value)| value)
            },
            false,
        );
        assert_eq!(written["lens"], json!({ "tStop": 2.8 }));
        assert_eq!(written.get("tracker"), None);
    }
}
