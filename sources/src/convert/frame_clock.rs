//! Lays pictures with uneven times on frames of even length.
//!
//! Every picture gets a frame. The clock says what stretch of the sender's time each frame stands
//! for, and follows the pictures slowly, so that the sound can be bent to it unheard.

use mxf_klv::Rate;

use crate::packet::Time;

/// The clock makes up one part in this many of its error with each frame.
const SMOOTHING: Time = 20;
/// It runs slow by at most one part in this many. Pictures that come more slowly get padding.
const SLOWEST: Time = 100;
/// Over this many pictures, it is judged whether they come far too fast for the rate.
const PICTURES_TO_JUDGE: u32 = 100;

pub(super) struct FrameClock {
    period: Time,
    /// Where the next frame starts.
    next: Time,
    pictures: u32,
    /// How far it has been set back during those pictures.
    set_back: Time,
    pub is_outrun: bool,
}

impl FrameClock {
    pub(super) fn new(rate: Rate, start: Time) -> FrameClock {
        FrameClock {
            period: rate.duration_of(1).as_nanos() as Time,
            next: start,
            pictures: 0,
            set_back: 0,
            is_outrun: false,
        }
    }

    pub(super) fn period(&self) -> Time {
        self.period
    }

    /// How much later `time` is than the start of the frame so many `ahead` of the next.
    pub(super) fn error(&self, time: Time, ahead: usize) -> Time {
        time - self.next - ahead as Time * self.period
    }

    /// The part of a picture's error that the `following` picture shares. The rest is jitter.
    pub(super) fn lasting_error(&self, time: Time, following: Option<Time>) -> Time {
        let error = self.error(time, 0);
        let next_error = following.map_or(error, |following| self.error(following, 1));
        next_error.clamp(error.min(0), error.max(0))
    }

    /// How many frames have no picture, before one with this lasting `error`.
    pub(super) fn frames_missing(&self, error: Time) -> Time {
        ((error + self.period / 2 - 1) / self.period).max(0)
    }

    /// Moves the clock at once, so that the sound skips or waits.
    pub(super) fn step(&mut self, amount: Time) {
        self.next += amount;
        self.set_back -= amount.clamp(-self.period, 0);
    }

    /// The start of the next frame, which has no picture or one without a time.
    pub(super) fn tick(&mut self) -> Time {
        let start = self.next;
        self.next += self.period;
        start
    }

    /// The start of the next frame, whose picture is at `time`.
    pub(super) fn tick_for(&mut self, time: Time) -> Time {
        let error = self.error(time, 0).max(-self.period / 2);
        let start = self.tick();
        self.next += (error / SMOOTHING).min(self.period / SLOWEST);
        self.pictures += 1;
        if self.pictures == PICTURES_TO_JUDGE {
            self.is_outrun = self.set_back > 10 * self.period;
            self.pictures = 0;
            self.set_back = 0;
        }
        start
    }
}
