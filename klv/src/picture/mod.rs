//! Picture type and display order, read from the bitstream: a sender's index comes late and is
//! sometimes wrong.

mod coded;
mod decodability;
mod h264;
mod h264_skip;
mod hevc;
mod mpeg2;
mod nal;
mod order;
mod parser;
mod properties;

pub(crate) use coded::CodedPicture;
pub use decodability::Decodability;
pub use hevc::HevcSequence;
pub use nal::nal_units;
pub(crate) use order::ReorderBuffer;
pub(crate) use parser::PictureParser;
pub use properties::{Access, Picture, PictureKind};
