//! Header metadata: the sender's sets, what they say, and the edits that a new file or stream
//! needs.

mod build;
mod codec;
mod colour;
mod describe;
mod edit;
mod format;
mod geometry;
mod graph;
mod header;
mod identity;
mod import;
mod live;
mod merge;
mod merge_header;
mod model;
mod pcm;
mod picture_descriptor;
mod picture_format;
mod picture_labels;
mod raster;
mod rebase;
mod renumber;
mod set;
mod track;

pub use build::DataTrack;
pub use codec::{Codec, Media};
pub use colour::Colour;
pub use describe::EssenceTrack;
pub use format::Format;
pub use geometry::{Extent, Geometry, Scan};
pub use header::Header;
pub use identity::Identity;
pub use live::{LiveFlags, StreamingMode};
pub use merge::Merge;
pub use picture_format::{PictureFormat, PictureProfile};
pub use raster::{Packing, Raster};
pub(crate) use rebase::UnitSpan;
pub use track::Track;
