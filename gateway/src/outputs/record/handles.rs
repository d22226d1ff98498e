//! What recording reports to, and what starts and ends its threads.

use std::sync::Arc;

use crate::support::metrics::RecordMetrics;
use crate::support::{Alarms, Stop, TakeEvents, Threads};

pub(crate) struct RecordHandles {
    pub metrics: RecordMetrics,
    pub alarms: Arc<Alarms>,
    pub events: Arc<TakeEvents>,
    pub threads: Threads,
    pub stop: Stop,
}
