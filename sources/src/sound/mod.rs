//! Sound packets to timed PCM, and linear timecode from that.

mod aac;
mod ac3;
mod aes3;
mod block;
mod builtin;
mod decoder;
mod external;
mod frame;
mod framer;
mod fuzz;
mod latm;
mod ltc;
mod mpeg;
mod pcm;
mod queue;
mod router;
#[cfg(test)]
mod tests;

pub(crate) use block::SoundBlock;
pub(crate) use decoder::SoundDecoder;
pub use external::{DecoderOutput, DecoderProcess, ExternalCodec, StartDecoder};
pub use fuzz::fuzz;
pub(crate) use ltc::LtcReader;
