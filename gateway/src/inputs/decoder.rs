#![allow(dead_code, unused)]
use std::path::Path;
use std::sync::Arc;

use mxf_sources::StartDecoder;

struct FfmpegDecoders;

impl StartDecoder for FfmpegDecoders {}

/// `ffmpeg` is the program to run.
pub(super) fn ffmpeg_decoders(ffmpeg: &Path) -> Arc<dyn StartDecoder> {
    Arc::new(FfmpegDecoders)
}
