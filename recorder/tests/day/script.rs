//! What happens on a simulated set: which devices there are, and what befalls each of them when.

use std::ops::Range;

use fastrand::Rng;
use mxf_klv::{Rate, StreamingMode, Timecode};

/// Frames since the day began, the same for every device.
pub(crate) type Frame = i64;

/// Both `max_gap` and `max_skew`.
pub(crate) const PATIENCE_SECONDS: i64 = 2;
const DAY_SECONDS: i64 = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Coding {
    Data,
    Intra,
    /// So many runs of pictures to a GOP, each with so many B-pictures.
    LongGop {
        runs: i64,
        b_pictures: i64,
        is_open: bool,
    },
}

/// From switching on to switching off.
#[derive(Clone, Debug)]
pub(crate) struct Session {
    pub frames: Range<Frame>,
    pub has_footer: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Device {
    pub coding: Coding,
    pub mode: StreamingMode,
    pub is_rtp: bool,
    pub lag_ms: i64,
    pub sessions: Vec<Session>,
    /// The frames at which each flag changes. Both start false.
    pub rec: Vec<Frame>,
    pub role: Vec<Frame>,
    /// From each of these frames on, so much more is added to the timecode.
    pub jams: Vec<(Frame, i64)>,
    /// Nothing that is sent in these frames arrives.
    pub unplugged: Vec<Range<Frame>>,
    /// One datagram of each of these frames is lost.
    pub losses: Vec<Frame>,
    /// What is sent in these frames arrives at their end.
    pub stalls: Vec<Range<Frame>>,
}

#[derive(Clone, Debug)]
pub(crate) struct Script {
    pub rate: Rate,
    pub zero: Timecode,
    pub frames: Frame,
    pub max_duration_seconds: u64,
    pub merges: bool,
    pub devices: Vec<Device>,
}

impl Script {
    pub(crate) fn new(seed: u64) -> Script {
        let rng = &mut Rng::with_seed(seed);
        let rates = [
            (25, 1, false),
            (25, 1, false),
            (24000, 1001, false),
            (30000, 1001, true),
            (50, 1, false),
        ];
        let (numerator, denominator, drop_frame) = rates[rng.usize(..rates.len())];
        let rate = Rate::new(numerator, denominator).expect("a rate");
        let second = i64::from(rate.rounded());
        let frames = DAY_SECONDS * second;
        // Midnight, or the first minute's dropped labels, may fall in the day.
        let zero = Timecode::new(rng.i64(-frames..60 * second), second as u16, drop_frame);
        let mut devices: Vec<_> = (0..rng.usize(2..=5))
            .map(|place| Device::new(rng, place, second, frames))
            .collect();
        if rng.u8(..6) == 0 {
            // The master clock is set, and each device gets the new time within a second.
            let at = rng.i64(0..frames);
            let by = [-1, 1, 3, -4 * second, 3600 * second][rng.usize(..5)];
            for device in &mut devices {
                device.jams.push((at + rng.i64(0..second), by));
            }
        }
        let max_duration_seconds = if rng.u8(..4) == 0 {
            rng.u64(2..6)
        } else {
            3600
        };
        Script {
            rate,
            zero,
            frames,
            max_duration_seconds,
            merges: rng.bool(),
            devices,
        }
    }

    pub(crate) fn second(&self) -> Frame {
        self.rate.rounded().into()
    }

    pub(crate) fn milliseconds(&self, frame: Frame) -> i64 {
        self.rate.duration_of(frame).as_millis() as i64
    }
}

fn moments(rng: &mut Rng, count: usize, frames: Frame) -> Vec<Frame> {
    let mut moments: Vec<_> = (0..count).map(|_| rng.i64(0..frames)).collect();
    moments.sort_unstable();
    moments
}

/// Usually none, and otherwise up to `max_count`.
fn mishaps(rng: &mut Rng, max_count: usize, frames: Frame) -> Vec<Frame> {
    let count = if rng.u8(..4) == 0 {
        rng.usize(1..=max_count)
    } else {
        0
    };
    moments(rng, count, frames)
}

/// A flag that starts up changes at frame 0.
fn flag_changes(starts_up: bool, mut changes: Vec<Frame>) -> Vec<Frame> {
    if starts_up {
        changes.insert(0, 0);
    }
    changes
}

impl Device {
    fn new(rng: &mut Rng, place: usize, second: Frame, frames: Frame) -> Device {
        let coding = match rng.u8(..5) {
            0 => Coding::Data,
            1 => Coding::Intra,
            kind => Coding::LongGop {
                runs: rng.i64(2..7),
                b_pictures: rng.i64(0..3),
                is_open: kind == 2,
            },
        };
        let starts_primary = rng.u8(..if place == 0 { 2 } else { 6 }) == 0;
        let modes = [
            StreamingMode::Continuous,
            StreamingMode::Segmented,
            StreamingMode::Intermittent,
        ];
        let mode = modes[if rng.bool() { 0 } else { rng.usize(..3) }];

        let mut sessions = Vec::new();
        let mut on = if rng.u8(..3) == 0 {
            rng.i64(0..frames / 2)
        } else {
            0
        };
        for off in mishaps(rng, 2, frames).into_iter().chain([frames]) {
            if off > on + second {
                sessions.push(Session {
                    frames: on..off,
                    has_footer: rng.bool(),
                });
                on = off + rng.i64(second / 2..6 * second);
            }
        }
        let presses = rng.usize(..6);
        let starts_rolling = rng.u8(..3) == 0;
        let far = |rng: &mut Rng| rng.i64(60..3600) * second * if rng.bool() { 1 } else { -1 };
        let longest_stall = PATIENCE_SECONDS * second / 2;
        Device {
            coding,
            mode,
            is_rtp: rng.u8(..4) > 0,
            lag_ms: rng.i64(0..600),
            sessions,
            rec: flag_changes(starts_rolling, moments(rng, presses, frames)),
            role: flag_changes(starts_primary, mishaps(rng, 2, frames)),
            jams: mishaps(rng, 2, frames)
                .into_iter()
                .map(|at| (at, far(rng)))
                .collect(),
            unplugged: mishaps(rng, 2, frames)
                .into_iter()
                .map(|at| at..at + rng.i64(1..5 * second))
                .collect(),
            losses: mishaps(rng, 6, frames),
            stalls: mishaps(rng, 2, frames)
                .into_iter()
                .map(|at| at..at + rng.i64(1..longest_stall))
                .collect(),
        }
    }

    pub(crate) fn timecode_offset(&self, frame: Frame) -> i64 {
        self.jams
            .iter()
            .filter(|&&(at, _)| at <= frame)
            .map(|&(_, by)| by)
            .sum()
    }
}

/// Whether a flag that changes at each of `changes` is up at `frame`.
pub(crate) fn is_up(changes: &[Frame], frame: Frame) -> bool {
    changes.iter().filter(|&&at| at <= frame).count() % 2 == 1
}
