//! Makes the frames of a program that has no pictures, by the times of its sound and its data.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use mxf_klv::Rate;

use super::rate::choose_rate;
use super::schedule::Slot;
use super::time_base::SECOND;
use crate::packet::Time;

/// Without ancillary data for this long, there is nothing to fit a rate to.
const LONGEST_WAIT: Time = 3 * SECOND;

pub(super) struct Metronome {
    pub rate: Option<Rate>,
    first: Time,
    /// The latest packet's time, and when it arrived.
    latest: Time,
    latest_arrival: SystemTime,
    /// The times of the frames that ancillary data has come for, until the rate is chosen.
    frame_times: Vec<Time>,
    frames: i64,
}

impl Metronome {
    pub(super) fn new(rate: Option<Rate>, first: Time, arrival: SystemTime) -> Metronome {
        Metronome {
            rate,
            first,
            latest: first,
            latest_arrival: arrival,
            frame_times: Vec::new(),
            frames: 0,
        }
    }

    pub(super) fn latest(&self) -> Time {
        self.latest
    }

    /// `starts_frame` says that the packet is ancillary data of a frame or a first field.
    pub(super) fn note(&mut self, time: Time, arrival: SystemTime, starts_frame: bool) {
        if time >= self.latest {
            self.latest = time;
            self.latest_arrival = arrival;
        }
        if starts_frame && self.rate.is_none() && self.frame_times.last() < Some(&time) {
            self.frame_times.push(time);
        }
    }

    /// Adds a slot for each frame that has begun; at the `end` of the sound, up to there.
    pub(super) fn advance(&mut self, end: Option<Time>, slots: &mut VecDeque<Slot>) {
        if self.rate.is_none() {
            let is_final = end.is_some() || self.latest - self.first > LONGEST_WAIT;
            self.rate = choose_rate(None, &self.frame_times, is_final);
            self.first = self.frame_times.first().copied().unwrap_or(self.first);
        }
        let Some(rate) = self.rate else { return };
        // Time stamps are rounded, so a frame's may be a little before its start.
        let margin = rate.duration_of(1).as_nanos() as Time / 100;
        let until = (self.latest + margin).max(end.map_or(Time::MIN, |end| end - margin));
        loop {
            let start = self.first + rate.duration_of(self.frames).as_nanos() as Time;
            if start > until {
                return;
            }
            let age = Duration::from_nanos((self.latest - start).max(0) as u64);
            let arrival = self.latest_arrival.checked_sub(age);
            slots.push_back(Slot {
                start,
                arrival: arrival.unwrap_or(self.latest_arrival),
                picture: None,
                timecode: None,
            });
            self.frames += 1;
        }
    }
}
