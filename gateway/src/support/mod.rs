//! What all parts share: queues, metrics, logs and system calls, and the interfaces and handles
//! through which the parts reach one another.

mod alarms;
mod consumer;
mod controls;
mod disk_monitor;
mod events;
mod input_monitor;
pub(crate) mod log;
pub(crate) mod metrics;
pub(crate) mod queue;
mod running;
mod segment_store;
pub(crate) mod srt;
mod stop;
pub(crate) mod sys;
mod threads;

pub(crate) use alarms::{Alarm, Alarms, Level};
pub(crate) use consumer::UnitConsumer;
pub(crate) use controls::{GroupControl, LiveControl, SpliceAnswer};
pub(crate) use disk_monitor::DiskMonitor;
pub(crate) use events::TakeEvents;
pub(crate) use input_monitor::{InputMonitor, InputSnapshot};
pub(crate) use running::{Published, RunningInput, RunningParts};
pub(crate) use segment_store::{Content, SegmentStore};
pub(crate) use stop::Stop;
pub(crate) use threads::Threads;
