//! Spreads datagrams over the time that they stand for.

use std::ops::Range;
use std::time::Instant;

/// Datagrams sent back to back. Switches and default socket buffers take this many.
pub(super) const BURST: usize = 32;

pub(super) fn sleep_until(due: Instant) {
    std::thread::sleep(due.saturating_duration_since(Instant::now()));
}

/// Sleeps until the burst with this number is due, when `datagrams` are to fill `window`.
pub(super) fn wait_for_burst(number: usize, datagrams: usize, window: Option<&Range<Instant>>) {
    if let Some(window) = window {
        let progress = (number * BURST) as f64 / datagrams as f64;
        sleep_until(window.start + (window.end - window.start).mul_f64(progress));
    }
}
