//! Picture type and display order, read from the bitstream: a sender's index comes late and is
//! sometimes wrong.

mod coded;
mod decodability;
mod display_order;
mod h264;
mod h264_skip;
mod hevc;
mod mark;
mod mpeg2;
mod mpeg2_repeat;
mod nal;
mod order;
mod padding;
mod parser;
mod properties;

pub(crate) use coded::CodedPicture;
pub use decodability::Decodability;
pub use display_order::DisplayOrder;
pub use hevc::HevcSequence;
pub(crate) use mark::{EMPTY_H264, EMPTY_HEVC, PictureOrigin};
pub use nal::nal_units;
pub(crate) use order::ReorderBuffer;
pub use padding::PicturePadding;
pub(crate) use parser::PictureParser;
pub use properties::{Access, Picture, PictureKind};
