//! The whole status: inputs, groups, disks, destinations, and the alarms that follow from them.

use std::sync::Arc;

use mxf_cloud::{Destination, IngestReceiver};
use serde::Serialize;
use utoipa::ToSchema;

use super::inputs::InputStatus;
use crate::config::{Config, RecordSettings};
use crate::support::metrics::{InputMetrics, RecordMetrics};
use crate::support::{
    Alarm, Alarms, DiskMonitor, Level, Published, RunningInput, RunningParts, TakeEvents,
};

/// With less recording time left than these, there is a warning, and then a critical alarm.
const LOW_SECONDS: u64 = 30 * 60;
const CRITICAL_SECONDS: u64 = 5 * 60;
const LONG_BACKLOG_SECONDS: f64 = 15.0;

#[derive(Serialize, ToSchema)]
struct GroupStatus {
    name: String,
    /// The number of the take that is rolling.
    take: Option<u32>,
    /// Whether the operator's switch is on; null if `record.when` leaves it nothing to do.
    is_rolling: Option<bool>,
}

#[derive(Serialize, ToSchema)]
struct DiskStatus {
    folder: String,
    free_bytes: u64,
    /// If every input that is live were recorded; null while none is.
    seconds_left: Option<u64>,
}

#[derive(Serialize, ToSchema)]
struct DestinationStatus {
    name: String,
    /// The scheme, host and port of its URL.
    host: String,
    /// Why requests are failing, while they are.
    trouble: Option<String>,
    /// What it does not have yet, and how long the oldest of that has waited.
    backlog_bytes: u64,
    backlog_seconds: f64,
}

#[derive(Serialize, ToSchema)]
pub(crate) struct Status {
    version: &'static str,
    /// Whether this caller may do more than look.
    is_operator: bool,
    /// The most severe first.
    alarms: Vec<Alarm>,
    groups: Vec<GroupStatus>,
    inputs: Vec<InputStatus>,
    disks: Vec<DiskStatus>,
    destinations: Vec<DestinationStatus>,
    /// The publishing points that have been sent something.
    received: Vec<String>,
    /// Changes whenever the list of takes may have.
    takes_version: u64,
}

pub(crate) struct StatusReader {
    pub parts: Published<RunningParts>,
    pub config: Published<Config>,
    pub alarms: Arc<Alarms>,
    pub events: Arc<TakeEvents>,
    pub input_metrics: InputMetrics,
    pub record_metrics: RecordMetrics,
    pub ingest: Option<Arc<IngestReceiver>>,
}

impl StatusReader {
    pub(crate) fn read(&self, is_operator: bool) -> Status {
        let parts = self.parts.current();
        let config = self.config.current();
        let inputs: Vec<_> = parts
            .inputs
            .iter()
            .map(|input| self.input_status(input, &parts, &config))
            .collect();
        let mut bytes_a_second: u64 = inputs.iter().map(|input| input.bits_a_second / 8).sum();
        if config.record.merge && inputs.len() > 1 {
            bytes_a_second *= 2;
        }
        let disks: Vec<_> = parts
            .disks
            .iter()
            .map(|disk| DiskStatus::of(disk, &config.record, bytes_a_second))
            .collect();
        let destinations: Vec<_> = parts
            .destinations
            .iter()
            .map(|destination| DestinationStatus::of(destination))
            .collect();

        let mut alarms = self.alarms.standing();
        alarms.extend(inputs.iter().filter_map(|input| input.alarm(&self.alarms)));
        alarms.extend(disks.iter().filter_map(DiskStatus::alarm));
        alarms.extend(destinations.iter().filter_map(DestinationStatus::alarm));
        alarms.sort_by_key(|alarm| alarm.level);

        let groups = parts.groups.iter().map(|(name, group)| GroupStatus {
            name: name.clone(),
            take: group.take(),
            is_rolling: group.switch(),
        });
        Status {
            version: env!("CARGO_PKG_VERSION"),
            is_operator,
            alarms,
            groups: groups.collect(),
            inputs,
            disks,
            destinations,
            received: self
                .ingest
                .as_ref()
                .map(|ingest| ingest.names())
                .unwrap_or_default(),
            takes_version: self.events.list_version(),
        }
    }

    fn input_status(
        &self,
        input: &RunningInput,
        parts: &RunningParts,
        config: &Config,
    ) -> InputStatus {
        let name = input.name.as_str();
        let is_recording = parts.disks.iter().any(|disk| {
            let active = self
                .record_metrics
                .active
                .with_label_values(&[name, &disk.number.to_string()]);
            active.get() > 0
        });
        let losses = self
            .input_metrics
            .faults
            .with_label_values(&[name, "loss"])
            .get();
        InputStatus::of(input, config, is_recording, losses)
    }
}

impl DiskStatus {
    fn of(disk: &Arc<DiskMonitor>, record: &RecordSettings, bytes_a_second: u64) -> DiskStatus {
        disk.refresh();
        let free_bytes = disk.free_bytes();
        let usable_bytes = free_bytes.saturating_sub(u64::from(record.reserve_mib) << 20);
        DiskStatus {
            folder: disk.volume.folder().display().to_string(),
            free_bytes,
            seconds_left: usable_bytes.checked_div(bytes_a_second),
        }
    }

    fn alarm(&self) -> Option<Alarm> {
        let seconds = self.seconds_left?;
        let level = match seconds {
            ..CRITICAL_SECONDS => Level::Critical,
            CRITICAL_SECONDS..LOW_SECONDS => Level::Warning,
            _ => return None,
        };
        Some(Alarm {
            level,
            text: format!("{} has room for {} more minutes", self.folder, seconds / 60),
            advice: "Move finished takes to another drive, or change the drive between takes.",
        })
    }
}

impl DestinationStatus {
    fn of(destination: &Destination) -> DestinationStatus {
        let status = destination.status();
        DestinationStatus {
            name: status.name,
            host: status.host,
            trouble: status.trouble,
            backlog_bytes: status.backlog_bytes,
            backlog_seconds: status.backlog_seconds,
        }
    }

    fn alarm(&self) -> Option<Alarm> {
        let name = &self.name;
        match &self.trouble {
            Some(trouble) => Some(Alarm {
                level: Level::Warning,
                text: format!("destination {name} is not taking uploads: {trouble}"),
                advice: "Check the uplink, and the destination's address and password. \
                         Recording is not affected.",
            }),
            None if self.backlog_seconds > LONG_BACKLOG_SECONDS => Some(Alarm {
                level: Level::Notice,
                text: format!("destination {name} is catching up"),
                advice: "If its backlog grows, send it fewer tracks or a lower bitrate.",
            }),
            None => None,
        }
    }
}
