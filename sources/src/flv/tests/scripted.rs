//! What the installed encoders cannot be made to send.

use std::time::SystemTime;

use bytes::BufMut;

use crate::flv::amf::{Value, encode};
use crate::flv::judges::*;
use crate::flv::{RtmpEvent, RtmpSession, fuzz};
use crate::packet::{Coding, Item, PictureCoding, SoundCoding};

const AUDIO: u8 = 8;
const VIDEO: u8 = 9;
const DATA: u8 = 18;
/// An H.264 picture of one unit, which is no key frame.
const PICTURE: &[u8] = &[0x27, 1, 0, 0, 0, 0, 0, 0, 2, 0x41, 0x9a];
const AAC_HEADER: &[u8] = &[0xaf, 0, 0x11, 0x90];
const AAC_FRAME: &[u8] = &[0xaf, 1, 0x21];

/// A message in chunks of 128 bytes.
fn message(kind: u8, timestamp: u32, body: &[u8]) -> Vec<u8> {
    let is_extended = timestamp >= 0xff_ffff;
    let mut bytes = vec![4];
    bytes.put_uint(timestamp.min(0xff_ffff).into(), 3);
    bytes.put_uint(body.len() as u64, 3);
    bytes.put_u8(kind);
    bytes.put_u32_le(1);
    for (index, chunk) in body.chunks(128).enumerate() {
        if index > 0 {
            bytes.put_u8(0xc4);
        }
        if is_extended {
            bytes.put_u32(timestamp);
        }
        bytes.put_slice(chunk);
    }
    bytes
}

fn script(timestamp: u32, name: &str, properties: &[(&str, Value<'_>)]) -> Vec<u8> {
    let properties = properties
        .iter()
        .map(|(name, value)| (name.as_bytes(), value.clone()));
    let values = [
        Value::Text(name.as_bytes()),
        Value::Object(properties.collect()),
    ];
    message(DATA, timestamp, &encode(&values))
}

fn accepted() -> RtmpSession {
    let mut session = RtmpSession::default();
    session.push(&[3; 1 + 2 * 1536], SystemTime::UNIX_EPOCH);
    assert!(session.pop().unwrap().is_none());
    session.accept();
    session.output().clear();
    session
}

/// The bytes come one at a time. They are then mutated too.
fn try_read(messages: &[Vec<u8>]) -> Result<Vec<Item>, String> {
    let bytes = messages.concat();
    mutate(&bytes, 200, fuzz);
    let mut session = accepted();
    let mut items = Vec::new();
    for byte in bytes {
        session.push(&[byte], SystemTime::UNIX_EPOCH);
        while let Some(RtmpEvent::Item(item)) = session.pop()? {
            items.push(item);
        }
    }
    Ok(items)
}

fn read(messages: &[Vec<u8>]) -> Vec<Item> {
    try_read(messages).unwrap()
}

/// The configuration record, and the samples, of a second of FFmpeg's coding.
fn coded(scratch: &Scratch, options: &str, record_kind: &[u8; 4]) -> (Vec<u8>, Vec<Vec<u8>>) {
    let file = scratch.make("10", &format!("-an {options} a.mp4"));
    let start = memchr::memmem::rfind(&file, record_kind).unwrap();
    let size = u32::from_be_bytes(*file[start - 4..].first_chunk().unwrap()) as usize;
    scratch.ffmpeg("-i a.mp4 -c copy -f image2 %d.sample");
    let samples = (1..=10).map(|number| scratch.read(&format!("{number}.sample")));
    (
        file[start + 4..start - 4 + size].to_vec(),
        samples.collect(),
    )
}

#[test]
fn the_codec_and_the_size_may_change_in_mid_stream() {
    let scratch = Scratch::new("rtmp-headers");
    let avc = "-c:v libx264 -preset veryfast -g 5";
    let small_avc = format!("{avc} -s 96x64");
    let hevc = "-c:v libx265 -preset ultrafast -g 5 -x265-params log-level=none:open-gop=0";
    // Each with the start of its sequence header, and of its pictures. The offsets are -2 ms.
    let parts: [(&str, &[u8], &[u8], &str); 5] = [
        (avc, b"\x17\0\0\0\0", b"\x27\x01\xff\xff\xfe", "h264"),
        (&small_avc, b"\x90avc1", b"\xa1avc1\xff\xff\xfe", "h264"),
        (hevc, b"\x90hvc1", b"\xa1hvc1\xff\xff\xfe", "hevc"),
        (hevc, b"\x90hvc1", b"\xa7\x02\0\0\0\x03hvc1", "hevc"),
        (hevc, b"\x1c\0\0\0\0", b"\x2c\x01\xff\xff\xfe", "hevc"),
    ];
    let mut messages = Vec::new();
    let mut expected = Vec::new();
    for (options, header, picture, format) in parts {
        let record_kind = if format == "hevc" { b"hvcC" } else { b"avcC" };
        let (record, samples) = coded(&scratch, options, record_kind);
        messages.push(message(VIDEO, 0, &[header, &record].concat()));
        for sample in samples {
            messages.push(message(VIDEO, 1000, &[picture, &sample].concat()));
        }
        expected.push((scratch.pictures("a.mp4"), format));
    }
    let items = read(&messages);
    let codings: Vec<_> = programs(&items).iter().map(|one| &one.tracks[0]).collect();
    let both = [PictureCoding::H264, PictureCoding::Hevc].map(Coding::Picture);
    assert_eq!(codings, both.each_ref());
    for (part, (pictures, format)) in packets(&items, 0).chunks(10).zip(expected) {
        // From the second key frame, which must have been given the parameter sets too.
        let stream: Vec<_> = part[5..].iter().flat_map(|one| one.data.to_vec()).collect();
        assert_eq!(scratch.pictures_of(&stream, format), pictures[5..]);
    }
    let firsts: Vec<_> = times(&items, 0).into_iter().step_by(10).collect();
    assert_same_times(&firsts, &[0.998, 0.998, 0.998, 1.0, 0.998]);
}

#[test]
fn late_sound_is_appended_unless_the_metadata_foretold_it() {
    let stream = [
        message(VIDEO, 0, PICTURE),
        message(AUDIO, 0, AAC_HEADER),
        message(AUDIO, 900, AAC_FRAME),
    ];
    let picture = Coding::Picture(PictureCoding::H264);
    let sound = Coding::Sound(SoundCoding::Aac(AAC_HEADER[2..].into()));
    let tracks = |items: &[Item]| -> Vec<_> {
        let programs = programs(items).into_iter();
        programs.map(|program| program.tracks.clone()).collect()
    };
    let both = vec![picture.clone(), sound];
    assert_eq!(tracks(&read(&stream)), [vec![picture], both.clone()]);
    let properties = [
        ("videocodecid", Value::Text(b"avc1")),
        ("audiocodecid", Value::Number(10.0)),
        ("audiosamplerate", Value::Number(48_000.0)),
        ("stereo", Value::Boolean(true)),
    ];
    let foretold = [script(0, "onMetaData", &properties), stream.concat()];
    assert_eq!(tracks(&read(&foretold)), [both]);
}

#[test]
fn time_runs_on_across_a_wrap_of_32_or_24_bits() {
    let long_picture = [PICTURE, &[0; 300]].concat();
    for last in [u32::MAX - 19, 0xff_ffff - 19] {
        let items = read(&[
            message(VIDEO, last, &long_picture),
            message(VIDEO, 20, PICTURE),
            message(AUDIO, 0, AAC_HEADER),
            message(AUDIO, last, AAC_FRAME),
        ]);
        let start = f64::from(last) / 1000.0;
        assert_same_times(&times(&items, 0), &[start, start + 0.04]);
        assert_same_times(&times(&items, 1), &[start]);
    }
}

#[test]
fn a_later_chunk_may_lack_the_extended_timestamp() {
    let mut bytes = message(VIDEO, 1 << 24, &[PICTURE, &[0; 200]].concat());
    let second_chunk = 16 + 128;
    bytes.drain(second_chunk + 1..second_chunk + 5);
    let items = read(&[bytes, message(VIDEO, (1 << 24) + 40, PICTURE)]);
    assert_same_times(&times(&items, 0), &[16_777.216, 16_777.256]);
}

#[test]
fn an_aggregate_s_tags_count_from_its_own_time() {
    let tag = |time| [&[VIDEO, 0, 0, 11, 0, 0, time, 0, 0, 0, 0], PICTURE, &[0; 4]].concat();
    let items = read(&[message(22, 5000, &[tag(10), tag(50)].concat())]);
    assert_same_times(&times(&items, 0), &[5.0, 5.04]);
}

#[test]
fn onfi_gives_timecode_and_a_wall_clock_needs_a_rate() {
    let stamp =
        |time, name, text: &str| script(time, "onFI", &[(name, Value::Text(text.as_bytes()))]);
    let items = read(&[
        stamp(0, "st", "09:00:00.000"),
        script(0, "onMetaData", &[("framerate", Value::Number(25.0))]),
        stamp(1000, "st", "23:59:59.500"),
        // Jitter, across midnight.
        stamp(2000, "st", "00:00:00. 560"),
        stamp(3000, "st", "01:00:00.040"),
        stamp(4000, "tc", "10:20:30:24"),
        stamp(5000, "st", "02:00:00.000"),
        stamp(6000, "tc", "10:21:00;02"),
        stamp(7000, "tc", "25:00:00:00"),
        stamp(8000, "tc", "soon"),
    ]);
    let expected = [
        (1000, [23, 59, 59, 12], false),
        (3000, [1, 0, 0, 1], false),
        (4000, [10, 20, 30, 24], false),
        (6000, [10, 21, 0, 2], true),
    ];
    assert_eq!(timecodes(&items), expected);
    let warning = "the onFI message at 7000 ms holds no time of day";
    assert_eq!(warnings(&items), [warning]);
}

#[test]
fn a_unit_that_overruns_its_tag_is_passed_on_as_damaged() {
    let items = read(&[
        message(VIDEO, 0, &PICTURE[..10]),
        message(VIDEO, 40, PICTURE),
    ]);
    let pictures = packets(&items, 0);
    assert!(pictures[0].is_damaged && !pictures[1].is_damaged);
    assert_eq!(pictures[0].data, [0, 0, 0, 1, 0x41][..]);
}

#[test]
fn a_peer_that_goes_beyond_a_limit_is_given_the_cause() {
    let error = |messages: &[Vec<u8>]| try_read(messages).unwrap_err();
    assert!(error(&[message(1, 0, &[0; 4])]).contains("chunk size of 0"));
    assert!(error(&[vec![0xc5]]).contains("without a header"));
    let huge = |id| [&[id, 0, 0, 0, 0xff, 0xff, 0xff, VIDEO][..], &[0; 4 + 128]].concat();
    assert!(error(&[huge(4), huge(5), huge(6)]).contains("32 MiB"));
    assert!(error(&[huge(4), huge(4)]).contains("before its last is whole"));
    let empty: Vec<_> = (0..65)
        .map(|id| [&[0, id][..], &[0; 11]].concat())
        .collect();
    assert!(error(&empty).contains("over 64 chunk streams"));

    let mut session = accepted();
    let pings = message(4, 0, &[0, 6, 1, 2, 3, 4]).repeat(4000);
    session.push(&pings, SystemTime::UNIX_EPOCH);
    assert_eq!(session.pop().err().unwrap(), "it does not read our answers");
    assert!(session.output().ends_with(&[0, 7, 1, 2, 3, 4]));
}

#[test]
fn bytes_are_acknowledged_within_the_peer_s_window() {
    let mut session = accepted();
    session.push(
        &message(5, 0, &8000_u32.to_be_bytes()),
        SystemTime::UNIX_EPOCH,
    );
    assert!(session.pop().unwrap().is_none() && session.output().is_empty());
    let more = message(VIDEO, 0, &[0x57; 1000]);
    session.push(&more, SystemTime::UNIX_EPOCH);
    let received = 3073 + 16 + more.len() as u32;
    assert_eq!(session.output()[7], 3);
    assert_eq!(session.output()[12..], received.to_be_bytes());
}
