//! Counts that wrap, made into counts that do not.

use std::time::Duration;

use crate::packetizer::HEADER_BYTES;

/// A step longer than this is a sender's restart, and no loss.
const LARGEST_STEP: i16 = 8192;

/// RTP timestamps as time from an arbitrary start.
pub struct MediaClock {
    rate: u32,
    ticks: u64,
}

impl MediaClock {
    /// For timestamps of `rate` ticks a second.
    pub fn new(rate: u32) -> MediaClock {
        MediaClock {
            rate: rate.max(1),
            ticks: 1 << 32,
        }
    }

    /// Timestamps must come within 2^31 ticks of one another.
    pub fn time(&mut self, timestamp: u32) -> Duration {
        let step = timestamp.wrapping_sub(self.ticks as u32) as i32;
        self.ticks = self.ticks.saturating_add_signed(step.into());
        let rate = u64::from(self.rate);
        let nanoseconds = self.ticks % rate * 1_000_000_000 / rate;
        Duration::new(self.ticks / rate, nanoseconds as u32)
    }
}

/// What one leg of an ST 2022-7 pair has brought, whatever the other has.
#[derive(Clone, Copy, Debug, Default)]
pub struct LegCounter {
    highest: Option<u16>,
    received: u64,
    missing: u64,
}

impl LegCounter {
    /// Counts a packet.
    pub fn push(&mut self, packet: &[u8]) {
        let Some(header) = packet.first_chunk::<HEADER_BYTES>() else {
            return;
        };
        let sequence = u16::from_be_bytes([header[2], header[3]]);
        self.received += 1;
        let Some(highest) = self.highest else {
            self.highest = Some(sequence);
            return;
        };
        match sequence.wrapping_sub(highest) as i16 {
            step @ 1..=LARGEST_STEP => {
                self.highest = Some(sequence);
                self.missing += step as u64 - 1;
            }
            0 => {}
            step if step < 0 && step > -LARGEST_STEP => {
                self.missing = self.missing.saturating_sub(1)
            }
            _ => self.highest = Some(sequence),
        }
    }

    /// Packets that came, and packets that were skipped and have not come late.
    pub fn totals(&self) -> (u64, u64) {
        (self.received, self.missing)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn time_runs_on_through_the_wrap() {
        let mut clock = MediaClock::new(90_000);
        let before = clock.time(u32::MAX - 1799);
        assert_eq!((clock.time(1800) - before).as_millis(), 40);
    }

    #[test]
    fn a_leg_counts_what_it_skips_but_not_what_is_late() {
        let mut leg = LegCounter::default();
        for sequence in [65_534u16, 0, 65_535, 4, 30_000, 30_001] {
            leg.push(&[&[0x80, 96], &sequence.to_be_bytes()[..], &[0; 8]].concat());
        }
        assert_eq!(leg.totals(), (6, 3));
    }
}
