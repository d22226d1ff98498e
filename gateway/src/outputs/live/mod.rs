//! An input's live output: a thread that packages its units as CMAF, and hands the segments on.

mod message;
mod numbering;
mod output;
mod thread;
mod values;

pub(crate) use message::LiveSetup;
pub(crate) use output::{LiveOutput, LiveSender};
pub(crate) use thread::{LiveHandles, SegmentOutputs};
