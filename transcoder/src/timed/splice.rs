//! SCTE-35 splices (DASH-IF ingest, 6.7).

use std::time::Duration;

use broadcast_common::Serialize as _;
use scte35_splice::SpliceInfoSection;
use scte35_splice::commands::{AnyCommand, SpliceInsert};
use scte35_splice::time::{BreakDuration, SpliceTime};
use serde::{Deserialize, Serialize};

use crate::boxes::TimedEvent;

pub(crate) const SPLICE_SCHEME: &str = "urn:scte:scte35:2013:bin";

/// A break in the programme.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Splice {
    /// Its event's id.
    pub id: u32,
    /// In media time.
    pub start: Duration,
    /// Zero if that is not known.
    pub duration: Duration,
    /// The `splice_info_section`.
    pub section: Vec<u8>,
}

impl Splice {
    /// A `splice_insert` that leaves the network, and returns by itself.
    pub(crate) fn new(start: Duration, duration: Duration) -> Option<Splice> {
        // SCTE-35 counts a 90 kHz clock in 33 bits.
        let ticks = |time: Duration| ((time.as_nanos() * 9 + 50_000) / 100_000 % (1 << 33)) as u64;
        let id = start.as_secs() as u32;
        let insert = SpliceInsert {
            splice_event_id: id,
            out_of_network_indicator: true,
            splice_time: Some(SpliceTime::with_pts(ticks(start))),
            break_duration: Some(BreakDuration {
                auto_return: true,
                duration: ticks(duration),
            }),
            ..SpliceInsert::default()
        };
        let section = SpliceInfoSection::new_clear(AnyCommand::SpliceInsert(insert), &[])
            .try_to_bytes()
            .ok()?;
        Some(Splice {
            id,
            start,
            duration,
            section,
        })
    }

    pub(crate) fn end(&self) -> Duration {
        self.start + self.duration
    }

    pub(super) fn to_event(&self) -> TimedEvent {
        let Splice {
            id,
            start,
            duration,
            ..
        } = *self;
        TimedEvent {
            scheme: SPLICE_SCHEME,
            value: String::new(),
            id,
            start,
            duration,
            data: self.section.clone(),
        }
    }
}
