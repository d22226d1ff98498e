//! The demo's camera on an SRT encoder. It has no MXF Live flags, and its timecode runs only while
//! it rolls.

use std::io::Write;
use std::ops::Range;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use mxf_klv::{Rate, Timecode, nal_units};
use tracing::warn;

use crate::support::Stop;

const RATE: u16 = 25;
/// The camera rolls for these frames of every `CYCLE`.
const TAKE: Range<usize> = 40..290;
const CYCLE: usize = 500;
const SEI: u8 = 6;
const PIC_TIMING: u8 = 1;
const DELIMITER: u8 = 9;

/// Four seconds of H.264 without B-frames, in which each picture has room for a timecode.
pub(super) fn make_pictures(folder: &Path) -> Result<Vec<u8>> {
    let path = folder.join("encoder.h264");
    let status = Command::new("ffmpeg")
        .args(["-nostdin", "-v", "error", "-f", "lavfi", "-i"])
        .arg(format!("testsrc2=size=640x360:rate={RATE},hue=h=120"))
        .args(["-t", "4", "-c:v", "libx264", "-preset", "veryfast"])
        .args(["-pix_fmt", "yuv420p", "-bf", "0", "-g", &RATE.to_string()])
        .args(["-x264-params", "pic-struct=1:aud=1:scenecut=0"])
        .arg(&path)
        .status()?;
    ensure!(status.success(), "ffmpeg could not make the demo's clips");
    Ok(std::fs::read(path)?)
}

/// FFmpeg adds sound, and speaks SRT. One that cannot leaves the rest of the demo running.
pub(super) fn run(pictures: &[u8], url: &str, stop: &Stop) -> Result<()> {
    let mut encoder = Command::new("ffmpeg")
        .args(["-v", "fatal", "-probesize", "32", "-fpsprobesize", "0"])
        .args(["-f", "h264", "-r", &RATE.to_string(), "-i", "-"])
        .args(["-f", "lavfi", "-i", "sine=440:beep_factor=4:r=48000"])
        .args(["-shortest", "-c:v", "copy", "-c:a", "aac", "-ac", "2"])
        .args(["-muxdelay", "0.1", "-f", "mpegts", url])
        .stdin(Stdio::piped())
        .process_group(0)
        .spawn()?;
    let pipe = encoder.stdin.take().context("ffmpeg has no input")?;
    let fed = feed(pipe, pictures, stop);
    // It has ended already if the pipe broke.
    if fed.is_err() && !stop.is_raised() {
        warn!("the SRT camera has stopped; does this ffmpeg have SRT?");
    }
    encoder.wait()?;
    Ok(())
}

fn feed(mut pipe: impl Write, pictures: &[u8], stop: &Stop) -> Result<()> {
    let rate = Rate::new(RATE.into(), 1).context("no rate")?;
    let units: Vec<&[u8]> = nal_units(pictures).collect();
    let mut timecode = Timecode::new(0, RATE, false).with_label([1, 0, 0, 0]);
    let began = Instant::now();
    let frames = units.chunk_by(|_, next| next[0] & 0x1f != DELIMITER);
    for (frame, units) in Vec::from_iter(frames).iter().cycle().enumerate() {
        let due = began + rate.duration_of(frame as i64);
        std::thread::sleep(due.saturating_duration_since(Instant::now()));
        if stop.is_raised() {
            break;
        }
        if TAKE.contains(&(frame % CYCLE)) {
            timecode = timecode.plus(1);
        }
        let mut picture = Vec::new();
        for &unit in *units {
            picture.extend([0, 0, 0, 1]);
            if unit.starts_with(&[SEI, PIC_TIMING]) {
                picture.extend(picture_timing(timecode));
            } else {
                picture.extend(unit);
            }
        }
        pipe.write_all(&picture)?;
    }
    Ok(())
}

/// An SEI message with one full clock time stamp (H.264, D.1.3).
fn picture_timing(timecode: Timecode) -> Vec<u8> {
    let [hours, minutes, seconds, frames] = timecode.label().map(u64::from);
    let clock = frames << 17 | seconds << 11 | minutes << 5 | hours;
    // A frame, a clock, and full_timestamp_flag.
    let fields = (1 << 11 | 1 << 2) << 25 | clock;
    // After them come 24 bits of time offset, and a one that ends the message.
    let payload = (u128::from(fields) << 31 | 1 << 6).to_be_bytes();
    let mut unit = vec![SEI, PIC_TIMING, 9];
    for &byte in &payload[7..] {
        if byte <= 3 && unit.ends_with(&[0, 0]) {
            unit.push(3);
        }
        unit.push(byte);
    }
    unit.push(0x80);
    unit
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_message_is_the_one_that_gstreamer_writes() {
        let timecode = Timecode::new(0, RATE, false).with_label([10, 0, 0, 3]);
        // GStreamer also sets nuit_field_based_flag, which is the lowest bit of the first byte.
        let expected = [6, 1, 9, 8, 4, 3, 0, 5, 0, 0, 3, 0, 0x40, 0x80];
        assert_eq!(picture_timing(timecode), expected);
    }
}
