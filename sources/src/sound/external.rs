//! What is asked of a decoder outside this process.

use bytes::Bytes;

/// A coding that needs an external decoder.
#[derive(Clone, Debug, PartialEq)]
pub enum ExternalCodec {
    /// AAC of any profile, each frame with its ADTS header.
    Adts,
    /// Bare AAC frames under this AudioSpecificConfig.
    Aac(Bytes),
    /// MPEG audio, layer II.
    Mp2,
    /// AC-3.
    Ac3,
    /// E-AC-3, each frame followed by those of its dependent substreams.
    Eac3,
}

/// Starts a decoder outside this process.
pub trait StartDecoder: Send + Sync {
    /// An error says, in one line, why no decoder can be had. It is not worth asking again.
    fn start(&self, codec: &ExternalCodec) -> Result<Box<dyn DecoderProcess>, String>;
}

/// Decodes frames that all have one rate and one layout of channels. Dropping it ends it.
///
/// It answers each frame once and in order, with `Sound` or `Lost`, even if it has to restart.
pub trait DecoderProcess: Send {
    /// Takes one whole frame. It never waits.
    fn push(&mut self, frame: Bytes);

    /// No more frames will come. It never waits.
    fn close(&mut self);

    /// Waits, for a limited time, until the next `frames` answers are ready.
    fn wait(&mut self, frames: usize);

    /// It never waits.
    fn pop(&mut self) -> Option<DecoderOutput>;
}

/// What a [`DecoderProcess`] gives.
#[derive(Debug, PartialEq)]
pub enum DecoderOutput {
    /// The sound of the next frame.
    Sound {
        /// In hertz.
        sample_rate: u32,
        /// How many are interleaved.
        channels: usize,
        /// Full scale is that of `i32`.
        samples: Vec<i32>,
    },
    /// The next frame could not be decoded.
    Lost,
    /// One line for the operator. It answers no frame.
    Failure(String),
}
