//! An encoder whose clocks drift, jitter and jump, and which drops and doubles frames.
//!
//! Its sound is a slow ramp that tells the time at which each sample was taken, so every frame's
//! lip sync can be read from the units. `HOURS=24` runs a whole day.
#![allow(clippy::unwrap_used)]

use std::collections::VecDeque;
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use mxf_klv::{Event, Unit};
use mxf_sources::{
    Coding, Item, Packet, PictureCoding, Program, SoundCoding, SourceEvent, SourceOptions,
    SourceReader, fuzzing,
};

const BLOCK_SAMPLES: usize = 1024;
const RAMP_SECONDS: f64 = 4.0;

/// Two seconds with B-frames and sound, from FFmpeg.
fn transport_stream(rate: &str) -> Vec<u8> {
    let picture = format!("testsrc2=size=64x64:rate={rate}");
    let made = Command::new("ffmpeg")
        .args(["-v", "error", "-f", "lavfi", "-i", &picture])
        .args("-f lavfi -i sine=r=48000 -frames:v 50 -shortest -c:a aac -c:v libx264".split(' '))
        .args("-x264-params keyint=25:scenecut=0:bframes=2:b-adapt=0 -f mpegts -".split(' '))
        .output()
        .expect("the tests need ffmpeg");
    assert!(made.status.success());
    made.stdout
}

fn take_units(reader: &mut SourceReader) -> Vec<Arc<Unit>> {
    let events = std::iter::from_fn(|| reader.next_event());
    let units = events.filter_map(|event| match event {
        SourceEvent::Stream(Event::Unit(unit)) => Some(unit),
        _ => None,
    });
    units.collect()
}

/// Each picture as stored, with its display offset.
fn coded_pictures(rate: &str) -> Vec<(Bytes, i32)> {
    let mut reader = SourceReader::new(SourceOptions::default());
    reader.push(&transport_stream(rate), SystemTime::UNIX_EPOCH);
    reader.finish();
    let units = take_units(&mut reader);
    assert_eq!(units.len(), 50);
    let coded = |unit: &Arc<Unit>| (unit.elements[0].value.clone(), unit.picture.display_offset);
    units.iter().map(coded).collect()
}

struct Encoder {
    dice: fastrand::Rng,
    /// By the encoder's clock, in seconds.
    frame_period: f64,
    sample_period: f64,
    sample_rate: u32,
    next_frame: f64,
    last_periods: f64,
    next_sample: f64,
    pictures: Vec<(Bytes, i32)>,
    /// Its clock is set back by an hour at each multiple of this.
    reset_every: f64,
}

impl Encoder {
    /// Stamps are in milliseconds, and up to 4 ms out.
    fn packet(&mut self, track: usize, time: f64, sent: f64, data: Bytes) -> Item {
        let resets = (time / self.reset_every).floor();
        let stamp = (time - 3600.0 * resets) * 1000.0 + self.dice.f64() * 8.0 - 4.0;
        let arrival = SystemTime::UNIX_EPOCH + Duration::from_secs_f64(1e9 + sent);
        let stamp = stamp.round() as i64 * 1_000_000;
        Item::Packet(Packet::new(track, stamp, data, arrival))
    }

    /// The next two seconds or so. `shot` gets each picture and the time at which it was taken.
    fn send(&mut self, reader: &mut SourceReader, shot: &mut VecDeque<(Bytes, f64)>) {
        let mut times = Vec::new();
        for _ in 0..self.pictures.len() {
            times.push(self.next_frame);
            let periods = match self.dice.u32(..2000) {
                // A dropped frame beside a doubled one looks just like one late time stamp.
                _ if self.last_periods != 1.0 => 1.0,
                0..4 => f64::from(self.dice.u32(2..6)),
                4 => 0.0,
                _ => 1.0,
            };
            self.last_periods = periods;
            self.next_frame += periods * self.frame_period;
        }
        for (stored, (picture, offset)) in self.pictures.clone().into_iter().enumerate() {
            let taken = times[stored.strict_add_signed(offset as isize)];
            let sent = times[stored];
            shot.push_back((picture.clone(), taken));
            reader.push_item(self.packet(0, taken, sent, picture));
            self.send_sound(sent - 0.4, sent, reader);
        }
    }

    fn send_sound(&mut self, until: f64, sent: f64, reader: &mut SourceReader) {
        while self.next_sample < until {
            let start = self.next_sample;
            self.next_sample += BLOCK_SAMPLES as f64 * self.sample_period;
            if self.dice.u32(..3000) == 0 {
                continue;
            }
            let first = start.rem_euclid(RAMP_SECONDS) / RAMP_SECONDS * RAMP_HEIGHT;
            let step = self.sample_period / RAMP_SECONDS * RAMP_HEIGHT;
            let value = |index| ((first + index as f64 * step) as i32 & RAMP_MASK).to_le_bytes();
            let block: Vec<_> = (0..BLOCK_SAMPLES).map(value).collect();
            reader.push_item(self.packet(1, start, sent, block.into_flattened().into()));
        }
    }
}

const RAMP_MASK: i32 = (1 << 30) - 1;
const RAMP_HEIGHT: f64 = RAMP_MASK as f64 + 1.0;

/// When the unit's first sample was taken, within the ramp's period; `None` if it has a break there.
fn time_heard(unit: &Unit) -> Option<f64> {
    let pcm = &unit.elements[1].value;
    let sample = |index: usize| {
        let value = i32::from_le_bytes([0, pcm[3 * index], pcm[3 * index + 1], pcm[3 * index + 2]]);
        f64::from(value) / RAMP_HEIGHT * RAMP_SECONDS
    };
    let rise = (sample(48) - sample(0)) * 1000.0;
    (0.85..1.15).contains(&rise).then(|| sample(0))
}

#[derive(Debug, Default)]
struct Findings {
    frames: u64,
    padded: u64,
    unmeasured: u64,
    worst_error: f64,
}

impl Findings {
    fn check(&mut self, units: &[Arc<Unit>], shot: &mut VecDeque<(Bytes, f64)>) {
        for (stored, unit) in units.iter().enumerate() {
            let conversion = unit.conversion.unwrap();
            self.frames += 1;
            assert_eq!(unit.is_damaged, conversion.is_picture_filled);
            assert_eq!(unit.opens_segment, self.frames == 1);
            if conversion.is_picture_filled {
                self.padded += 1;
                continue;
            }
            let (picture, taken) = shot.pop_front().unwrap();
            assert_eq!(unit.elements[0].value, picture);
            let shown = &units[stored.strict_add_signed(unit.picture.display_offset as isize)];
            let Some(heard) = time_heard(shown) else {
                self.unmeasured += 1;
                continue;
            };
            let half = RAMP_SECONDS / 2.0;
            let error = ((heard - taken + half).rem_euclid(RAMP_SECONDS) - half).abs();
            assert!(error < 0.020, "{error} s out at {taken} s");
            self.worst_error = self.worst_error.max(error);
        }
    }
}

fn hold_lip_sync(rate: &str, frame_period: f64, sample_rate: u32, seconds: f64, seed: u64) {
    let mut encoder = Encoder {
        dice: fastrand::Rng::with_seed(seed),
        frame_period,
        sample_period: (1.0 + 250e-6) / f64::from(sample_rate),
        sample_rate,
        next_frame: 1.0,
        last_periods: 1.0,
        next_sample: 0.0,
        pictures: coded_pictures(rate),
        reset_every: seconds / 3.3,
    };
    let mut options = SourceOptions::default();
    options.is_real_time = true;
    let mut reader = SourceReader::new(options);
    let sound = SoundCoding::Pcm {
        sample_rate: encoder.sample_rate,
        channels: 1,
        bits: 32,
        is_big_endian: false,
    };
    reader.push_item(Item::Program(Program {
        tracks: vec![Coding::Picture(PictureCoding::H264), Coding::Sound(sound)],
        rate: None,
    }));
    let mut shot = VecDeque::new();
    let mut findings = Findings::default();
    while encoder.next_frame < seconds {
        encoder.send(&mut reader, &mut shot);
        findings.check(&take_units(&mut reader), &mut shot);
    }
    encoder.send_sound(seconds + 4.0, seconds + 4.0, &mut reader);
    reader.finish();
    findings.check(&take_units(&mut reader), &mut shot);
    println!("{rate} frames a second for {seconds} s: {findings:?}");
    assert!(shot.is_empty());
    assert!(findings.padded > 0);
    assert!(findings.unmeasured < findings.frames / 100);
}

fn seconds() -> f64 {
    let hours = std::env::var("HOURS").map(|hours| hours.parse::<f64>().unwrap());
    hours.map_or(160.0, |hours| hours * 3600.0)
}

#[test]
fn a_fast_camera_with_slow_sound_holds_lip_sync() {
    hold_lip_sync("25", 0.04 * (1.0 - 300e-6), 48_000, seconds(), 1);
}

#[test]
fn a_phone_that_says_30_and_gives_29_97_with_44_1_khz_holds_lip_sync() {
    hold_lip_sync("30", 1.001 / 30.0, 44_100, seconds() / 4.0, 3);
}

#[test]
fn no_damage_to_a_stream_and_no_time_stamp_causes_a_panic() {
    let stream = transport_stream("25");
    for seed in 0..100 {
        let mut dice = fastrand::Rng::with_seed(seed);
        let mut damaged = stream.clone();
        for _ in 0..dice.usize(1..60) {
            // Most of the structure is near a packet's start.
            let place = dice.usize(..stream.len() / 188) * 188 + dice.usize(..32);
            damaged[place] = dice.u8(..);
        }
        fuzzing::stream(&damaged);
        let actions: Vec<u8> = std::iter::repeat_with(|| dice.u8(..)).take(300).collect();
        fuzzing::timing(&actions);
    }
}
