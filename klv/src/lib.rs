//! MXF bytes to values and back, with no sockets, files or clocks.
//!
//! A [`Reader`] joins a stream at any byte and yields [`Unit`]s, each with its timecode and display
//! order. A [`FileWriter`] lays units out as an OP1a file, and a [`StreamWriter`] as an MXF Live
//! stream.
//!
//! ```
//! use mxf_klv::{Event, Reader};
//! use std::time::SystemTime;
//!
//! let mut reader = Reader::default();
//! reader.push(b"bytes from a socket or a file", SystemTime::now());
//! reader.finish();
//! while let Some(event) = reader.next_event() {
//!     if let Event::Unit(unit) = event {
//!         println!("{}: {} bytes", unit.timecode, unit.size());
//!     }
//! }
//! assert_eq!(reader.headers_read(), 0);
//! ```

mod acquisition;
mod anc;
mod conversion;
mod fault;
mod fields;
mod file_check;
mod generic;
mod index;
mod label;
mod limits;
mod metadata;
mod partition;
mod picture;
mod reader;
mod stand_in;
mod survey;
mod system_item;
#[cfg(test)]
mod testing;
mod time;
mod tracker_sample;
mod triplet;
mod unit;
mod writer;

pub use acquisition::{Reading, Value};
pub use anc::{AncField, AncPacket, AncPlace};
pub use conversion::{Conversion, TimecodeSource};
pub use fault::Fault;
pub use file_check::FileCheck;
pub use generic::{GenericPiece, GenericStreams};
pub use label::Ul;
pub use metadata::{
    Codec, Colour, DataTrack, EssenceTrack, Extent, Format, Geometry, Header, Identity, LiveFlags,
    Media, Merge, Packing, PictureFormat, PictureProfile, Raster, Scan, StreamingMode, Track,
};
pub use picture::{
    Access, Decodability, DisplayOrder, HevcSequence, Picture, PictureKind, PicturePadding,
    nal_units,
};
pub use reader::{Ending, Event, Layout, Options, Reader};
pub use survey::Survey;
pub use time::{Rate, Timecode};
pub use tracker_sample::{TrackerProtocol, TrackerSample};
pub use triplet::Klv;
pub use unit::Unit;
pub use writer::{Closing, FileWriter, Salvage, Salvaged, StreamWriter, Unsalvageable};
