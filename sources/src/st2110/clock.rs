//! Puts a flow's timestamps on the session's timeline, which counts from 1970 as the box's clock
//! does.
//!
//! In ST 2110 all timestamps count from PTP's epoch. A sender without PTP may still give its flows
//! a common start, while FFmpeg and GStreamer start each at random. Each flow is watched for a
//! moment, and then given the most exact place that its timestamps bear out.

use std::time::{Duration, SystemTime};

use crate::packet::Time;

const SECOND: Time = 1_000_000_000;
/// PTP counts TAI, 37 s ahead of UTC since 2017. Some senders, or boxes, leave that out.
const PTP_EPOCHS: [Time; 2] = [-37 * SECOND, 0];
/// How far timestamps may be from a clock that they are said to agree with.
const TOLERANCE: Time = SECOND;
/// A flow's first packets were held for reordering, so their arrival says little.
const SETTLING_TIME: Time = SECOND / 10;
/// Clocks that wrap more often than this would agree by chance.
const SHORTEST_WRAP: Time = 500 * SECOND;

/// When a payload was sampled, in ticks that do not wrap, and when it came.
#[derive(Clone, Copy)]
pub(super) struct Stamp {
    pub ticks: i64,
    pub arrival: SystemTime,
}

/// How a flow's own time becomes the session's.
#[derive(Clone, Copy)]
pub(super) struct Placement {
    pub offset: Time,
    pub is_ptp: bool,
}

impl Placement {
    /// The instant to report for what has this session time: when it was sampled, if PTP says so
    /// and the box's clock has not moved away since.
    pub(super) fn instant(self, time: Time, arrival: SystemTime) -> SystemTime {
        if self.is_ptp && (nanoseconds(arrival) - time).abs() <= 2 * TOLERANCE {
            system_time(time)
        } else {
            arrival
        }
    }
}

/// One run of a flow's timestamps.
pub(super) struct FlowClock {
    rate: u32,
    ticks: i64,
    first_heard: Time,
    /// The least of arrival less the flow's own time, in this second and in the one before.
    lags: [Time; 2],
    second_began: Time,
    pub placement: Option<Placement>,
}

impl FlowClock {
    pub(super) fn new(rate: u32, timestamp: u32, arrival: SystemTime) -> FlowClock {
        let ticks = timestamp.into();
        let now = nanoseconds(arrival);
        FlowClock {
            rate,
            ticks,
            first_heard: now,
            lags: [now - own_time(ticks, rate); 2],
            second_began: now,
            placement: None,
        }
    }

    /// `None` if the timestamps have jumped, so that this run is over.
    pub(super) fn stamp(&mut self, timestamp: u32, arrival: SystemTime) -> Option<Stamp> {
        let step = i64::from(timestamp.wrapping_sub(self.ticks as u32) as i32);
        let ticks = self.ticks + step;
        if step == 0 {
            return Some(Stamp { ticks, arrival });
        }
        let now = nanoseconds(arrival);
        let lag = now - own_time(ticks, self.rate);
        let one_second = i64::from(self.rate);
        // After an outage, the timestamps have gone on as far as the clock has.
        let has_leapt = step > one_second && (lag - self.lag()).abs() > TOLERANCE;
        if has_leapt || step < -one_second / 2 {
            return None;
        }
        if (now - self.second_began).abs() >= SECOND {
            self.lags = [lag, self.lags[0]];
            self.second_began = now;
        }
        self.lags[0] = self.lags[0].min(lag);
        self.ticks = ticks;
        Some(Stamp { ticks, arrival })
    }

    fn lag(&self) -> Time {
        self.lags[0].min(self.lags[1])
    }

    /// When something of this time would have come, had nothing held it up.
    pub(super) fn earliest_arrival(&self, own_time: Time) -> SystemTime {
        system_time(own_time + self.lag())
    }

    pub(super) fn has_settled(&self, now: SystemTime) -> bool {
        (nanoseconds(now) - self.first_heard).abs() >= SETTLING_TIME
    }

    /// The place for this flow beside those that have one.
    pub(super) fn find_placement<'a>(
        &self,
        others: impl Iterator<Item = &'a FlowClock>,
    ) -> Placement {
        let mut by_arrival = None;
        for other in others {
            let Some(theirs) = other.placement else {
                continue;
            };
            // Over hours, the timeline drifts from the box's clock.
            let drift = other.lag() - theirs.offset;
            let estimate = self.lag() - drift;
            let common_rate = least_common_multiple(self.rate, other.rate);
            if let Some(offset) = whole_wraps_from(theirs.offset, common_rate, estimate) {
                return Placement { offset, ..theirs };
            }
            by_arrival.get_or_insert(estimate);
        }
        let by_ptp = PTP_EPOCHS
            .into_iter()
            .find_map(|epoch| whole_wraps_from(epoch, self.rate.into(), self.lag()));
        Placement {
            offset: by_ptp.or(by_arrival).unwrap_or(self.lag()),
            is_ptp: by_ptp.is_some(),
        }
    }
}

/// The time near `estimate` that is a whole number of wraps from `origin`, if there is one.
///
/// Timestamps of two rates that share an epoch differ by whole wraps of their common multiple: for
/// 90 and 48 kHz, by multiples of 99 minutes.
fn whole_wraps_from(origin: Time, rate: u64, estimate: Time) -> Option<Time> {
    let scaled_wrap = i128::from(SECOND) << 32;
    let rate = i128::from(rate);
    if scaled_wrap / rate < SHORTEST_WRAP.into() {
        return None;
    }
    let scaled_distance = i128::from(estimate - origin) * rate;
    let wraps = (scaled_distance + scaled_wrap / 2).div_euclid(scaled_wrap);
    let nearest = origin + (wraps * scaled_wrap / rate) as Time;
    ((nearest - estimate).abs() <= TOLERANCE).then_some(nearest)
}

fn least_common_multiple(first: u32, second: u32) -> u64 {
    let mut divisor = first;
    let mut rest = second;
    while rest != 0 {
        (divisor, rest) = (rest, divisor % rest);
    }
    u64::from(first / divisor) * u64::from(second)
}

/// Ticks as nanoseconds.
pub(super) fn own_time(ticks: i64, rate: u32) -> Time {
    (i128::from(ticks) * i128::from(SECOND) / i128::from(rate)) as Time
}

fn nanoseconds(instant: SystemTime) -> Time {
    let since_1970 = instant.duration_since(SystemTime::UNIX_EPOCH);
    since_1970.unwrap_or_default().as_nanos() as Time
}

fn system_time(time: Time) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_nanos(time.max(0) as u64)
}
