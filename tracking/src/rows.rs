//! Units to rows of named values.

use std::collections::HashMap;
use std::time::SystemTime;

use mxf_klv::{Reading, Unit};
use mxf_klv::{TrackerProtocol, TrackerSample};
use serde_json::{Map, Value};

use crate::values::values;

/// Values by column name, in the order of the columns.
pub type Row = Map<String, Value>;

/// Names columns. The first track to have a value gives it the plain name, and a later one `TRACK.name`.
#[derive(Default)]
pub struct RowBuilder {
    owners: HashMap<&'static str, String>,
    /// Each tracker's track, its samples in this frame, and its latest one, which stands until the next.
    trackers: Vec<(String, usize, TrackerSample)>,
}

impl RowBuilder {
    /// The row for the unit at position `frame`.
    pub fn frame(&mut self, frame: u64, unit: &Unit) -> Row {
        let mut row = start(frame, unit);
        self.trackers
            .iter_mut()
            .for_each(|(_, count, _)| *count = 0);
        for (track, sample) in TrackerSample::all_in(unit) {
            match self.trackers.iter_mut().find(|(known, ..)| *known == track) {
                Some((_, count, latest)) => (*count, *latest) = (*count + 1, sample),
                None => self.trackers.push((track, 1, sample)),
            }
        }
        for (track, count, latest) in self.trackers.clone() {
            self.put(&mut row, &track, "samples", count.into());
            self.put_sample(&mut row, &track, &latest);
        }
        for Reading {
            track, name, value, ..
        } in unit.readings()
        {
            let value = match value {
                // Whole numbers go without a point.
                mxf_klv::Value::Number(number) if number.fract() == 0.0 && number.abs() < 1e15 => {
                    (number as i64).into()
                }
                mxf_klv::Value::Number(number) => number.into(),
                mxf_klv::Value::Flag(flag) => flag.into(),
                mxf_klv::Value::Text(text) => text.into(),
            };
            self.put(&mut row, &track, name, value);
        }
        row
    }

    /// A row for each tracker sample in the unit, with its bytes as they came.
    pub(crate) fn samples(frame: u64, unit: &Unit) -> Vec<Row> {
        let rows = TrackerSample::all_in(unit)
            .into_iter()
            .map(|(track, sample)| {
                let mut row = start(frame, unit);
                row.insert("track".into(), track.clone().into());
                RowBuilder::default().put_sample(&mut row, &track, &sample);
                row.insert(
                    "raw".into(),
                    sample
                        .bytes
                        .iter()
                        .map(|byte| format!("{byte:02x}"))
                        .collect::<String>()
                        .into(),
                );
                row
            });
        rows.collect()
    }

    fn put_sample(&mut self, row: &mut Row, track: &str, sample: &TrackerSample) {
        let protocol = if sample.protocol == TrackerProtocol::FreeD {
            "freed"
        } else {
            "opentrackio"
        };
        let about = [
            ("protocol", protocol.into()),
            ("arrival", utc(sample.arrival).into()),
        ];
        about
            .into_iter()
            .chain(values(sample))
            .for_each(|(name, value)| self.put(row, track, name, value));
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
            (_, value) => drop(row.insert(column, value)),
        }
    }
}

fn start(frame: u64, unit: &Unit) -> Row {
    Row::from_iter([
        ("frame".into(), frame.into()),
        ("timecode".into(), unit.timecode.to_string().into()),
    ])
}

fn utc(time: SystemTime) -> String {
    format!("{:.6}", jiff::Timestamp::try_from(time).unwrap_or_default())
}
