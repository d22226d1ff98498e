//! Makes edit units of a program's packets: one for each picture at a constant rate, with the sound
//! and the data that go with it.

mod assembler;
mod converter;
mod data;
mod frame;
mod frame_clock;
mod metronome;
mod pictures;
mod rate;
mod resample;
mod schedule;
mod segment;
mod sound_lock;
mod time_base;
mod track_clock;
mod tracks;

pub(crate) use converter::Converter;
pub(crate) use frame::{Converted, StatedTimecode};
