//! The take logic, in named scenarios and under random ones.

mod boundaries;
mod file_inputs;
mod fixtures;
mod leadership;
mod merging;
mod property;
mod simulation;
mod switch;
mod timecode;
mod trackers;
