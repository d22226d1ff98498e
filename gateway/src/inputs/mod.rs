//! Where edit units come from: a folder for each transport, and the thread that reads an input.

mod command;
mod datagram;
mod decoder;
mod file;
mod open;
mod retry;
mod rtmp;
mod rtsp;
mod source;
mod srt;
mod st2110;
mod stream;
mod tcp;
mod thread;
mod transport;

pub(crate) use open::{open_source, plain_options, read_units, source_options};
pub(crate) use rtsp::fuzz as fuzz_rtsp;
pub(crate) use source::{Received, UnitSource};
pub(crate) use thread::{InputHandles, OpenInput};
