//! Runs encoders and judges, and feeds the framer.

use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::SystemTime;

use bytes::Bytes;

use crate::packet::{Packet, PictureCoding, Time};
use crate::picture::frame::FramedPicture;
use crate::picture::framer::PictureFramer;

pub(super) const X264: &str = "-c:v libx264 -preset veryfast -g 6 -f h264";
pub(super) const X265: &str = "-c:v libx265 -preset ultrafast -f hevc -x265-params \
                               log-level=error:pools=none:frame-threads=1:keyint=6:bframes=2";
pub(super) const MPEG2: &str = "-c:v mpeg2video -g 6 -bf 2 -f mpeg2video";

/// A temporary file.
pub(super) struct Scratch(PathBuf);

impl Scratch {
    pub(super) fn new(bytes: &[u8]) -> Scratch {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let number = COUNT.fetch_add(1, Ordering::Relaxed);
        let name = format!("mxf-picture-{}-{number}", std::process::id());
        let path = std::env::temp_dir().join(name);
        std::fs::write(&path, bytes).unwrap();
        Scratch(path)
    }

    pub(super) fn path(&self) -> &str {
        self.0.to_str().unwrap()
    }

    /// What a command prints, with this file as its last argument.
    pub(super) fn print(&self, command: &str) -> String {
        let mut words: Vec<&str> = command.split_whitespace().collect();
        words.push(self.path());
        String::from_utf8(run_words(&words)).unwrap()
    }

    /// The hash of each picture that FFmpeg decodes.
    pub(super) fn decoded(&self, input_options: &str) -> Vec<String> {
        let path = self.path();
        let listing = run(&format!(
            "ffmpeg -v error -threads 1 {input_options} -i {path} -an -vsync passthrough -f framemd5 -"
        ));
        let listing = String::from_utf8(listing).unwrap();
        let lines = listing.lines().filter(|line| !line.starts_with('#'));
        lines
            .map(|line| line.rsplit(' ').next().unwrap().into())
            .collect()
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.0);
    }
}

pub(super) fn run_words(words: &[&str]) -> Vec<u8> {
    let output = Command::new(words[0]).args(&words[1..]).output();
    let output = output.unwrap_or_else(|error| panic!("{}: {error}", words[0]));
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{words:?}: {complaint}");
    output.stdout
}

pub(super) fn run(command: &str) -> Vec<u8> {
    run_words(&command.split_whitespace().collect::<Vec<_>>())
}

/// Twelve frames of 320x180 at 25 a second, unless `options` say otherwise.
pub(super) fn encode(options: &str) -> Vec<u8> {
    run(&format!(
        "ffmpeg -v error -f lavfi -i testsrc2=s=320x180:r=25 -frames:v 12 -threads 1 {options} -"
    ))
}

/// A bare stream, cut where FFmpeg's parser cuts it.
pub(super) fn access_units(stream: &[u8]) -> Vec<Bytes> {
    let listing =
        Scratch::new(stream).print("ffprobe -v error -show_entries packet=size -of csv=p=0");
    let mut rest = Bytes::copy_from_slice(stream);
    let sizes = listing
        .split_whitespace()
        .map(|size| size.trim_matches(',').parse().unwrap());
    sizes.map(|size| rest.split_to(size)).collect()
}

pub(super) fn whole(time: usize, data: impl Into<Bytes>) -> Packet {
    Packet::new(0, time as Time, data.into(), SystemTime::UNIX_EPOCH)
}

pub(super) fn part(time: usize, data: impl Into<Bytes>) -> Packet {
    Packet {
        may_continue: true,
        ..whole(time, data)
    }
}

/// What is ready, which is to hold no error.
pub(super) fn drain(framer: &mut PictureFramer) -> Vec<FramedPicture> {
    std::iter::from_fn(|| framer.pop())
        .map(Result::unwrap)
        .collect()
}

/// The frames of whole packets, whose times count from zero.
pub(super) fn frames_of<T: AsRef<[u8]>>(
    coding: &PictureCoding,
    packets: &[T],
) -> Vec<FramedPicture> {
    let mut framer = PictureFramer::new(coding);
    for (index, packet) in packets.iter().enumerate() {
        framer.push(whole(index, packet.as_ref().to_vec()));
    }
    framer.finish();
    drain(&mut framer)
}

pub(super) fn data(frames: &[FramedPicture]) -> Vec<Bytes> {
    frames.iter().map(|frame| frame.data.clone()).collect()
}

/// Writes the fields of a NAL unit.
#[derive(Default)]
pub(super) struct NalWriter(Vec<bool>);

impl NalWriter {
    /// Each field is a width and a value.
    pub(super) fn fields(&mut self, fields: &[(u32, u32)]) -> &mut NalWriter {
        for &(width, value) in fields {
            self.0
                .extend((0..width).rev().map(|bit| value >> bit & 1 != 0));
        }
        self
    }

    pub(super) fn golombs(&mut self, values: &[u32]) -> &mut NalWriter {
        for value in values {
            self.fields(&[(2 * (value + 1).ilog2() + 1, value + 1)]);
        }
        self
    }

    pub(super) fn align(&mut self) -> &mut NalWriter {
        self.0.resize(self.0.len().next_multiple_of(8), false);
        self
    }

    /// With a stop bit.
    pub(super) fn bytes(&mut self) -> Vec<u8> {
        self.fields(&[(1, 1)]).align();
        let byte = |bits: &[bool]| bits.iter().fold(0, |byte, &bit| byte << 1 | u8::from(bit));
        self.0.chunks(8).map(byte).collect()
    }
}

/// With a start code, and emulation prevention.
pub(super) fn nal(header: &[u8], payload: &[u8]) -> Vec<u8> {
    let mut unit = [&[0, 0, 0, 1], header].concat();
    for &byte in payload {
        if byte <= 3 && unit.ends_with(&[0, 0]) {
            unit.push(3);
        }
        unit.push(byte);
    }
    unit
}

pub(super) fn sei(header: &[u8], kind: u8, message: &[u8]) -> Vec<u8> {
    nal(
        header,
        &[&[kind, message.len() as u8], message, &[0x80]].concat(),
    )
}
