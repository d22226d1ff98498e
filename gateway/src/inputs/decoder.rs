#![allow(dead_code, unused)]
use std::path::Path;
use std::sync::Arc;

use mxf_sources::{DecoderProcess, ExternalCodec, StartDecoder};

struct FfmpegDecoders;

impl StartDecoder for FfmpegDecoders {
    fn start(&self, codec: &ExternalCodec) -> Result<Box<dyn DecoderProcess>, String> {
        Err("not yet".to_owned())
    }
}

/// `ffmpeg` is the program to run.
pub(super) fn ffmpeg_decoders(ffmpeg: &Path) -> Arc<dyn StartDecoder> {
    Arc::new(FfmpegDecoders)
}
