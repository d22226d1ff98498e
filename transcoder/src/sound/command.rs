//! How `ffmpeg` is asked for AAC.

use std::path::PathBuf;

use bytes::Bytes;

use super::adts;
use crate::ffmpeg::{FfmpegProcess, split_arguments};

pub(super) struct AacCommand {
    pub ffmpeg: PathBuf,
    pub sample_rate: u32,
    pub channels: usize,
    pub bitrate: u32,
}

impl AacCommand {
    pub(super) fn spawn(&self) -> Result<FfmpegProcess<Bytes>, String> {
        let AacCommand {
            ffmpeg,
            sample_rate,
            channels,
            bitrate,
        } = self;
        // FFmpeg's manual has the fast coder, at half the cost, as the worse one only below 64 kbit/s.
        let coder = if *bitrate as usize >= 64_000 * channels {
            "fast"
        } else {
            "twoloop"
        };
        let line = format!(
            "-f s32le -ar {sample_rate} -ac {channels} -i pipe:0 -c:a aac -aac_coder {coder} -b:a {bitrate} -f adts"
        );
        FfmpegProcess::spawn(ffmpeg, &split_arguments(&line), adts::read)
    }
}
