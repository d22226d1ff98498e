//! How numbered frames of sound go to `ffmpeg`, and come back as PCM.
//!
//! FFmpeg leaves out a frame that it cannot decode. So frames go in as Matroska, with their number
//! as their time in seconds, and each comes back after a line of `framecrc` that gives that time.

use std::io::{self, BufRead, Read};
use std::process::Command;

use super::process::{FfmpegProcess, split_arguments};

/// One muxer writes both, so the order is fixed.
const OUTPUT: &str = "[f=framecrc:flush_packets=1]pipe:1|[f=s32le:flush_packets=1]pipe:1";
const MAX_LINE_BYTES: u64 = 256;
const MAX_FRAME_SAMPLES: usize = 8192;
const MAX_CHANNELS: usize = 64;
const MAX_SAMPLE_RATE: u32 = 192_000;

// Matroska's elements (RFC 9559).
const EBML: &[u8] = &[0x1a, 0x45, 0xdf, 0xa3];
const DOC_TYPE: &[u8] = &[0x42, 0x82];
const ENDLESS_SEGMENT: &[u8] = &[0x18, 0x53, 0x80, 0x67, 0xff];
const INFO: &[u8] = &[0x15, 0x49, 0xa9, 0x66];
const TIMESTAMP_SCALE: &[u8] = &[0x2a, 0xd7, 0xb1];
const TRACKS: &[u8] = &[0x16, 0x54, 0xae, 0x6b];
const TRACK_ENTRY: &[u8] = &[0xae];
const TRACK_NUMBER: &[u8] = &[0xd7];
const TRACK_TYPE: &[u8] = &[0x83];
const CODEC_ID: &[u8] = &[0x86];
const CODEC_PRIVATE: &[u8] = &[0x63, 0xa2];
const AUDIO: &[u8] = &[0xe1];
const CLUSTER: &[u8] = &[0x1f, 0x43, 0xb6, 0x75];
const TIMESTAMP: &[u8] = &[0xe7];
const SIMPLE_BLOCK: &[u8] = &[0xa3];
const AUDIO_TRACK: u8 = 2;
/// Track 1, at the cluster's time, and a key frame.
const BLOCK_HEADER: &[u8] = &[0x81, 0, 0, 0x80];
const NANOSECONDS_PER_TICK: u32 = 1_000_000;
const TICKS_PER_FRAME: u64 = 1000;

/// The sound of one frame.
pub struct DecodedFrame {
    /// As given to [`frame`].
    pub number: u64,
    /// In hertz.
    pub sample_rate: u32,
    /// How many are interleaved.
    pub channels: usize,
    /// Full scale is that of `i32`.
    pub samples: Vec<i32>,
}

/// Starts a decoder for a codec as Matroska names it. `config` may be empty.
pub fn spawn(
    ffmpeg: Command,
    codec_id: &str,
    config: &[u8],
) -> io::Result<FfmpegProcess<DecodedFrame>> {
    // A recording keeps the whole dynamic range, which FFmpeg would compress as AC-3 asks.
    let range = if codec_id.ends_with("AC3") {
        "-drc_scale 0 "
    } else {
        ""
    };
    let line = format!(
        "-copyts -filter_threads 1 {range}-f matroska -i pipe:0 -map 0 -c:a pcm_s32le -f tee"
    );
    let mut reader = FrameReader::default();
    let process = FfmpegProcess::try_spawn(ffmpeg, &split_arguments(&line), OUTPUT, move |pipe| {
        reader.read(pipe)
    })?;
    process.feed(header(codec_id, config));
    Ok(process)
}

fn element(id: &[u8], parts: &[&[u8]]) -> Vec<u8> {
    const FOUR_BYTE_SIZE: u32 = 1 << 28;
    let body = parts.concat();
    let size = FOUR_BYTE_SIZE | body.len() as u32;
    [id, &size.to_be_bytes(), &body].concat()
}

fn header(codec_id: &str, config: &[u8]) -> Vec<u8> {
    let mut track = element(TRACK_NUMBER, &[&[1]]);
    track.extend(element(TRACK_TYPE, &[&[AUDIO_TRACK]]));
    track.extend(element(CODEC_ID, &[codec_id.as_bytes()]));
    if !config.is_empty() {
        track.extend(element(CODEC_PRIVATE, &[config]));
    }
    // FFmpeg needs this element, but takes the rate and the channels from the frames.
    track.extend(element(AUDIO, &[]));

    let mut header = element(EBML, &[&element(DOC_TYPE, &[b"matroska"])]);
    header.extend(ENDLESS_SEGMENT);
    let scale = element(TIMESTAMP_SCALE, &[&NANOSECONDS_PER_TICK.to_be_bytes()]);
    header.extend(element(INFO, &[&scale]));
    header.extend(element(TRACKS, &[&element(TRACK_ENTRY, &[&track])]));
    header
}

/// What to feed the decoder for one frame.
pub fn frame(number: u64, data: &[u8]) -> Vec<u8> {
    let time = element(TIMESTAMP, &[&(number * TICKS_PER_FRAME).to_be_bytes()]);
    let block = element(SIMPLE_BLOCK, &[BLOCK_HEADER, data]);
    element(CLUSTER, &[&time, &block])
}

#[derive(Default)]
pub(crate) struct FrameReader {
    sample_rate: u32,
}

impl FrameReader {
    /// `None` at the end, or at anything unexpected.
    pub(crate) fn read(&mut self, pipe: &mut impl BufRead) -> Option<DecodedFrame> {
        let line = self.read_frame_line(pipe)?;
        // The stream, two times and a duration in samples, the size and a checksum.
        let mut fields = line.split(',').skip(2).map(str::trim);
        let time: i64 = fields.next()?.parse().ok()?;
        let length: usize = fields.next()?.parse().ok()?;
        let size: usize = fields.next()?.parse().ok()?;
        if !(1..=MAX_FRAME_SAMPLES).contains(&length) || !size.is_multiple_of(4 * length) {
            return None;
        }
        let channels = size / (4 * length);
        let is_plausible = (1..=MAX_CHANNELS).contains(&channels)
            && (1..=MAX_SAMPLE_RATE).contains(&self.sample_rate);
        if !is_plausible {
            return None;
        }
        let mut words = vec![[0; 4]; size / 4];
        pipe.read_exact(words.as_flattened_mut()).ok()?;
        let rate = i64::from(self.sample_rate);
        Some(DecodedFrame {
            number: u64::try_from(time.checked_add(rate / 2)? / rate).ok()?,
            sample_rate: self.sample_rate,
            channels,
            samples: words.into_iter().map(i32::from_le_bytes).collect(),
        })
    }

    fn read_frame_line(&mut self, pipe: &mut impl BufRead) -> Option<String> {
        loop {
            let mut line = String::new();
            pipe.by_ref()
                .take(MAX_LINE_BYTES)
                .read_line(&mut line)
                .ok()?;
            if let Some(rate) = line.strip_prefix("#sample_rate 0:") {
                self.sample_rate = rate.trim().parse().ok()?;
            } else if !line.starts_with('#') {
                return Some(line);
            }
        }
    }
}
