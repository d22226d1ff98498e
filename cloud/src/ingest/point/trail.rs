//! Measures how far a sender's media time trails the receiver's clock.

use std::time::{Duration, SystemTime};

const INTERVAL: Duration = Duration::from_secs(60);

/// Keeps the least trail, in milliseconds, of the current interval and of the one before it.
pub(super) struct TrailMeter {
    previous_least: i64,
    current_least: i64,
    interval_start: SystemTime,
}

impl TrailMeter {
    pub(super) fn new() -> TrailMeter {
        TrailMeter {
            previous_least: i64::MAX,
            current_least: i64::MAX,
            interval_start: SystemTime::UNIX_EPOCH,
        }
    }

    /// Notes a segment that has arrived, and returns the least trail of the last two intervals.
    pub(super) fn measure(&mut self, segment_end: Duration, now: SystemTime) -> i64 {
        let clock = now
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or_default();
        let trail = clock.as_millis() as i64 - segment_end.as_millis() as i64;
        if self.interval_start + INTERVAL < now {
            self.previous_least = self.current_least;
            self.current_least = trail;
            self.interval_start = now;
        }
        self.current_least = self.current_least.min(trail);
        self.previous_least.min(self.current_least)
    }
}
