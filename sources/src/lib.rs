//! Other containers to MXF edit units, with no sockets or clocks.
//!
//! A [`SourceReader`] takes the bytes of MXF or MPEG-TS, or the [`Item`]s of one of the demuxers.
//! It yields an MXF Live stream at a constant rate, with the timecode and the flags that its
//! [`SourceOptions`] ask for.
//!
//! ```
//! use mxf_klv::Event;
//! use mxf_sources::{SourceEvent, SourceOptions, SourceReader, TriggerChoice};
//! use std::time::SystemTime;
//!
//! let mut options = SourceOptions::default();
//! options.trigger = TriggerChoice::Timecode;
//! let mut reader = SourceReader::new(options);
//! reader.push(b"bytes from a socket or a file", SystemTime::now());
//! reader.finish();
//! while let Some(event) = reader.next_event() {
//!     if let SourceEvent::Stream(Event::Unit(unit)) = event {
//!         println!("{}: in a take: {:?}", unit.timecode, unit.frame_interest);
//!     }
//! }
//! assert!(!reader.has_header());
//! ```

mod anc;
mod convert;
mod event;
mod flv;
#[doc(hidden)]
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
