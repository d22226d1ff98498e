//! A record folder's free space, read so that a stalled drive holds up nobody who asks.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use mxf_recorder::Volume;
use prometheus::IntGauge;

pub(crate) struct DiskMonitor {
    /// Its place in the config, from 1. Metrics go by this.
    pub number: usize,
    pub volume: Arc<Volume>,
    free_bytes: IntGauge,
    is_reading: AtomicBool,
}

impl DiskMonitor {
    pub(crate) fn new(number: usize, volume: Arc<Volume>, free_bytes: IntGauge) -> DiskMonitor {
        let disk = DiskMonitor {
            number,
            volume,
            free_bytes,
            is_reading: false.into(),
        };
        disk.read();
        disk
    }

    fn read(&self) {
        self.free_bytes
            .set(self.volume.free_bytes().unwrap_or(0) as i64);
        self.is_reading.store(false, Ordering::Release);
    }

    /// Starts a reading, unless the last has yet to end.
    pub(crate) fn refresh(self: &Arc<Self>) -> Option<tokio::task::JoinHandle<()>> {
        let was_reading = self.is_reading.swap(true, Ordering::Acquire);
        if was_reading {
            return None;
        }
        let disk = self.clone();
        Some(tokio::task::spawn_blocking(move || disk.read()))
    }

    /// As last read.
    pub(crate) fn free_bytes(&self) -> u64 {
        self.free_bytes.get() as u64
    }
}
