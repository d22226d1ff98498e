//! Timecode that libltc wrote, after what a cable and an encoder do to it.

use std::process::Command;

use super::support::{ffmpeg, integers, reference};
use crate::label::Label;
use crate::sound::LtcReader;

struct Recording {
    labels: Vec<Label>,
    frames_per_second: f64,
    wav: Vec<u8>,
}

/// Labels from `first`, which stand for the ten frames after the 40th.
fn record(first: [u16; 4], rate: (u16, u16), is_drop_frame: bool, count: usize) -> Recording {
    let base = u32::from(rate.0.div_ceil(rate.1));
    let [hours, minutes, seconds, frames] = first.map(u32::from);
    let start = ((hours * 60 + minutes) * 60 + seconds) * base + frames;
    let mut labels = Vec::new();
    for number in start.. {
        let second = number / base;
        let fields = [
            second / 3600 % 24,
            second / 60 % 60,
            second % 60,
            number % base,
        ];
        if is_drop_frame && fields[1] % 10 != 0 && fields[2] == 0 && fields[3] < 2 {
            continue;
        }
        let label = Label::new(fields.map(|field| field as u16), is_drop_frame).unwrap();
        labels.extend(vec![label; if labels.len() == 40 { 10 } else { 1 }]);
        if labels.len() >= count {
            break;
        }
    }
    let separator = if is_drop_frame { ';' } else { ':' };
    let texts = labels.iter().map(|label| {
        let [hours, minutes, seconds, frames] = label.fields;
        format!("{hours}:{minutes}:{seconds}{separator}{frames}")
    });
    let script = "import sys, fractions, ltc; \
                  ltc.write_ltc('/dev/stdout', sys.argv[2:], fractions.Fraction(sys.argv[1]))";
    let made = Command::new("python3")
        .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/harness"))
        .args(["-B", "-c", script, &format!("{}/{}", rate.0, rate.1)])
        .args(texts)
        .output()
        .unwrap();
    assert!(made.status.success(), "{made:?}");
    Recording {
        labels,
        frames_per_second: f64::from(rate.0) / f64::from(rate.1),
        wav: made.stdout,
    }
}

fn recordings(count: usize) -> [Recording; 5] {
    [
        record([9, 59, 59, 0], (24_000, 1001), false, count),
        record([17, 37, 27, 7], (24, 1), false, count),
        record([23, 59, 59, 0], (25, 1), false, count),
        record([1, 0, 59, 0], (30_000, 1001), true, count),
        record([0, 0, 0, 0], (30, 1), false, count),
    ]
}

impl Recording {
    fn samples(&self) -> Vec<i32> {
        let data = self.wav[44..].iter();
        data.map(|&byte| (i32::from(byte) - 128) << 24).collect()
    }

    /// Which frames are read from `samples`. Each must have its own label, within 2 ms.
    fn read(&self, samples: &[i32], sample_rate: u32) -> Vec<usize> {
        let mut reader = LtcReader::new(sample_rate);
        let mut places = Vec::new();
        for piece in samples.chunks(1000) {
            reader.push(piece);
            while let Some(frame) = reader.pop() {
                let seconds = frame.first_sample as f64 / f64::from(sample_rate);
                let place = (seconds * self.frames_per_second).round();
                assert!((seconds - place / self.frames_per_second).abs() < 0.002);
                assert_eq!(frame.label, self.labels[place as usize], "frame {place}");
                places.push(place as usize);
            }
        }
        assert!(places.is_sorted_by(|one, next| one < next));
        places
    }

    /// The first may go to finding the level.
    fn assert_read_whole(&self, samples: &[i32], sample_rate: u32) {
        let mut places = self.read(samples, sample_rate);
        places.retain(|&place| place > 0);
        assert_eq!(places, Vec::from_iter(1..self.labels.len()));
    }

    fn after_aac(&self, kilobits: u32) -> Vec<i32> {
        let adts = ffmpeg(&format!("-i pipe:0 -b:a {kilobits}k -f adts"), &self.wav);
        reference("-f aac", &adts).split_off(1024)
    }
}

#[test]
fn every_rate_is_read_at_any_level_polarity_and_offset_and_through_noise() {
    let mut random = fastrand::Rng::with_seed(4);
    for recording in recordings(60) {
        let clean = recording.samples();
        assert_eq!(recording.read(&clean, 48_000), Vec::from_iter(0..60));
        // The weakest is at -40 dBFS, with an offset of ten times that and noise 12 dB below it.
        for (gain, offset, noise) in [(-1.0, 0.0, 0.0), (0.3, -0.4, 0.1), (-0.014, 0.1, 0.0043)] {
            let spoil = |&sample: &i32| {
                let added = offset + noise * (2.0 * random.f64() - 1.0);
                (gain * f64::from(sample) + added * f64::from(i32::MAX)) as i32
            };
            let spoilt: Vec<i32> = clean.iter().map(spoil).collect();
            recording.assert_read_whole(&spoilt, 48_000);
        }
    }
}

#[test]
fn other_sample_rates_and_a_narrow_band_are_read() {
    let recording = record([10, 0, 0, 0], (30, 1), false, 60);
    for rate in [16_000, 44_100, 96_000] {
        let arguments = format!("-i pipe:0 -af highpass=150:p=1,lowpass=5000 -ar {rate} -f s32le");
        recording.assert_read_whole(&integers(&ffmpeg(&arguments, &recording.wav)), rate);
    }
}

#[test]
fn aac_at_64_kilobits_loses_no_frame_and_at_32_gives_no_false_one() {
    let count = std::env::var("LTC_FRAMES").map_or(75, |count| count.parse().unwrap());
    let [_, film, pal, ntsc, _] = recordings(count);
    for recording in [film, pal, ntsc] {
        recording.assert_read_whole(&recording.after_aac(64), 48_000);
        let read = recording.read(&recording.after_aac(32), 48_000).len();
        println!("{read} of {count} frames at 32 kbit/s");
    }
}

#[test]
fn a_frame_is_given_as_soon_as_a_neighbour_bears_it_out() {
    let recording = record([10, 0, 0, 0], (25, 1), false, 8);
    let mut samples = recording.samples();
    assert_eq!(recording.read(&samples[..1920], 48_000), [0; 0]);
    assert_eq!(recording.read(&samples[..2 * 1920], 48_000), [0, 1]);
    assert_eq!(recording.read(&samples[..3 * 1920], 48_000), [0, 1, 2]);

    // Frame 3 has lost both of its neighbours.
    samples[2 * 1920 + 500..][..100].fill(0);
    samples[4 * 1920 + 500..][..100].fill(0);
    assert_eq!(recording.read(&samples, 48_000), [0, 1, 5, 6, 7]);
}

#[test]
fn heavy_noise_gives_no_false_frame() {
    let mut random = fastrand::Rng::with_seed(5);
    let recording = record([12, 34, 56, 0], (25, 1), false, 200);
    for noise in (8..24).map(|step| step << 25) {
        let mut samples = recording.samples();
        for sample in &mut samples {
            *sample = *sample / 4 + random.i32(-noise..noise);
        }
        recording.read(&samples, 48_000);
    }
}
