//! One input's part of the status.

use std::time::{Duration, Instant};

use mxf_klv::StreamingMode;
use mxf_tracking::{Row, RowBuilder};
use serde::Serialize;
use utoipa::ToSchema;

use crate::config::{Config, is_network_url};
use crate::support::{Alarm, Alarms, InputSnapshot, Level, RunningInput};

const STOPPED_AFTER: Duration = Duration::from_secs(2);
const LONGEST_VALUE: usize = 200;

#[derive(Clone, Copy, PartialEq, Serialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub(super) enum Signal {
    /// Nothing has come yet.
    Waiting,
    /// Bytes come, but no frames.
    Searching,
    Live,
    /// A sender that sends only its takes is between two.
    Standby,
    Lost,
    /// A file has been read.
    Ended,
}

#[derive(Serialize, ToSchema)]
pub(super) struct InputStatus {
    name: String,
    /// What the operator calls it; null if it goes by its name.
    label: Option<String>,
    group: String,
    /// Where it listens or what it calls, without any secret.
    url: String,
    /// Whether it waits for a sender. If not, it calls one, runs a command or reads a file.
    is_listening: bool,
    is_tracker: bool,
    signal: Signal,
    /// Whether a file is open for it.
    is_recording: bool,
    has_picture: bool,
    /// Whether `/live/NAME/` has something to play.
    is_playable: bool,
    timecode: Option<String>,
    /// Frame labels in a second.
    timecode_base: Option<u16>,
    /// For a source that is not MXF: `stream`, `SEI`, `GOP header`, `RP 188`, `container`, `LTC` or
    /// `clock`.
    timecode_source: Option<String>,
    format: Option<String>,
    clip_name: Option<String>,
    /// The stream's own flags, where it has them.
    is_primary: Option<bool>,
    is_of_interest: Option<bool>,
    mode: Option<&'static str>,
    /// Bytes so far.
    bytes: u64,
    pub bits_a_second: u64,
    /// Places so far where something was missing.
    losses: u64,
    /// Each sound channel's peak, in dBFS.
    levels: Vec<f64>,
    /// Lens, camera and tracking values, named as `mxfgw export` names them.
    #[schema(value_type = Object)]
    values: Row,
    #[serde(skip)]
    silent_seconds: u64,
    #[serde(skip)]
    has_signed_off: bool,
}

fn signal(snapshot: &InputSnapshot) -> Signal {
    let is_recent = |time: Option<Instant>| time.is_some_and(|time| time.elapsed() < STOPPED_AFTER);
    let mode = snapshot
        .units
        .back()
        .and_then(|unit| unit.header.flags()?.mode);
    match snapshot.last_unit {
        _ if snapshot.has_ended => Signal::Ended,
        last if is_recent(last) => Signal::Live,
        _ if is_recent(snapshot.last_bytes) => Signal::Searching,
        None => Signal::Waiting,
        Some(_) if snapshot.has_signed_off && mode == Some(StreamingMode::Intermittent) => {
            Signal::Standby
        }
        Some(_) => Signal::Lost,
    }
}

fn is_listening(input: &RunningInput, config: &Config) -> bool {
    let settings = config.inputs.iter().find(|own| own.name == input.name);
    match settings {
        Some(settings) if is_network_url(&settings.url) => settings
            .endpoint()
            .is_ok_and(|endpoint| !endpoint.ports().is_empty()),
        Some(settings) if !settings.command.is_empty() => false,
        // An SDP file names addresses to listen on. It is not read again for each status.
        _ => is_network_url(&input.location),
    }
}

fn values(snapshot: &InputSnapshot) -> Row {
    let mut row = snapshot
        .units
        .back()
        .map(|unit| RowBuilder::default().frame(0, unit))
        .unwrap_or_default();
    if let Some(sample) = &snapshot.sample {
        for (name, value) in mxf_tracking::values(sample) {
            row.insert(name.to_owned(), value);
        }
    }
    row.retain(|name, value| {
        !["frame", "timecode"].contains(&name.as_str())
            && value
                .as_str()
                .is_none_or(|text| text.len() <= LONGEST_VALUE)
    });
    row
}

impl InputStatus {
    pub(super) fn alarm(&self, alarms: &Alarms) -> Option<Alarm> {
        match self.signal {
            Signal::Lost => Some(Alarm {
                level: if self.has_signed_off {
                    Level::Warning
                } else {
                    Level::Critical
                },
                text: format!(
                    "{} has sent nothing for {} s",
                    alarms.title_of(&self.name),
                    self.silent_seconds
                ),
                advice: "Check that it is powered and streaming, and then its cable or radio link.",
            }),
            Signal::Searching => Some(Alarm {
                level: Level::Warning,
                text: format!(
                    "{} brings data, but no frames yet",
                    alarms.title_of(&self.name)
                ),
                advice: "If this lasts over a minute, check that the sender's protocol \
                         is the one in this input's address.",
            }),
            _ => None,
        }
    }

    pub(super) fn of(
        input: &RunningInput,
        config: &Config,
        is_recording: bool,
        losses: u64,
    ) -> InputStatus {
        let snapshot = input.monitor.snapshot();
        let signal = signal(&snapshot);
        let is_live = signal == Signal::Live;
        let unit = snapshot.units.back();
        let flags = unit
            .and_then(|unit| unit.header.flags())
            .unwrap_or_default();
        InputStatus {
            name: input.name.clone(),
            label: config.label_of(&input.name).map(String::from),
            group: input.group.clone(),
            url: input.location.clone(),
            is_listening: is_listening(input, config),
            is_tracker: input.is_tracker,
            signal,
            is_recording,
            silent_seconds: snapshot
                .last_unit
                .map_or(0, |last| last.elapsed().as_secs()),
            has_signed_off: snapshot.has_signed_off,
            has_picture: unit.is_some_and(|unit| unit.header.format().picture().is_some()),
            is_playable: input
                .segments
                .as_ref()
                .is_some_and(|segments| segments.is_playable()),
            timecode: unit.map(|unit| unit.timecode.to_string()),
            timecode_base: unit.map(|unit| unit.timecode.base()),
            timecode_source: unit
                .and_then(|unit| unit.conversion)
                .map(|conversion| conversion.timecode_source.to_string()),
            format: unit.map(|unit| unit.header.format().to_string()),
            clip_name: unit.and_then(|unit| unit.header.clip_name()),
            is_primary: flags.primary,
            is_of_interest: flags.interest,
            mode: flags
                .mode
                .map(|mode| ["continuous", "segmented", "intermittent"][mode as usize]),
            bytes: snapshot.bytes,
            bits_a_second: if is_live {
                (8.0 * snapshot.bytes_a_second) as u64
            } else {
                0
            },
            losses,
            levels: if is_live {
                snapshot.levels()
            } else {
                Vec::new()
            },
            values: values(&snapshot),
        }
    }
}
