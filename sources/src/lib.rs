//! Other containers to MXF edit units, with no sockets or clocks.
#![allow(dead_code, unused, missing_docs)]

mod anc;
mod convert;
mod event;
mod flv;
pub mod fuzzing;
mod label;
mod labelling;
mod mp4;
mod options;
mod packet;
mod picture;
mod reader;
mod settings;
mod sound;
mod st2110;
mod ts;

pub use event::SourceEvent;
pub use flv::{RtmpEvent, RtmpSession};
pub use label::Label;
pub use mp4::Mp4Demuxer;
pub use options::SourceOptions;
pub use packet::{
    AncCoding, Coding, Item, Packet, PictureCoding, Program, RawFormat, SoundCoding, Time,
};
pub use reader::SourceReader;
pub use settings::{TimecodeChoice, TriggerChoice};
pub use sound::{DecoderOutput, DecoderProcess, ExternalCodec, StartDecoder};
pub use st2110::St2110Demuxer;
