//! How things stand, for the operator's page and the API.

mod alarms;
mod disk;
mod inputs;
mod monitor;
mod news;

use std::sync::atomic::Ordering;

use serde::Serialize;
use utoipa::ToSchema;

use crate::push::DestinationStatus;
use crate::run::Gateway;
pub(crate) use alarms::{A_WHILE, Alarm, Alarms, Level};
pub(crate) use disk::Disk;
use inputs::InputStatus;
pub(crate) use monitor::Monitor;
pub(crate) use news::News;

/// With less recording time than these left, there is a warning, and then a critical alarm.
const LOW_SECONDS: (u64, u64) = (30 * 60, 5 * 60);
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

impl Status {
    pub(crate) fn of(gateway: &Gateway, received: Vec<String>, is_operator: bool) -> Status {
        let (listing, mut alarms) = (gateway.roster.now(), gateway.alarms.standing());
        let inputs: Vec<_> = listing
            .members
            .iter()
            .map(|own| InputStatus::of(own, &listing, &gateway.metrics, &mut alarms))
            .collect();
        let record = &listing.config.record;
        let bytes_a_second = inputs
            .iter()
            .map(|input| input.bits_a_second / 8)
            .sum::<u64>()
            * (1 + u64::from(record.merge && inputs.len() > 1));
        let disks = listing.disks.iter().map(|disk| {
            disk.refresh();
            let (folder, free_bytes) = (
                disk.volume.folder().display().to_string(),
                disk.free_bytes(),
            );
            let seconds_left = free_bytes
                .saturating_sub(u64::from(record.reserve_mib) << 20)
                .checked_div(bytes_a_second);
            alarms.extend(seconds_left.filter(|&left| left < LOW_SECONDS.0).map(|left| Alarm {
                level: if left < LOW_SECONDS.1 { Level::Critical } else { Level::Warning },
                text: format!("{folder} has room for {} more minutes", left / 60),
                advice: "Move finished takes to another drive, or change the drive between takes.",
            }));
            DiskStatus {
                folder,
                free_bytes,
                seconds_left,
            }
        });
        let (disks, destinations): (Vec<_>, Vec<_>) = (
            disks.collect(),
            listing
                .targets
                .iter()
                .map(|target| target.status())
                .collect(),
        );
        alarms.extend(destinations.iter().filter_map(
            |DestinationStatus { name, trouble, backlog_seconds, .. }| {
                let (level, text, advice) = match trouble {
                    Some(trouble) => (
                        Level::Warning,
                        format!("destination {name} is not taking uploads: {trouble}"),
                        "Check the uplink, and the destination's address and password. Recording is not affected.",
                    ),
                    None if *backlog_seconds > LONG_BACKLOG_SECONDS => (
                        Level::Notice,
                        format!("destination {name} is catching up"),
                        "If its backlog grows, send it fewer tracks or a lower bitrate.",
                    ),
                    None => return None,
                };
                Some(Alarm { level, text, advice })
            },
        ));
        alarms.sort_by_key(|alarm| alarm.level);
        let groups = listing.sets.iter().map(|(name, set)| GroupStatus {
            name: name.clone(),
            take: set.take(),
            is_rolling: set.switch(),
        });
        let takes_version = gateway.news.takes_version.load(Ordering::Relaxed);
        Status {
            version: env!("CARGO_PKG_VERSION"),
            is_operator,
            alarms,
            groups: groups.collect(),
            inputs,
            disks,
            destinations,
            received,
            takes_version,
        }
    }
}
