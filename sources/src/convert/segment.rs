//! Frames that follow on from one another in one format, while they wait to become units.

use std::collections::VecDeque;

use mxf_klv::Rate;

use super::assembler::Assembler;
use super::metronome::Metronome;
use super::schedule::{Schedule, Slot};
use crate::packet::Time;

/// Frames stop waiting for other tracks when there are more than this many.
const MAX_WAITING_SLOTS: usize = 1200;
const MAX_WAITING_BYTES: usize = 512 << 20;

/// What makes a segment's slots.
pub(super) enum Pacing {
    Pictures(Box<Schedule>),
    NoPictures(Metronome),
}

pub(super) struct Segment {
    pub pacing: Pacing,
    pub slots: VecDeque<Slot>,
    pub assembler: Assembler,
}

impl Segment {
    pub(super) fn new(pacing: Pacing) -> Segment {
        Segment {
            pacing,
            slots: VecDeque::new(),
            assembler: Assembler::default(),
        }
    }

    pub(super) fn rate(&self) -> Option<Rate> {
        match &self.pacing {
            Pacing::Pictures(schedule) => schedule.rate,
            Pacing::NoPictures(metronome) => metronome.rate,
        }
    }

    /// How many slots the first run has, and when it ends.
    pub(super) fn first_run(&self) -> Option<(usize, Time)> {
        let ends_run = |slot: &Slot| {
            let picture = slot.picture.as_ref();
            picture.is_none_or(|picture| picture.properties.completes_order)
        };
        let last = self.slots.iter().position(ends_run)?;
        let period = self.rate()?.duration_of(1).as_nanos() as Time;
        Some((last + 1, self.slots[last].start + period))
    }

    pub(super) fn is_overfull(&self) -> bool {
        let pictures = self.slots.iter().filter_map(|slot| slot.picture.as_ref());
        let bytes: usize = pictures.map(|picture| picture.data.len()).sum();
        self.slots.len() > MAX_WAITING_SLOTS || bytes > MAX_WAITING_BYTES
    }
}
