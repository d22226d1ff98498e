//! Transcodes the picture to a ladder of H.264, with an `ffmpeg` child.

mod filters;
mod intra;
mod nut;
mod recipe;
mod source;
mod tone_map;
mod transcoder;

pub(crate) use intra::usual_intra_parameters;
pub(crate) use nut::Reader as NutReader;
pub(crate) use recipe::Recipe;
pub(crate) use transcoder::Transcode;
