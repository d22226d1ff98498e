//! How `ffmpeg` is asked for AAC, and how its answer is read.

use std::io::Read;
use std::path::PathBuf;

use bytes::Bytes;

use crate::child::{Child, words};

const ADTS_HEADER: usize = 7;

pub(super) struct Recipe {
    pub ffmpeg: PathBuf,
    pub sample_rate: u32,
    pub channels: usize,
    pub bitrate: u32,
}

impl Recipe {
    pub(super) fn spawn(&self) -> Result<Child<Bytes>, String> {
        let Recipe { ffmpeg, sample_rate, channels, bitrate } = self;
        // FFmpeg's manual has the fast coder, at half the cost, as the worse one only below 64 kbit/s.
        let coder = if *bitrate as usize >= 64_000 * channels { "fast" } else { "twoloop" };
        let line = format!(
            "-f s32le -ar {sample_rate} -ac {channels} -i pipe:0 -c:a aac -aac_coder {coder} -b:a {bitrate} -f adts"
        );
        Child::spawn(ffmpeg, &words(&line), read_adts)
    }
}

/// The raw frame inside the next ADTS frame (ISO/IEC 14496-3, 1.A.2.2).
fn read_adts(from: &mut impl Read) -> Option<Bytes> {
    let mut header = [0; ADTS_HEADER];
    from.read_exact(&mut header).ok().filter(|()| header[..2] == [0xff, 0xf1])?;
    let length = usize::from(header[3] & 3) << 11 | usize::from(header[4]) << 3 | usize::from(header[5] >> 5);
    let mut frame = vec![0; length.checked_sub(ADTS_HEADER)?];
    from.read_exact(&mut frame).ok()?;
    Some(frame.into())
}
