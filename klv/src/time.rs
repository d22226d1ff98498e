//! Edit rates and timecode.

use std::fmt;
use std::time::Duration;

const NANOSECONDS: Rate = Rate {
    numerator: 1_000_000_000,
    denominator: 1,
};

/// Units a second, as a fraction in lowest terms.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate {
    numerator: u32,
    denominator: u32,
}

impl Rate {
    /// `None` unless both parts are positive 32-bit integers.
    pub fn new(numerator: u32, denominator: u32) -> Option<Rate> {
        let valid = |part: u32| (1..=i32::MAX as u32).contains(&part);
        if !valid(numerator) || !valid(denominator) {
            return None;
        }
        let divisor = greatest_common_divisor(numerator, denominator);
        Some(Rate {
            numerator: numerator / divisor,
            denominator: denominator / divisor,
        })
    }

    pub(crate) fn from_bytes(bytes: &[u8]) -> Option<Rate> {
        let both = u64::from_be_bytes(bytes.try_into().ok()?);
        Rate::new((both >> 32) as u32, both as u32)
    }

    pub(crate) fn to_bytes(self) -> [u8; 8] {
        (u64::from(self.numerator) << 32 | u64::from(self.denominator)).to_be_bytes()
    }

    /// 30000 for 29.97 frames a second.
    pub fn numerator(self) -> u32 {
        self.numerator
    }

    /// 1001 for 29.97 frames a second.
    pub fn denominator(self) -> u32 {
        self.denominator
    }

    /// The nearest whole rate, at least 1: the base that timecode counts in.
    pub fn rounded(self) -> u32 {
        ((self.numerator + self.denominator / 2) / self.denominator).max(1)
    }

    /// `count` units at this rate as the nearest count at rate `to`; halves round up.
    pub fn rescale(self, count: i64, to: Rate) -> i64 {
        let scale = i128::from(to.numerator) * i128::from(self.denominator);
        let divisor = i128::from(to.denominator) * i128::from(self.numerator);
        let nearest = (i128::from(count) * scale + divisor / 2).div_euclid(divisor);
        nearest.clamp(i64::MIN.into(), i64::MAX.into()) as i64
    }

    /// How long `count` units last, to the nearest nanosecond; zero for a negative count.
    pub fn duration_of(self, count: i64) -> Duration {
        Duration::from_nanos(self.rescale(count, NANOSECONDS).max(0) as u64)
    }

    /// The nearest whole count of units in `duration`.
    pub fn count_in(self, duration: Duration) -> i64 {
        NANOSECONDS.rescale(i64::try_from(duration.as_nanos()).unwrap_or(i64::MAX), self)
    }
}

fn greatest_common_divisor(a: u32, b: u32) -> u32 {
    if b == 0 {
        a
    } else {
        greatest_common_divisor(b, a % b)
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.denominator {
            1 => write!(f, "{}", self.numerator),
            denominator => write!(f, "{}/{denominator}", self.numerator),
        }
    }
}

/// A frame of the day (ST 12-1). Arithmetic wraps at midnight.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timecode {
    frames: i64,
    base: u16,
    drop_frame: bool,
}

impl Timecode {
    /// The frame that is `frames` after midnight. Drop-frame exists only for bases that are
    /// multiples of 30.
    pub fn new(frames: i64, base: u16, drop_frame: bool) -> Timecode {
        let base = base.max(1);
        let midnight = Timecode {
            frames: 0,
            base,
            drop_frame: drop_frame && base.is_multiple_of(30),
        };
        midnight.plus(frames)
    }

    /// The frame labelled hours, minutes, seconds and frames, counted as `self` is.
    pub fn with_label(self, [hours, minutes, seconds, frames]: [u16; 4]) -> Timecode {
        let minutes = i64::from(hours) * 60 + i64::from(minutes);
        let labels = (minutes * 60 + i64::from(seconds)) * i64::from(self.base) + i64::from(frames);
        let dropped = self.dropped_per_minute() * (minutes - minutes / 10);
        Timecode::new(labels - dropped, self.base, self.drop_frame)
    }

    /// The same moment, counted as `like` is: the label stays, with its frames scaled down or up to
    /// the other base.
    pub fn counted_as(self, like: Timecode) -> Timecode {
        if self.base == like.base && self.drop_frame == like.drop_frame {
            return self;
        }
        let [hours, minutes, seconds, frames] = self.label();
        let scaled = u32::from(frames) * u32::from(like.base) / u32::from(self.base);
        like.with_label([hours, minutes, seconds, scaled as u16])
    }

    /// Frames since midnight.
    pub fn frames(self) -> i64 {
        self.frames
    }

    /// Frame labels in a second.
    pub fn base(self) -> u16 {
        self.base
    }

    /// Whether labels are skipped to keep pace with the clock.
    pub fn is_drop_frame(self) -> bool {
        self.drop_frame
    }

    /// The timecode `count` frames later, or earlier if negative.
    pub fn plus(self, count: i64) -> Timecode {
        let day = self.frames_per_day();
        Timecode {
            frames: (self.frames + count.rem_euclid(day)) % day,
            ..self
        }
    }

    /// Frames from `earlier` to this, the short way round the clock.
    pub fn since(self, earlier: Timecode) -> i64 {
        let day = self.frames_per_day();
        (self.frames - earlier.frames + day / 2).rem_euclid(day) - day / 2
    }

    /// Hours, minutes, seconds and frames.
    pub fn label(self) -> [u16; 4] {
        let base = i64::from(self.base);
        let dropped = self.dropped_per_minute();
        let ten_minutes = self.frames_per_day() / 144;
        let short_minutes = (self.frames % ten_minutes - dropped).max(0) / (60 * base - dropped);
        let labels = self.frames + dropped * (9 * (self.frames / ten_minutes) + short_minutes);
        let seconds = labels / base;
        [
            seconds / 3600,
            seconds / 60 % 60,
            seconds % 60,
            labels % base,
        ]
        .map(|field| field as u16)
    }

    fn dropped_per_minute(self) -> i64 {
        if self.drop_frame {
            i64::from(self.base) / 15
        } else {
            0
        }
    }

    fn frames_per_day(self) -> i64 {
        144 * (600 * i64::from(self.base) - 9 * self.dropped_per_minute())
    }
}

impl fmt::Display for Timecode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [hours, minutes, seconds, frames] = self.label();
        let separator = if self.drop_frame { ';' } else { ':' };
        write!(
            f,
            "{hours:02}:{minutes:02}:{seconds:02}{separator}{frames:02}"
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn drop_frame_skips_two_labels_except_every_tenth_minute() {
        let label = |frames| Timecode::new(frames, 30, true).to_string();
        assert_eq!([label(1799), label(1800)], ["00:00:59;29", "00:01:00;02"]);
        assert_eq!([label(17981), label(17982)], ["00:09:59;29", "00:10:00;00"]);
        assert_eq!(
            [label(107_892), label(2_589_407), label(2_589_408)],
            ["01:00:00;00", "23:59:59;29", "00:00:00;00"]
        );
        assert_eq!(Timecode::new(3600, 60, true).to_string(), "00:01:00;04");
        assert_eq!(Timecode::new(1800, 30, false).to_string(), "00:01:00:00");
    }

    #[test]
    fn labels_and_counts_agree_all_day() {
        for (base, drop_frame) in [(24, false), (30, true), (60, true)] {
            let midnight = Timecode::new(0, base, drop_frame);
            for frames in (0..midnight.frames_per_day()).step_by(7) {
                assert_eq!(
                    midnight.with_label(midnight.plus(frames).label()).frames(),
                    frames
                );
            }
        }
    }

    #[test]
    fn differences_cross_midnight() {
        let late = Timecode::new(-2, 25, false);
        assert_eq!(late.to_string(), "23:59:59:23");
        assert_eq!(late.plus(5).to_string(), "00:00:00:03");
        assert_eq!(
            (late.plus(5).since(late), late.since(late.plus(5))),
            (5, -5)
        );
    }

    #[test]
    fn rescaling_rounds_to_nearest() {
        let ntsc = Rate::new(60000, 2002).unwrap();
        let sound = Rate::new(48000, 1).unwrap();
        assert_eq!(ntsc.to_string(), "30000/1001");
        assert_eq!(
            [1, 2, 5].map(|frames| ntsc.rescale(frames, sound)),
            [1602, 3203, 8008]
        );
        assert_eq!(ntsc.count_in(Duration::from_secs(1)), 30);
        assert_eq!((Rate::new(0, 0), Rate::new(25, 0)), (None, None));
    }
}
