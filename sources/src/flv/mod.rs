//! RTMP from a publisher, and the FLV tags that it carries.

mod amf;
mod chunks;
mod demuxer;
mod fuzzing;
#[cfg(test)]
pub(crate) mod judges;
mod script;
mod session;
mod start_codes;
mod tags;
#[cfg(test)]
mod tests;

pub use fuzzing::fuzz;
pub use session::{RtmpEvent, RtmpSession};
pub(crate) use start_codes::{NalCoding, StartCodeConverter};
