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
        // The fast coder costs half as much, and FFmpeg's manual rates it worse only below 64
        // kbit/s a channel.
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
