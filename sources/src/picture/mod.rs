//! Packets of a picture track to frames, with their format, rate and timecode.

mod bits;
mod clock;
mod cutter;
mod format;
mod frame;
mod framer;
mod h264;
mod headers;
mod hevc;
mod hevc_sets;
mod long_gop;
mod mpeg2;
mod parameter_sets;
mod prores;
mod sei;
mod syntax;
#[cfg(test)]
mod tests;

pub(crate) use frame::{FramedPicture, PictureTimecode};
pub(crate) use framer::PictureFramer;
pub use framer::fuzz;
