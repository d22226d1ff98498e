//! QuickTime and MP4 files (ISO/IEC 14496-12).

mod boxes;
mod demuxer;
mod description;
mod fragments;
mod samples;
mod table;
#[cfg(test)]
mod tests;
mod timing;
mod track;

pub use demuxer::{Mp4Demuxer, fuzz};
