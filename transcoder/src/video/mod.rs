//! Transcodes the picture to a ladder of H.264, with an `ffmpeg` child.

mod command;
mod decoded;
mod filters;
mod intra;
mod nut;
mod tone_map;
mod transcoder;

pub(crate) use command::TranscodeCommand;
pub(crate) use intra::standard_intra_sets;
pub(crate) use nut::NutReader;
pub(crate) use transcoder::Transcoder;
