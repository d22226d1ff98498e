//! FFmpeg and GStreamer publish to a session, over loopback.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::SystemTime;

use crate::flv::judges::*;
use crate::flv::{RtmpEvent, RtmpSession, fuzz};
use crate::packet::{Coding, Item, PictureCoding, SoundCoding};

const H264: &str = "-c:v libx264 -preset veryfast -g 10 -bf 2";
const HANDSHAKE_BYTES: usize = 1 + 2 * 1536;

/// Runs `command`, in which URL stands for ours. Gives the items, and the bytes that made them.
fn receive(scratch: &Scratch, command: &str) -> (Vec<Item>, Vec<u8>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let mut command =
        scratch.command(&command.replace("URL", &format!("rtmp://{address}/live/key")));
    let encoder = std::thread::spawn(move || {
        let status = command.status();
        // This ends the wait for an encoder that never called.
        let _ = TcpStream::connect(address);
        status.unwrap()
    });
    let (mut stream, _) = listener.accept().unwrap();
    let mut session = RtmpSession::default();
    let mut items = Vec::new();
    let mut sent = Vec::new();
    let mut buffer = [0; 1000];
    while let Ok(count @ 1..) = stream.read(&mut buffer) {
        sent.extend(&buffer[..count]);
        session.push(&buffer[..count], SystemTime::UNIX_EPOCH);
        while let Some(event) = session.pop().unwrap() {
            match event {
                RtmpEvent::Publish { path } => {
                    assert_eq!(path, "live/key");
                    session.accept();
                }
                RtmpEvent::Item(item) => items.push(item),
                RtmpEvent::Unpublish => {}
            }
        }
        stream.write_all(session.output()).unwrap();
        session.output().clear();
    }
    drop(stream);
    assert!(encoder.join().unwrap().success());
    (items, sent)
}

fn from_ffmpeg(scratch: &Scratch, options: &str) -> (Vec<Item>, Vec<u8>) {
    let command = format!("ffmpeg -nostdin -v error -copyts -i a.flv -c copy {options} -f flv URL");
    receive(scratch, &command)
}

fn from_start(times: Vec<f64>, start: f64) -> Vec<f64> {
    times.iter().map(|time| time - start).collect()
}

#[test]
fn ffmpeg_s_pictures_and_sound_keep_their_times_across_every_wrap() {
    let scratch = Scratch::new("rtmp-ffmpeg");
    scratch.make("25", &format!("{H264} -c:a aac a.flv"));
    let pictures = scratch.pictures("a.flv");
    let sound = scratch.stored("a.flv", "a");
    let picture_times = scratch.times("a.flv", "v");
    let sound_times = scratch.times("a.flv", "a");
    // Half a second before extended timestamps start, and before FFmpeg's 31 bits run out.
    for offset in [0.0, 16_776.7, 2_147_483.1] {
        let (items, _) = from_ffmpeg(&scratch, &format!("-output_ts_offset {offset}"));
        assert_eq!(warnings(&items), [""; 0]);
        let [program] = programs(&items)[..] else {
            panic!("{:?}", programs(&items));
        };
        assert!(matches!(
            program.tracks[..],
            [
                Coding::Picture(PictureCoding::H264),
                Coding::Sound(SoundCoding::Aac(_))
            ]
        ));
        assert_same_times(&from_start(times(&items, 0), offset), &picture_times);
        assert_same_times(&from_start(times(&items, 1), offset), &sound_times);
        assert_eq!(scratch.pictures_of(&content(&items, 0), "h264"), pictures);
        assert!(content(&items, 1) == sound);
    }
}

#[test]
fn both_of_gstreamer_s_sinks_can_publish() {
    let scratch = Scratch::new("rtmp-gstreamer");
    scratch.make("25", &format!("{H264} -c:a aac a.flv"));
    let pictures = scratch.pictures("a.flv");
    let remux = "gst-launch-1.0 -q filesrc location=a.flv ! flvdemux name=d \
                 d.video ! queue ! h264parse ! m.video d.audio ! queue ! aacparse ! m.audio \
                 flvmux name=m streamable=true";
    for sink in ["rtmp2sink", "rtmpsink"] {
        let (items, _) = receive(
            &scratch,
            &format!("{remux} ! {sink} sync=false location=URL"),
        );
        assert_eq!(warnings(&items), [""; 0]);
        assert_eq!(scratch.pictures_of(&content(&items, 0), "h264"), pictures);
        assert!(content(&items, 1) == scratch.stored("a.flv", "a"));
    }
}

#[test]
fn each_kind_of_flv_sound_is_named_and_passed_on() {
    let scratch = Scratch::new("rtmp-sound");
    let pcm = |sample_rate, channels| SoundCoding::Pcm {
        sample_rate,
        channels,
        bits: 16,
        is_big_endian: false,
    };
    let sample_rate = 8000;
    let channels = 1;
    let a_law = SoundCoding::ALaw {
        sample_rate,
        channels,
    };
    let mu_law = SoundCoding::MuLaw {
        sample_rate,
        channels,
    };
    for (options, coding) in [
        ("libmp3lame -ar 44100", SoundCoding::MpegAudio),
        ("pcm_alaw -ar 8000", a_law),
        ("pcm_mulaw -ar 8000", mu_law),
        ("pcm_s16le -ar 44100 -ac 2", pcm(44_100, 2)),
        ("pcm_u8 -ar 22050", pcm(22_050, 1)),
    ] {
        scratch.make("25", &format!("-vn -c:a {options} a.flv"));
        let expected = if let SoundCoding::Pcm { .. } = coding {
            scratch.ffmpeg("-i a.flv -f s16le decoded");
            scratch.read("decoded")
        } else {
            scratch.stored("a.flv", "a")
        };
        let (items, _) = from_ffmpeg(&scratch, "");
        assert_eq!(programs(&items).len(), 1);
        assert_eq!(programs(&items)[0].tracks, [Coding::Sound(coding)]);
        assert!(content(&items, 0) == expected, "{options}");
    }
}

#[test]
fn codecs_that_we_do_not_take_are_named_once() {
    let scratch = Scratch::new("rtmp-codecs");
    scratch.make("25", "-c:v flv -c:a nellymoser -ar 44100 a.flv");
    let (items, _) = from_ffmpeg(&scratch, "");
    let mut lines = warnings(&items);
    lines.sort();
    assert_eq!(items.len(), 2);
    assert!(lines[0].contains("Sorenson H.263") && lines[1].contains("Nellymoser"));
}

#[test]
fn a_mutated_stream_causes_no_panic() {
    let scratch = Scratch::new("rtmp-mutated");
    scratch.make(
        "25",
        &format!("{H264} -crf 51 -t 0.3 -b:a 8k -c:a aac a.flv"),
    );
    let (_, sent) = from_ffmpeg(&scratch, "");
    mutate(&sent[HANDSHAKE_BYTES..], 3000, fuzz);
}
