//! Streams that FFmpeg makes and decodes, and ways to send them.

use std::io::Write;
use std::process::{Command, Stdio};
use std::time::SystemTime;

use bytes::Bytes;

use crate::packet::{Packet, SoundCoding, Time};
use crate::sound::{SoundBlock, SoundDecoder};

pub(super) const START: Time = 3_600_000_000_000;

/// What FFmpeg writes when it is given `input` and these arguments, which hold no spaces.
pub(super) fn ffmpeg(arguments: &str, input: &[u8]) -> Vec<u8> {
    let mut child = Command::new("ffmpeg")
        .args(["-v", "error"])
        .args(arguments.split(' '))
        .arg("pipe:1")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .expect("ffmpeg must be installed");
    let mut stdin = child.stdin.take().unwrap();
    let output = std::thread::scope(|scope| {
        scope.spawn(move || stdin.write_all(input));
        child.wait_with_output().unwrap()
    });
    assert!(output.status.success(), "ffmpeg {arguments}");
    output.stdout
}

/// Half a second of a sweep that differs in each channel, so that no shift or swap goes unseen.
pub(super) fn encode(sample_rate: u32, channels: usize, output: &str) -> Vec<u8> {
    let sweeps: Vec<_> = (1..=channels)
        .map(|channel| format!("0.5*sin(2*PI*t*({channel}*100+900*t))"))
        .collect();
    let source = format!("aevalsrc={}:s={sample_rate}:d=0.5", sweeps.join("|"));
    ffmpeg(&format!("-f lavfi -i {source} {output}"), &[])
}

pub(super) fn integers(bytes: &[u8]) -> Vec<i32> {
    let words = bytes.as_chunks().0.iter();
    words.map(|&word| i32::from_le_bytes(word)).collect()
}

/// FFmpeg's own decode.
pub(super) fn reference(input_options: &str, stream: &[u8]) -> Vec<i32> {
    let arguments = format!("{input_options} -i pipe:0 -f s32le");
    integers(&ffmpeg(&arguments, stream))
}

pub(super) fn packet(time: Option<Time>, data: &[u8]) -> Packet {
    let data = Bytes::copy_from_slice(data);
    Packet {
        time,
        ..Packet::new(0, 0, data, SystemTime::UNIX_EPOCH)
    }
}

/// Only the first has a time.
pub(super) fn packets<'a>(pieces: impl IntoIterator<Item = &'a [u8]>) -> Vec<Packet> {
    let mut time = Some(START);
    let pieces = pieces.into_iter();
    pieces.map(|data| packet(time.take(), data)).collect()
}

pub(super) fn adts_frames(mut stream: &[u8]) -> Vec<&[u8]> {
    let mut frames = Vec::new();
    while let [_, _, _, high, middle, low, ..] = *stream {
        let length = u32::from_be_bytes([0, high & 3, middle, low]) >> 5;
        frames.push(stream.split_off(..length as usize).unwrap());
    }
    frames
}

/// When a sample of a stream that starts at `START` is heard.
pub(super) fn time_of(sample: usize, sample_rate: u32) -> Time {
    START + sample as Time * 1_000_000_000 / Time::from(sample_rate)
}

#[derive(Default)]
pub(super) struct Decoded {
    pub blocks: Vec<SoundBlock>,
    pub errors: Vec<String>,
}

impl Decoded {
    pub(super) fn of(coding: &SoundCoding, packets: Vec<Packet>) -> Decoded {
        Decoded::by(SoundDecoder::new(coding, None), packets)
    }

    pub(super) fn by(mut decoder: SoundDecoder, packets: Vec<Packet>) -> Decoded {
        let mut decoded = Decoded::default();
        for packet in packets {
            decoder.push(packet);
            decoded.collect(&mut decoder);
        }
        decoder.finish();
        decoded.collect(&mut decoder);
        decoded
    }

    pub(super) fn collect(&mut self, decoder: &mut SoundDecoder) {
        while let Some(output) = decoder.pop() {
            match output {
                Ok(block) => self.blocks.push(block),
                Err(error) => self.errors.push(error),
            }
        }
    }

    pub(super) fn samples(&self) -> Vec<i32> {
        let blocks = self.blocks.iter();
        blocks.flat_map(|block| &block.samples).copied().collect()
    }

    /// The place of each block in a stream of such frames, and of those that follow a loss.
    pub(super) fn places(&self, frame_samples: usize) -> (Vec<usize>, Vec<usize>) {
        let mut places = Vec::new();
        let mut after_loss = Vec::new();
        for block in &self.blocks {
            let time = |place| time_of(place * frame_samples, block.sample_rate);
            let place = (0..1000).find(|&place| time(place).abs_diff(block.time) <= 2);
            let place = place.expect("a block starts between frames");
            places.push(place);
            if block.follows_loss {
                after_loss.push(place);
            }
        }
        (places, after_loss)
    }

    /// It has this format, follows on from `START` with no gap, and is within `tolerance`.
    pub(super) fn assert_is(&self, expected: &[i32], format: (u32, usize), tolerance: u32) {
        assert_eq!(self.errors, [""; 0]);
        let mut position = 0;
        for block in &self.blocks {
            assert_eq!((block.sample_rate, block.channels), format);
            assert_eq!(block.time, time_of(position, block.sample_rate));
            assert!(!block.follows_loss);
            position += block.samples.len() / block.channels;
        }
        let samples = self.samples();
        assert_eq!(samples.len(), expected.len());
        let pairs = samples.iter().zip(expected);
        let error = pairs.map(|(own, other)| own.abs_diff(*other)).max();
        assert!(error.unwrap() <= tolerance, "a sample is off by {error:?}");
    }
}
