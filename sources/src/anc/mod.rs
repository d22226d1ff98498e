//! Ancillary data (ST 291): its carriage in ST 2038 and RFC 8331, and the timecode, record flag and
//! clip name in it.

mod blackmagic;
mod camera;
mod frame;
mod fuzzing;
mod message;
mod payload;
mod red;
mod rp188;
#[cfg(test)]
mod tests;

pub(crate) use camera::CameraStatus;
pub(crate) use frame::AncFrame;
pub use fuzzing::fuzz;
pub(crate) use payload::is_second_field;
pub(crate) use rp188::timecode;
