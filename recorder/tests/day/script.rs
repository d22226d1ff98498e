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
        let dice = &mut Rng::with_seed(seed);
        let rates = [(25, 1, false), (25, 1, false), (24000, 1001, false), (30000, 1001, true), (50, 1, false)];
        let (over, under, drop_frame) = rates[dice.usize(..rates.len())];
        let rate = Rate::new(over, under).expect("a rate");
        let second = i64::from(rate.rounded());
        let frames = DAY_SECONDS * second;
        // Midnight, or the first minute's dropped labels, may fall in the day.
        let zero = Timecode::new(dice.i64(-frames..60 * second), second as u16, drop_frame);
        let mut devices: Vec<_> =
            (0..dice.usize(2..=5)).map(|place| Device::new(dice, place, second, frames)).collect();
        if dice.u8(..6) == 0 {
            // The master clock is set, and each device gets the new time within a second.
            let at = dice.i64(0..frames);
            let by = [-1, 1, 3, -4 * second, 3600 * second][dice.usize(..5)];
            devices.iter_mut().for_each(|device| device.jams.push((at + dice.i64(0..second), by)));
        }
        let max_duration_seconds = if dice.u8(..4) == 0 { dice.u64(2..6) } else { 3600 };
        Script { rate, zero, frames, max_duration_seconds, merges: dice.bool(), devices }
    }

    pub(crate) fn second(&self) -> Frame {
        self.rate.rounded().into()
    }

    pub(crate) fn milliseconds(&self, frame: Frame) -> i64 {
        self.rate.duration_of(frame).as_millis() as i64
    }
}

fn moments(dice: &mut Rng, count: usize, frames: Frame) -> Vec<Frame> {
    let mut moments: Vec<_> = (0..count).map(|_| dice.i64(0..frames)).collect();
    moments.sort_unstable();
    moments
}

/// Usually none, and otherwise up to `most`.
fn mishaps(dice: &mut Rng, most: usize, frames: Frame) -> Vec<Frame> {
    let count = if dice.u8(..4) == 0 { dice.usize(1..=most) } else { 0 };
    moments(dice, count, frames)
}

impl Device {
    fn new(dice: &mut Rng, place: usize, second: Frame, frames: Frame) -> Device {
        let coding = match dice.u8(..5) {
            0 => Coding::Data,
            1 => Coding::Intra,
            kind => Coding::LongGop { runs: dice.i64(2..7), b_pictures: dice.i64(0..3), is_open: kind == 2 },
        };
        let starts_primary = dice.u8(..if place == 0 { 2 } else { 6 }) == 0;
        let modes = [StreamingMode::Continuous, StreamingMode::Segmented, StreamingMode::Intermittent];
        let mode = modes[if dice.bool() { 0 } else { dice.usize(..3) }];

        let mut sessions = Vec::new();
        let mut on = if dice.u8(..3) == 0 { dice.i64(0..frames / 2) } else { 0 };
        for off in mishaps(dice, 2, frames).into_iter().chain([frames]) {
            if off > on + second {
                sessions.push(Session { frames: on..off, has_footer: dice.bool() });
                on = off + dice.i64(second / 2..6 * second);
            }
        }
        let presses = dice.usize(..6);
        let starts_rolling = dice.u8(..3) == 0;
        let far = |dice: &mut Rng| dice.i64(60..3600) * second * if dice.bool() { 1 } else { -1 };
        let longest_stall = PATIENCE_SECONDS * second / 2;
        Device {
            coding,
            mode,
            is_rtp: dice.u8(..4) > 0,
            lag_ms: dice.i64(0..600),
            sessions,
            rec: starts_rolling.then_some(0).into_iter().chain(moments(dice, presses, frames)).collect(),
            role: starts_primary.then_some(0).into_iter().chain(mishaps(dice, 2, frames)).collect(),
            jams: mishaps(dice, 2, frames).into_iter().map(|at| (at, far(dice))).collect(),
            unplugged: mishaps(dice, 2, frames).into_iter().map(|at| at..at + dice.i64(1..5 * second)).collect(),
            losses: mishaps(dice, 6, frames),
            stalls: mishaps(dice, 2, frames).into_iter().map(|at| at..at + dice.i64(1..longest_stall)).collect(),
        }
    }

    pub(crate) fn timecode_offset(&self, frame: Frame) -> i64 {
        self.jams.iter().filter(|&&(at, _)| at <= frame).map(|&(_, by)| by).sum()
    }
}

/// Whether a flag that changes at each of `changes` is up at `frame`.
pub(crate) fn is_up(changes: &[Frame], frame: Frame) -> bool {
    changes.iter().filter(|&&at| at <= frame).count() % 2 == 1
}
