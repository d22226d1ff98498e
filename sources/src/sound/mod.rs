use std::sync::Arc;

use crate::label::Label;
use crate::packet::{Packet, SoundCoding, Time};

pub enum ExternalCodec {}
pub trait DecoderProcess: Send {}
/// Starts a decoder outside this process.
pub trait StartDecoder: Send + Sync {}

/// Decoded sound.
pub(crate) struct SoundBlock {
    /// When its first sample is heard.
    pub time: Time,
    pub sample_rate: u32,
    pub channels: usize,
    /// Interleaved. Full scale is that of `i32`.
    pub samples: Vec<i32>,
    /// Whether sound before it was lost, or could not be decoded.
    pub follows_loss: bool,
}

/// Decodes one track.
pub(crate) struct SoundDecoder;

impl SoundDecoder {
    pub(crate) fn new(coding: &SoundCoding, external: Option<Arc<dyn StartDecoder>>) -> Self {
        SoundDecoder
    }

    /// It never waits.
    pub(crate) fn push(&mut self, packet: Packet) {}

    pub(crate) fn note_loss(&mut self) {}

    /// Waits, for a limited time, until an external decoder has returned what it can of the frames
    /// that start before `time`.
    pub(crate) fn catch_up(&mut self, time: Time) {}

    /// No more will come. It waits, for a limited time, for all that an external decoder holds.
    pub(crate) fn finish(&mut self) {}

    /// An error is one line for the operator.
    pub(crate) fn pop(&mut self) -> Option<Result<SoundBlock, String>> {
        None
    }
}

pub(crate) struct LtcFrame {
    /// Where the frame that it labels starts, counted from the first sample pushed.
    pub first_sample: i64,
    pub label: Label,
}

/// Reads linear timecode from one channel.
pub(crate) struct LtcReader;

impl LtcReader {
    pub(crate) fn new(sample_rate: u32) -> LtcReader {
        LtcReader
    }

    pub(crate) fn push(&mut self, samples: &[i32]) {}

    /// A frame is given once the one before or the one after it bears it out, by having the
    /// neighbouring label or the same.
    pub(crate) fn pop(&mut self) -> Option<LtcFrame> {
        None
    }
}

pub fn fuzz(bytes: &[u8]) {}
