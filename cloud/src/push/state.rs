//! What the tasks of one uplink share under a lock.

use std::collections::BTreeMap;
use std::sync::Arc;

use mxf_transcoder::{Period, Segment};

use super::backlog::PushBacklog;

pub(super) struct UplinkState {
    pub backlog: PushBacklog,
    pub latest_period: Option<Arc<Period>>,
    /// Whether the receiver has been sent an MPD for `latest_period`.
    pub is_period_described: bool,
    /// Segments that have been delivered but are in no manifest yet, without their bytes.
    pub delivered: Vec<Segment>,
    /// Why requests are failing, by the name of the task that makes them.
    pub troubles: BTreeMap<String, String>,
    /// How often a task's requests have begun to work again.
    pub recoveries: u64,
    /// How many track uploaders are running.
    pub running_uploaders: usize,
    /// Whether the input has ended, so that no more segments will be added.
    pub is_closed: bool,
}

impl UplinkState {
    pub(super) fn new(backlog: PushBacklog) -> UplinkState {
        UplinkState {
            backlog,
            latest_period: None,
            is_period_described: false,
            delivered: Vec::new(),
            troubles: BTreeMap::new(),
            recoveries: 0,
            running_uploaders: 0,
            is_closed: false,
        }
    }

    pub(super) fn start_period(&mut self, period: &Arc<Period>) {
        self.latest_period = Some(period.clone());
        self.is_period_described = false;
    }

    /// Notes whether the receiver has an MPD for the latest period, if there is one yet.
    pub(super) fn set_period_described(&mut self, is_described: bool) {
        if self.latest_period.is_some() {
            self.is_period_described = is_described;
        }
    }

    pub(super) fn is_failing(&self) -> bool {
        !self.troubles.is_empty()
    }

    /// Whether the input has ended and no track is still being uploaded.
    pub(super) fn is_finished(&self) -> bool {
        self.is_closed && self.running_uploaders == 0
    }
}
