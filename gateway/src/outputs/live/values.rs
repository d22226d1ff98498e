//! Turns what a group's data tracks hold into cues.

use std::collections::HashMap;

use mxf_klv::{Codec, Unit};
use mxf_tracking::{Row, RowBuilder};
use mxf_transcoder::{Cue, Topic};
use serde_json::Value;

/// Columns that differ in every frame, and say nothing of the lens or the camera.
const BOOKKEEPING: [&str; 4] = ["frame", "timecode", "arrival", "samples"];

/// By input: its columns, and its last values.
#[derive(Default)]
pub(super) struct ValueCues(HashMap<String, (RowBuilder, Row)>);

impl ValueCues {
    /// Values are cued when they change, and once a second for a viewer who has just come.
    pub(super) fn cues(&mut self, input: &str, unit: &Unit) -> Vec<Cue> {
        let cue = |topic, text| Cue {
            at: Some((unit.timecode, unit.arrival)),
            topic,
            source: input.into(),
            text,
        };
        let (rows, last) = self.0.entry(input.into()).or_default();
        let mut row = rows.frame(0, unit);
        row.retain(|name, _| !BOOKKEEPING.contains(&name.as_str()));
        let has_documents = unit
            .header
            .format()
            .tracks
            .iter()
            .any(|track| track.codec == Codec::Isxd);
        let mut cues = Vec::new();
        if has_documents && let Some(Value::String(xml)) = row.shift_remove("text") {
            cues.push(cue(Topic::Document, xml));
        }
        let [.., frame_in_second] = unit.timecode.label();
        if !row.is_empty() && (row != *last || frame_in_second == 0) {
            cues.push(cue(Topic::Values, Value::from(row.clone()).to_string()));
            *last = row;
        }
        cues
    }
}
