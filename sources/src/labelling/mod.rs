//! Gives units their timecode and their MXF Live flags, by an input's settings.

mod clock;
mod follower;
mod headers;
mod labeller;
mod mxf;
mod readings;
mod take_name;

pub(crate) use labeller::Labeller;
pub(crate) use mxf::MxfLabeller;
