//! Timecode in SEI messages and GOP headers.

use super::support::{
    MPEG2, NalWriter, Scratch, X264, X265, access_units, drain, encode, frames_of, run, sei, whole,
};
use crate::label::Label;
use crate::packet::PictureCoding;
use crate::picture::frame::{FramedPicture, PictureTimecode};
use crate::picture::framer::PictureFramer;

fn text(label: Label) -> String {
    let [hours, minutes, seconds, frames] = label.fields;
    let mark = if label.is_drop_frame { ';' } else { ':' };
    format!("{hours:02}:{minutes:02}:{seconds:02}{mark}{frames:02}")
}

fn labels(frames: &[FramedPicture]) -> Vec<String> {
    let label = |frame: &FramedPicture| match frame.timecode {
        Some(PictureTimecode::Sei(label)) => text(label),
        Some(PictureTimecode::GopHeader(label, later)) => format!("{}+{later}", text(label)),
        None => "-".into(),
    };
    frames.iter().map(label).collect()
}

fn probed(stream: &[u8]) -> Vec<String> {
    let listing = Scratch::new(stream).print("ffprobe -v error -show_frames");
    let values = listing
        .lines()
        .filter_map(|line| line.strip_prefix("value="));
    values.map(String::from).collect()
}

#[test]
fn gstreamers_pic_timing_is_read() {
    for hrd in ["", ":nal-hrd=vbr"] {
        let matroska = Scratch::new(&run(&format!(
            "gst-launch-1.0 -q videotestsrc num-buffers=4 ! \
             video/x-raw,format=I420,width=96,height=64,framerate=30000/1001 ! \
             timecodestamper drop-frame=true set-internal-timecode=10:00:59;28 ! \
             x264enc option-string=pic-struct=1:b-adapt=0{hrd} bframes=2 ! video/x-h264,stream-format=avc ! \
             h264parse update-timecode=true ! matroskamux ! fdsink"
        )));
        let stream = run(&format!(
            "ffmpeg -v error -i {} -c copy -f h264 -",
            matroska.path()
        ));
        let frames = frames_of(&PictureCoding::H264, &[stream]);
        assert_eq!(
            labels(&frames),
            ["10:00:59;28", "10:01:00;03", "10:00:59;29", "10:01:00;02"]
        );
    }
}

/// Frames, and as many of seconds, minutes and hours as are given.
fn partial_clock(bits: &mut NalWriter, frame_bits: u32, values: &[u32]) {
    bits.fields(&[(5, 0), (3, 0), (frame_bits, values[0])]);
    for (&value, width) in values[1..].iter().zip([6, 6, 5]) {
        bits.fields(&[(1, 1), (width, value)]);
    }
    if values.len() < 4 {
        bits.fields(&[(1, 0)]);
    }
}

#[test]
fn a_partial_clock_carries_over_until_a_loss() {
    let clocks: [&[u32]; 7] = [
        &[22],
        &[23, 58, 59, 9],
        &[24],
        &[0, 59],
        &[0, 0, 0, 10],
        &[1],
        &[2],
    ];
    let stream = encode(&format!("{X264} -g 12 -bf 0 -x264-params pic-struct=1"));
    let mut framer = PictureFramer::new(&PictureCoding::H264);
    for (index, (unit, clock)) in access_units(&stream).iter().zip(clocks).enumerate() {
        let mut bits = NalWriter::default();
        bits.fields(&[(4, 0), (1, 1), (3, 0)]);
        partial_clock(&mut bits, 8, clock);
        let timing = sei(&[6], 1, &bits.fields(&[(24, 0)]).bytes());
        if index == 6 {
            framer.note_loss();
        }
        framer.push(whole(0, timing));
        framer.push(whole(index, unit.clone()));
    }
    let expected = [
        "00:00:00:22",
        "09:59:58:23",
        "09:59:58:24",
        "09:59:59:00",
        "10:00:00:00",
        "10:00:00:01",
        "-",
    ];
    assert_eq!(labels(&drain(&mut framer)), expected);
}

#[test]
fn hevcs_time_code_is_read_before_or_after_the_slices() {
    let message = |clock: &[u32]| {
        let mut bits = NalWriter::default();
        bits.fields(&[(2, 1), (1, 1), (1, 0)]);
        partial_clock(&mut bits, 9, clock);
        bits.fields(&[(5, 0)]).bytes()
    };
    let units = access_units(&encode(&format!("{X265}:bframes=0 -frames:v 4")));
    let full = [0x60, 0x40, 0x20, 0x61, 0x28, 0x10];
    let packets = [
        units[0].to_vec(),
        [&sei(&[0x4e, 1], 136, &full), &units[1][..]].concat(),
        [
            &sei(&[0x4e, 1], 136, &message(&[5, 3, 2, 11])),
            &units[2][..],
        ]
        .concat(),
        [&units[3], &sei(&[0x50, 1], 136, &message(&[6]))[..]].concat(),
    ];
    let read = labels(&frames_of(&PictureCoding::Hevc, &packets));
    assert_eq!(read, ["-", "10:02:03:04", "11:02:03:05", "11:02:03:06"]);
    assert_eq!(probed(&packets[..3].concat()), read[1..3]);
}

#[test]
fn a_gop_header_has_the_timecode_of_its_first_picture_shown() {
    let stream = encode(&format!("{MPEG2} -r 30000/1001 -timecode 10:00:59;28"));
    let mut read = labels(&frames_of(&PictureCoding::Mpeg2, &[stream]));
    read.retain(|label| label != "-");
    assert_eq!(read[..2], ["10:00:59;28+0", "10:01:00;04+2"]);
}
