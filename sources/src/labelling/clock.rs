//! Timecode that is the box's time of day.

use std::time::{Duration, SystemTime};

use jiff::Timestamp;
use jiff::tz::TimeZone;
use mxf_klv::{Rate, Timecode};

/// Setting the timecode anew starts a new file, so it is done only for a large and lasting drift.
const LARGEST_DRIFT: Duration = Duration::from_secs(2);
const LASTING: Duration = Duration::from_secs(60);

/// It is set once, and then counts frames, as a camera's does.
pub(super) struct TimeOfDay {
    rate: Rate,
    /// When the first frame was due, and its timecode.
    origin: SystemTime,
    first: Timecode,
    frames: i64,
    astray_since: Option<SystemTime>,
}

impl TimeOfDay {
    /// `arrivals` are those of the first frames. The network only ever delays, so the frame that
    /// came soonest tells the time best.
    pub(super) fn new(
        rate: Rate,
        arrivals: impl Iterator<Item = SystemTime>,
        zone: &TimeZone,
    ) -> TimeOfDay {
        let origins = (0..).zip(arrivals);
        let origins = origins.filter_map(|(frame, at)| at.checked_sub(rate.duration_of(frame)));
        let origin = origins.min().unwrap_or(SystemTime::UNIX_EPOCH);
        TimeOfDay {
            rate,
            origin,
            first: timecode_at(origin, rate, zone),
            frames: 0,
            astray_since: None,
        }
    }

    pub(super) fn next(&mut self) -> Timecode {
        self.frames += 1;
        self.first.plus(self.frames - 1)
    }

    /// Whether it should be set anew, given that the next frame came at `arrival`.
    pub(super) fn has_drifted(&mut self, arrival: SystemTime) -> bool {
        let due = self.origin + self.rate.duration_of(self.frames);
        let drift = arrival
            .duration_since(due)
            .unwrap_or_else(|early| early.duration());
        if drift <= LARGEST_DRIFT {
            self.astray_since = None;
            return false;
        }
        arrival > *self.astray_since.get_or_insert(arrival) + LASTING
    }
}

fn timecode_at(time: SystemTime, rate: Rate, zone: &TimeZone) -> Timecode {
    let local = zone.to_datetime(Timestamp::try_from(time).unwrap_or_default());
    let since_midnight = local.time().duration_since(jiff::civil::Time::midnight());
    let base = rate.rounded();
    let midnight = Timecode::new(0, base as u16, rate.denominator() == 1001);
    // Drop-frame labels keep pace with the clock. At 24000/1001 they are set to it, and run slow.
    let labels_a_second = match Rate::new(base, 1) {
        Some(whole) if !midnight.is_drop_frame() => whole,
        _ => rate,
    };
    midnight.plus(labels_a_second.count_in(since_midnight.unsigned_abs()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_frame_has_the_local_time_of_day() {
        let zone = TimeZone::fixed(jiff::tz::offset(2));
        let ten_utc = SystemTime::UNIX_EPOCH + Duration::from_millis(36_000_520);
        for (frames, seconds, label) in [
            (25, 1, "12:00:00:13"),
            (30_000, 1001, "12:00:00;17"),
            (24_000, 1001, "12:00:00:12"),
        ] {
            let rate = Rate::new(frames, seconds).unwrap();
            let late_then_prompt = [
                ten_utc + Duration::from_millis(30),
                ten_utc + rate.duration_of(1),
            ];
            let mut clock = TimeOfDay::new(rate, late_then_prompt.into_iter(), &zone);
            assert_eq!(clock.next().to_string(), label);
        }
    }
}
