//! H.264 and HEVC as MP4 wants them: parameter sets in the header, and lengths before NAL units
//! (ISO/IEC 14496-15).

mod avc;
mod bits;
mod black;
mod described;
mod hevc;
mod nal;
mod parameter_sets;
mod sps;

pub(crate) use black::BlackEncoder;
pub(crate) use described::{DescribedSets, with_signal};
pub(crate) use nal::{with_lengths, with_start_codes};
pub(crate) use parameter_sets::ParameterSets;
pub(crate) use sps::CodecFamily;
