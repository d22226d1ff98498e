//! Reads sound between its samples, with a windowed sinc.

use std::f64::consts::PI;
use std::sync::LazyLock;

/// Samples on each side that go into a value.
pub(super) const REACH: usize = 24;
const TAPS: usize = 2 * REACH;
/// Filters for the places between two samples. Those in between are interpolated.
const PHASES: usize = 256;

static FILTERS: LazyLock<Vec<[f32; TAPS]>> = LazyLock::new(|| (0..=PHASES).map(filter).collect());

fn filter(phase: usize) -> [f32; TAPS] {
    let taps: [f64; TAPS] = std::array::from_fn(|tap| {
        let distance = tap as f64 + 1.0 - REACH as f64 - phase as f64 / PHASES as f64;
        let sinc = if distance == 0.0 {
            1.0
        } else {
            (PI * distance).sin() / (PI * distance)
        };
        // Blackman and Harris's window.
        let angle = PI * distance / REACH as f64;
        let cosine = |multiple: f64| (multiple * angle).cos();
        sinc * (0.35875 + 0.48829 * cosine(1.0) + 0.14128 * cosine(2.0) + 0.01168 * cosine(3.0))
    });
    let sum: f64 = taps.iter().sum();
    taps.map(|tap| (tap / sum) as f32)
}

/// Appends the value of each channel at `position`, which counts the frames of `samples`. There is
/// silence beyond their ends.
pub(super) fn interpolate(samples: &[i32], channels: usize, position: f64, out: &mut Vec<i32>) {
    let whole = position.floor();
    let phase = (position - whole) * PHASES as f64;
    let index = (phase as usize).min(PHASES - 1);
    let weight = (phase - index as f64) as f32;
    let (before, after) = (&FILTERS[index], &FILTERS[index + 1]);
    let taps: [f32; TAPS] =
        std::array::from_fn(|tap| before[tap] + weight * (after[tap] - before[tap]));

    let first = whole as isize + 1 - REACH as isize;
    let taps = taps.get((-first).max(0) as usize..).unwrap_or_default();
    let frames = samples.get(first.max(0) as usize * channels..);
    for channel in 0..channels {
        let values = frames.unwrap_or_default().chunks_exact(channels);
        let products = values
            .zip(taps)
            .map(|(frame, tap)| frame[channel] as f32 * tap);
        out.push(products.sum::<f32>() as i32);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tones_up_to_18_khz_are_read_within_80_db() {
        for frequency in [100.0, 1000.0, 18_000.0] {
            let tone = |position: f64| (2.0 * PI * frequency * position / 44_100.0).sin() * 1e9;
            let samples: Vec<i32> = (0..400).map(|index| tone(index.into()) as i32).collect();
            for step in 0..1000 {
                let position = 100.0 + f64::from(step) * 0.1371;
                let mut value = Vec::new();
                interpolate(&samples, 1, position, &mut value);
                assert!((f64::from(value[0]) - tone(position)).abs() < 1e5);
            }
        }
    }
}
