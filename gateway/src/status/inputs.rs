//! One input's part of the status.

use std::time::Duration;

use mxf_klv::StreamingMode;
use serde::Serialize;
use utoipa::ToSchema;

use super::monitor::Seen;
use super::{Alarm, Level};
use crate::export::{Row, Rows};
use crate::metrics::Metrics;
use crate::run::{Listing, Member};
use crate::tracker;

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
    /// Where it listens.
    url: String,
    is_tracker: bool,
    signal: Signal,
    /// Whether a file is open for it.
    pub is_recording: bool,
    has_picture: bool,
    /// Whether `/live/NAME/` has something to play.
    is_playable: bool,
    timecode: Option<String>,
    /// Frame labels in a second.
    timecode_base: Option<u16>,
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
}

fn signal(seen: &Seen) -> Signal {
    let is_recent =
        |time: Option<std::time::Instant>| time.is_some_and(|time| time.elapsed() < STOPPED_AFTER);
    let mode = seen.units.back().and_then(|unit| unit.header.flags()?.mode);
    match seen.last_unit {
        _ if seen.has_ended => Signal::Ended,
        last if is_recent(last) => Signal::Live,
        _ if is_recent(seen.last_bytes) => Signal::Searching,
        None => Signal::Waiting,
        Some(_) if seen.has_signed_off && mode == Some(StreamingMode::Intermittent) => {
            Signal::Standby
        }
        Some(_) => Signal::Lost,
    }
}

fn values(seen: &Seen) -> Row {
    let mut row = seen
        .units
        .back()
        .map(|unit| Rows::default().frame(0, unit))
        .unwrap_or_default();
    row.extend(
        seen.sample
            .iter()
            .flat_map(tracker::values)
            .map(|(name, value)| (name.to_owned(), value)),
    );
    row.retain(|name, value| {
        !["frame", "timecode"].contains(&name.as_str())
            && value
                .as_str()
                .is_none_or(|text| text.len() <= LONGEST_VALUE)
    });
    row
}

impl InputStatus {
    pub(super) fn of(
        member: &Member,
        listing: &Listing,
        metrics: &Metrics,
        alarms: &mut Vec<Alarm>,
    ) -> InputStatus {
        let (seen, name) = (member.monitor.look(), member.settings.name.as_str());
        let (signal, unit) = (signal(&seen), seen.units.back());
        let (flags, is_live) = (
            unit.and_then(|unit| unit.header.flags())
                .unwrap_or_default(),
            signal == Signal::Live,
        );
        let silence = seen.last_unit.map_or(0, |last| last.elapsed().as_secs());
        let title = listing.config.title_of(name);
        alarms.extend(match signal {
            Signal::Lost => Some(Alarm {
                level: if seen.has_signed_off { Level::Warning } else { Level::Critical },
                text: format!("{title} has sent nothing for {silence} s"),
                advice: "Check that it is powered and streaming, and then its cable or radio link.",
            }),
            Signal::Searching => Some(Alarm {
                level: Level::Warning,
                text: format!("{title} brings data, but no frames yet"),
                advice: "If this lasts over a minute, check that the sender's protocol is the one in this input's address.",
            }),
            _ => None,
        });
        let is_active = |number: usize| {
            metrics
                .record_active
                .with_label_values(&[name, &number.to_string()])
                .get()
                > 0
        };
        InputStatus {
            name: name.into(),
            label: listing.config.label_of(name).map(String::from),
            group: member.settings.group.clone(),
            url: member.location.clone(),
            is_tracker: member.endpoint.is_tracker(),
            signal,
            is_recording: listing.disks.iter().any(|disk| is_active(disk.number)),
            has_picture: unit.is_some_and(|unit| unit.header.format().picture().is_some()),
            is_playable: member
                .channel
                .as_ref()
                .is_some_and(|channel| channel.is_playable()),
            timecode: unit.map(|unit| unit.timecode.to_string()),
            timecode_base: unit.map(|unit| unit.timecode.base()),
            format: unit.map(|unit| unit.header.format().to_string()),
            clip_name: unit.and_then(|unit| unit.header.clip_name()),
            is_primary: flags.primary,
            is_of_interest: flags.interest,
            mode: flags
                .mode
                .map(|mode| ["continuous", "segmented", "intermittent"][mode as usize]),
            bytes: seen.bytes,
            bits_a_second: if is_live {
                (8.0 * seen.bytes_a_second) as u64
            } else {
                0
            },
            losses: metrics
                .input_faults
                .with_label_values(&[name, "loss"])
                .get(),
            levels: if is_live { seen.levels() } else { Vec::new() },
            values: values(&seen),
        }
    }
}
