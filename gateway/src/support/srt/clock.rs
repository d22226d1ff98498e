//! Follows a sender's clock, to tell when its packets are due (draft-sharabayko-srt, 4.5 and 4.7).

use std::time::{Duration, Instant};

/// The quickest packet in this time shows the drift. The others have waited somewhere.
const WINDOW: Duration = Duration::from_secs(1);
/// The most that one window corrects, in microseconds: ten times a poor crystal's drift.
const LARGEST_CORRECTION: i64 = 1000;
/// An error of more microseconds than this is no drift but a jump, and is followed at once.
const JUMP: i64 = 1_000_000;

pub(super) struct SenderClock {
    origin: Instant,
    /// The time stamp of a packet that would have come at `origin` without delay.
    stamp_at_origin: u32,
    /// When the window opened, and the least lateness in it.
    window: Option<(Instant, i64)>,
}

impl SenderClock {
    pub(super) fn new(timestamp: u32, now: Instant) -> SenderClock {
        SenderClock {
            origin: now,
            stamp_at_origin: timestamp,
            window: None,
        }
    }

    /// In microseconds. Stamps wrap every 71 minutes, so the nearest reading is taken.
    fn lateness(&self, timestamp: u32, now: Instant) -> i64 {
        let elapsed = now.saturating_duration_since(self.origin).as_micros() as u32;
        let expected = self.stamp_at_origin.wrapping_add(elapsed);
        i64::from(expected.wrapping_sub(timestamp) as i32)
    }

    /// Notes a packet that was stamped as it was sent.
    pub(super) fn observe(&mut self, timestamp: u32, now: Instant) {
        let lateness = self.lateness(timestamp, now);
        let (opened, least) = self.window.get_or_insert((now, lateness));
        *least = lateness.min(*least);
        if now < *opened + WINDOW {
            return;
        }
        let correction = if least.abs() > JUMP {
            *least
        } else {
            (*least).clamp(-LARGEST_CORRECTION, LARGEST_CORRECTION)
        };
        self.stamp_at_origin = self.stamp_at_origin.wrapping_sub(correction as u32);
        self.window = None;
    }

    /// When to deliver a packet that has just come. No stamp can hold the stream up for long.
    pub(super) fn due(&self, timestamp: u32, latency: Duration, now: Instant) -> Instant {
        let lateness = self.lateness(timestamp, now).max(-JUMP);
        let wait = latency.as_micros() as i64 - lateness;
        now + Duration::from_micros(wait.max(0) as u64)
    }
}
