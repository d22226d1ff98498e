//! Chooses a segment's edit rate.

use mxf_klv::Rate;

use super::time_base::SECOND;
use crate::packet::Time;

/// The rates of cameras, and the slow ones that PTZ cameras offer.
const WHOLE_RATES: [u32; 18] = [
    1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 20, 24, 25, 30, 48, 50, 60, 100,
];
const OTHER_RATES: [(u32, u32); 8] = [
    (120, 1),
    (25, 2),
    (15_000, 1001),
    (24_000, 1001),
    (30_000, 1001),
    (48_000, 1001),
    (60_000, 1001),
    (120_000, 1001),
];
pub(super) const FALLBACK_RATE: u32 = 25;
/// Enough frames to see whether a stated rate is near the truth.
const FRAMES_TO_CHECK: usize = 8;
/// Over this long, stamps in milliseconds tell 29.97 from 30.
const TIME_TO_FIT: Time = 2 * SECOND;
const MAX_FRAMES_TO_FIT: usize = 250;

fn per_second(rate: Rate) -> f64 {
    f64::from(rate.numerator()) / f64::from(rate.denominator())
}

fn nearest_standard(frames_a_second: f64) -> Option<Rate> {
    let fractions = WHOLE_RATES.iter().map(|&rate| (rate, 1)).chain(OTHER_RATES);
    let rates = fractions.filter_map(|(frames, seconds)| Rate::new(frames, seconds));
    let distance = |rate: &Rate| (per_second(*rate) / frames_a_second).ln().abs();
    rates.min_by(|one, other| distance(one).total_cmp(&distance(other)))
}

/// The standard rate that `stated` means, as 2997/100 does 30000/1001.
fn as_standard(stated: Rate) -> Option<Rate> {
    let standard = nearest_standard(per_second(stated))?;
    let error = per_second(standard) / per_second(stated) - 1.0;
    (error.abs() < 0.0004).then_some(standard)
}

/// `times` are those of the first frames, in order. `None` asks for more, unless `is_final`.
pub(super) fn choose_rate(stated: Option<Rate>, times: &[Time], is_final: bool) -> Option<Rate> {
    let stated = stated.and_then(as_standard);
    let span = times.last().zip(times.first());
    let is_long = span.is_some_and(|(last, first)| last - first >= TIME_TO_FIT);
    let is_enough = is_final || is_long || times.len() >= MAX_FRAMES_TO_FIT;
    let Some(fit) = RateFit::of(times) else {
        let assumed = stated.or(Rate::new(FALLBACK_RATE, 1));
        return assumed.filter(|_| is_enough);
    };
    if let Some(stated) = stated {
        let ratio = fit.frames_a_second / per_second(stated);
        let agrees = times.len() >= FRAMES_TO_CHECK && (0.9..1.1).contains(&ratio);
        // A phone slows down in the dark. Half the rate, though, is a count of fields.
        let is_plausible = is_enough && (0.55..1.03).contains(&ratio);
        if agrees || is_plausible {
            return Some(stated);
        }
    }
    if is_enough { fit.standard() } else { None }
}

/// A straight line through frames' times.
struct RateFit {
    frames_a_second: f64,
    /// The standard error, as a part of the rate.
    uncertainty: f64,
}

impl RateFit {
    fn of(times: &[Time]) -> Option<RateFit> {
        let mut intervals: Vec<Time> = times.windows(2).map(|pair| pair[1] - pair[0]).collect();
        let in_order = intervals.clone();
        intervals.sort_unstable();
        let usual = *intervals.get(intervals.len() / 2)? as f64;
        if usual <= 0.0 {
            return None;
        }
        // A long interval has frames missing from it, unless the next makes up for it.
        let mut frame = 0.0;
        let mut points = vec![(0.0, 0.0)];
        for (index, &interval) in in_order.iter().enumerate() {
            let next = in_order.get(index + 1).map_or(usual, |&next| next as f64);
            let length = (interval as f64).min(interval as f64 + next - usual) / usual;
            frame += if length > 1.7 { length.round() } else { 1.0 };
            points.push((frame, (times[index + 1] - times[0]) as f64));
        }
        let count = points.len() as f64;
        let mean_frame = points.iter().map(|point| point.0).sum::<f64>() / count;
        let mean_time = points.iter().map(|point| point.1).sum::<f64>() / count;
        let centred = || {
            let points = points.iter();
            points.map(|(frame, time)| (frame - mean_frame, time - mean_time))
        };
        let spread: f64 = centred().map(|(frame, _)| frame * frame).sum();
        let period = centred().map(|(frame, time)| frame * time).sum::<f64>() / spread;
        let misses = centred().map(|(frame, time)| (time - frame * period).powi(2));
        let variance = misses.sum::<f64>() / (count - 2.0).max(1.0);
        (period > 0.0).then(|| RateFit {
            frames_a_second: SECOND as f64 / period,
            uncertainty: (variance / spread).sqrt() / period,
        })
    }

    fn standard(&self) -> Option<Rate> {
        let nearest = nearest_standard(self.frames_a_second)?;
        let error = (per_second(nearest) / self.frames_a_second - 1.0).abs();
        let is_sure = self.uncertainty < 0.0003 && error < 0.0005;
        if nearest.denominator() == 1001 && !is_sure {
            return Rate::new(nearest.rounded(), 1);
        }
        Some(nearest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::convert::time_base::MILLISECOND;

    /// Three seconds of stamps in whole milliseconds, without every `skip`th.
    fn stamps(frames_a_second: f64, skip: usize) -> Vec<Time> {
        let frames = (0..(3.0 * frames_a_second) as usize).filter(|frame| frame % skip != 5);
        frames
            .map(|frame| (frame as f64 * 1000.0 / frames_a_second).round() as Time * MILLISECOND)
            .collect()
    }

    fn chosen(stated: Option<(u32, u32)>, times: &[Time]) -> String {
        let stated = stated.and_then(|(frames, seconds)| Rate::new(frames, seconds));
        let mut answers =
            (0..=times.len()).map(|count| choose_rate(stated, &times[..count], false));
        answers.find_map(|answer| answer).unwrap().to_string()
    }

    #[test]
    fn stamps_in_milliseconds_give_the_standard_rate() {
        for skip in [11, 1000] {
            for (rate, name) in [
                (23.976, "24000/1001"),
                (24.0, "24"),
                (29.97, "30000/1001"),
                (30.0, "30"),
                (59.94, "60000/1001"),
                (12.5, "25/2"),
            ] {
                assert_eq!(chosen(None, &stamps(rate, skip)), name);
            }
        }
    }

    #[test]
    fn a_stated_rate_holds_unless_the_stamps_deny_it() {
        assert_eq!(chosen(Some((2997, 100)), &stamps(30.0, 99)), "30000/1001");
        assert_eq!(chosen(Some((30, 1)), &stamps(24.0, 99)), "30");
        assert_eq!(chosen(Some((50, 1)), &stamps(25.0, 99)), "25");
        assert_eq!(chosen(Some((25, 1)), &stamps(30.0, 99)), "30");
        assert_eq!(chosen(Some((90_000, 1)), &stamps(50.0, 99)), "50");
    }
}
