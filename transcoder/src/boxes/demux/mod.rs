//! Makes CMAF tracks of any fragmented MP4: one with several tracks, with offsets that count from
//! the stream's start, or with its first samples in the `moov`. What is CMAF already is passed on
//! byte for byte.

mod demuxer;
mod header;
mod runs;
mod samples;
mod table;
mod writer;

pub use demuxer::Demuxer;
