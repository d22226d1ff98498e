//! The bandwidth cap, which all of a destination's connections share.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// How much unused time may be made up for.
const BURST: Duration = Duration::from_millis(50);

pub(super) struct RateLimiter {
    /// Zero for no limit.
    kbps: u32,
    reserved_until: Mutex<Instant>,
}

impl RateLimiter {
    pub(super) fn new(kbps: u32) -> RateLimiter {
        RateLimiter {
            kbps,
            reserved_until: Mutex::new(Instant::now()),
        }
    }

    /// Returns when `bytes` more may be sent, or `None` if they need not wait.
    fn reserve(&self, bytes: usize, now: Instant) -> Option<Instant> {
        let time_at_one_kbps = Duration::from_millis(8) * bytes as u32;
        let sending_time = time_at_one_kbps.checked_div(self.kbps)?;
        if sending_time.is_zero() {
            return None;
        }
        let earliest = now.checked_sub(BURST).unwrap_or(now);
        let mut reserved_until = self.reserved_until.lock();
        *reserved_until = earliest.max(*reserved_until) + sending_time;
        Some(*reserved_until)
    }

    pub(super) async fn wait(&self, bytes: usize) {
        if let Some(due) = self.reserve(bytes, Instant::now()) {
            tokio::time::sleep_until(due).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cap_holds_however_long_the_link_was_idle() {
        let limiter = RateLimiter::new(800);
        let later = Instant::now() + Duration::from_secs(60);
        let last = (0..100)
            .filter_map(|_| limiter.reserve(10_000, later))
            .last();
        assert_eq!(last, Some(later + Duration::from_secs(10) - BURST));
        assert_eq!(RateLimiter::new(0).reserve(10_000, later), None);
    }
}
