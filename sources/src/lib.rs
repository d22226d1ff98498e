//! Other containers to MXF edit units, with no sockets or clocks.
#![allow(dead_code, unused, missing_docs)]

mod anc;
mod flv;
pub mod fuzzing;
mod label;
mod mp4;
mod packet;
mod picture;
mod settings;
mod sound;
mod st2110;

pub use flv::FlvDemuxer;
pub use label::Label;
pub use mp4::Mp4Demuxer;
pub use packet::{
    AncCoding, Coding, Item, Packet, PictureCoding, Program, RawFormat, SoundCoding, Time,
};
pub use settings::{TimecodeChoice, TriggerChoice};
pub use sound::{DecoderProcess, ExternalCodec, StartDecoder};
pub use st2110::St2110Demuxer;
