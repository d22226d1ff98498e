//! Units to rows of named values.

use std::collections::HashMap;
use std::time::SystemTime;

use mxf_klv::{TrackerProtocol, TrackerSample, Unit};
use serde_json::{Map, Value};

use crate::values::values;

/// Values by column name, in the order of the columns.
pub type Row = Map<String, Value>;

/// Names columns. The first track to have a value gives it the plain name, and a later one
/// `TRACK.name`.
#[derive(Default)]
pub struct RowBuilder {
    /// The track that has each plain column name.
    owners: HashMap<&'static str, String>,
    trackers: Vec<TrackerTrack>,
}

#[derive(Clone)]
struct TrackerTrack {
    name: String,
    samples_in_frame: usize,
    /// It stands until the next sample, even in later frames.
    latest: TrackerSample,
}

impl RowBuilder {
    /// The row for the unit at position `frame`.
    pub fn frame(&mut self, frame: u64, unit: &Unit) -> Row {
        let mut row = new_row(frame, unit);
        self.update_trackers(unit);
        for tracker in self.trackers.clone() {
            self.put(
                &mut row,
                &tracker.name,
                "samples",
                tracker.samples_in_frame.into(),
            );
            self.put_sample(&mut row, &tracker.name, &tracker.latest);
        }
        for reading in unit.readings() {
            self.put(
                &mut row,
                &reading.track,
                reading.name,
                to_json(reading.value),
            );
        }
        row
    }

    fn update_trackers(&mut self, unit: &Unit) {
        for tracker in &mut self.trackers {
            tracker.samples_in_frame = 0;
        }
        for (name, sample) in TrackerSample::all_in(unit) {
            match self.trackers.iter_mut().find(|known| known.name == name) {
                Some(tracker) => {
                    tracker.samples_in_frame += 1;
                    tracker.latest = sample;
                }
                None => self.trackers.push(TrackerTrack {
                    name,
                    samples_in_frame: 1,
                    latest: sample,
                }),
            }
        }
    }

    /// A row for each tracker sample in the unit, with its bytes as they came.
    pub(crate) fn samples(frame: u64, unit: &Unit) -> Vec<Row> {
        let mut rows = Vec::new();
        for (track, sample) in TrackerSample::all_in(unit) {
            let mut row = new_row(frame, unit);
            row.insert("track".into(), track.clone().into());
            RowBuilder::default().put_sample(&mut row, &track, &sample);
            row.insert("raw".into(), hex(&sample.bytes).into());
            rows.push(row);
        }
        rows
    }

    fn put_sample(&mut self, row: &mut Row, track: &str, sample: &TrackerSample) {
        let protocol = if sample.protocol == TrackerProtocol::FreeD {
            "freed"
        } else {
            "opentrackio"
        };
        self.put(row, track, "protocol", protocol.into());
        self.put(row, track, "arrival", utc(sample.arrival).into());
        for (name, value) in values(sample) {
            self.put(row, track, name, value);
        }
    }

    fn put(&mut self, row: &mut Row, track: &str, name: &'static str, value: Value) {
        let owner = self.owners.entry(name).or_insert_with(|| track.into());
        let column = if owner == track {
            name.to_owned()
        } else {
            format!("{track}.{name}")
        };
        match (row.get_mut(&column), value) {
            // MRX has several texts in a unit when their rate is higher.
            (Some(Value::String(earlier)), Value::String(text)) if name == "text" => {
                *earlier += &format!("\n{text}")
            }
            (_, value) => {
                row.insert(column, value);
            }
        }
    }
}

fn to_json(value: mxf_klv::Value) -> Value {
    match value {
        // Whole numbers are written without a decimal point.
        mxf_klv::Value::Number(number) if number.fract() == 0.0 && number.abs() < 1e15 => {
            (number as i64).into()
        }
        mxf_klv::Value::Number(number) => number.into(),
        mxf_klv::Value::Flag(flag) => flag.into(),
        mxf_klv::Value::Text(text) => text.into(),
    }
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn new_row(frame: u64, unit: &Unit) -> Row {
    Row::from_iter([
        ("frame".into(), frame.into()),
        ("timecode".into(), unit.timecode.to_string().into()),
    ])
}

fn utc(time: SystemTime) -> String {
    format!("{:.6}", jiff::Timestamp::try_from(time).unwrap_or_default())
}
