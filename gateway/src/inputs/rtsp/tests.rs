//! The demuxer, on packets that FFmpeg has sent.

use std::net::UdpSocket;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use mxf_sources::{Item, Packet};

use super::demuxer::{Demuxed, RtpDemuxer};
use super::format::{Media, PayloadFormat, TrackFormat, format_parameters};
use super::fuzzing::fuzz;
use super::packet::RtpPacket;

const PICTURE: &str = "-f lavfi -i testsrc2=s=160x90:r=25:d=0.8 -pix_fmt yuv420p -threads 1";
const H264: &str = "-c:v libx264 -preset veryfast -g 10 -bf 2 -slices 3";
const HEVC: &str =
    "-c:v libx265 -preset ultrafast -x265-params log-level=none:bframes=2:pools=none";

fn ffmpeg(folder: &Path, arguments: &str) -> Command {
    let mut command = Command::new("ffmpeg");
    command.current_dir(folder).stdin(Stdio::null());
    command.args(["-v", "error", "-y"]);
    command.args(arguments.split_whitespace());
    command
}

fn output_of(folder: &Path, arguments: &str) -> Vec<u8> {
    let output = ffmpeg(folder, arguments).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    output.stdout
}

/// Sends `clip.mp4` as RTP. Its parameter sets are only in the SDP.
fn send(folder: &Path, encoding: &str, options: &str) -> (TrackFormat, Vec<RtpPacket>) {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let pause = Duration::from_millis(20);
    socket.set_read_timeout(Some(pause)).unwrap();
    let port = socket.local_addr().unwrap().port();
    let url = format!("rtp://127.0.0.1:{port}?rtcpport={port}");
    let arguments = format!("-i clip.mp4 -c copy -payload_type 96 -sdp_file sdp {options} -f rtp");
    let mut sender = ffmpeg(folder, &arguments).arg(url).spawn().unwrap();
    let mut packets = Vec::new();
    let mut buffer = [0; 2048];
    let mut first = None;
    loop {
        let has_ended = sender.try_wait().unwrap().is_some();
        let length = match socket.recv(&mut buffer) {
            Ok(_) if buffer[1] & 0x7f != 96 => continue,
            Ok(length) => length,
            Err(_) if has_ended => break,
            Err(_) => continue,
        };
        let timestamp = i32::from_be_bytes(buffer[4..8].try_into().unwrap());
        packets.push(RtpPacket {
            ticks: (timestamp.wrapping_sub(*first.get_or_insert(timestamp))).into(),
            has_marker: buffer[1] & 0x80 != 0,
            lost: 0,
            payload: Bytes::copy_from_slice(&buffer[12..length]),
            arrival: SystemTime::UNIX_EPOCH,
        });
    }
    assert!(sender.wait().unwrap().success());
    let sdp = std::fs::read_to_string(folder.join("sdp")).unwrap();
    let is_picture = encoding.starts_with('h');
    let media = Media {
        encoding,
        clock_rate: if is_picture { 90_000 } else { 48_000 },
        channels: 1,
        parameters: format_parameters(&sdp, if is_picture { "video" } else { "audio" }, 96)[0],
    };
    (media.format().unwrap(), packets)
}

fn demux(format: &TrackFormat, packets: &[RtpPacket]) -> Vec<Item> {
    let mut demuxer = RtpDemuxer::new(std::slice::from_ref(format), false);
    for packet in packets {
        demuxer.push(0, packet.clone(), Instant::now());
    }
    demuxer.finish();
    let items = demuxer.drain().map(|demuxed| match demuxed {
        Demuxed::Item(item) => item,
        _ => panic!("it is not a transport stream"),
    });
    items.collect()
}

fn whole_packets(items: &[Item]) -> Vec<&Packet> {
    let packets = items.iter().filter_map(|item| match item {
        Item::Packet(packet) if !packet.is_damaged => Some(packet),
        _ => None,
    });
    packets.collect()
}

fn joined(items: &[Item]) -> Vec<u8> {
    let packets = whole_packets(items).into_iter();
    packets.flat_map(|packet| packet.data.to_vec()).collect()
}

/// Whichever packet is lost, that costs only its picture, and the loss is reported.
fn assert_each_loss_is_contained(format: &TrackFormat, packets: &[RtpPacket]) {
    let all = demux(format, packets);
    let all = whole_packets(&all);
    let second_picture = packets.iter().position(|own| own.ticks != 0).unwrap();
    for index in second_picture..packets.len() - 1 {
        let mut rest = packets.to_vec();
        let lost_time = rest.remove(index).ticks * 100_000 / 9;
        rest[index].lost = 1;
        let items = demux(format, &rest);
        assert!(items.iter().any(|item| matches!(item, Item::Loss(0))));
        let kept = whole_packets(&items).into_iter().map(|own| &own.data);
        let others = all.iter().filter(|own| own.time != Some(lost_time));
        assert!(kept.eq(others.map(|own| &own.data)), "packet {index}");
    }
}

#[test]
fn pictures_decode_as_they_were_sent_and_a_loss_costs_one() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    for (encoding, options, raw) in [("h264", H264, "h264"), ("h265", HEVC, "hevc")] {
        output_of(folder, &format!("{PICTURE} {options} clip.mp4"));
        let (format, packets) = send(folder, encoding, "-pkt_size 600");
        let items = demux(&format, &packets);
        std::fs::write(folder.join("ours"), joined(&items)).unwrap();
        let ours = output_of(folder, &format!("-f {raw} -i ours -vsync 0 -f md5 -"));
        assert_eq!(ours, output_of(folder, "-i clip.mp4 -vsync 0 -f md5 -"));
        let pictures = whole_packets(&items);
        let mut times: Vec<_> = pictures.iter().map(|own| own.time.unwrap()).collect();
        assert!(!times.is_sorted());
        times.sort();
        assert_eq!(times, Vec::from_iter((0..20).map(|n| n * 40_000_000)));
        assert_each_loss_is_contained(&format, &packets);

        // A sender that marks every packet loses nothing, and its later pictures are whole.
        let mut marked = packets.clone();
        marked.iter_mut().for_each(|own| own.has_marker = true);
        let from_marked = demux(&format, &marked);
        assert_eq!(joined(&from_marked), joined(&items));
        assert!(whole_packets(&from_marked).len() <= 21);
    }
}

#[test]
fn aac_frames_come_out_as_they_went_in() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    let noise = "-f lavfi -i anoisesrc=r=48000:d=0.5:seed=1";
    output_of(folder, &format!("{noise} -c:a aac -b:a 128k clip.mp4"));
    let sent = output_of(folder, "-i clip.mp4 -map 0:a -c copy -f data -");
    for (encoding, options) in [
        ("mpeg4-generic", ""),
        ("mpeg4-generic", "-pkt_size 200"),
        ("mp4a-latm", "-rtpflags latm -pkt_size 200"),
    ] {
        let (format, packets) = send(folder, encoding, options);
        let PayloadFormat::Aac(_, config) = &format.payload else {
            panic!("{format:?}");
        };
        // AAC-LC, 48 kHz, one channel.
        assert_eq!(config[..2], [0x11, 0x88]);
        let items = demux(&format, &packets);
        let frames = whole_packets(&items);
        // FFmpeg keeps back the frames of its last packet.
        assert!(frames.len() >= 20, "{options}");
        assert!(sent.starts_with(&joined(&items)), "{options}");
        for (index, frame) in (0..).zip(frames) {
            assert!(frame.time.is_none_or(|own| own == index * 64_000_000 / 3));
        }
    }
}

#[test]
fn a_format_that_we_do_not_take_is_named() {
    for (encoding, clock_rate, parameters, name) in [
        ("jpeg", 90_000, "", "JPEG"),
        ("h264", 90_000, "Packetization-Mode=2", "interleaved H.264"),
        ("pcma", 0, "", "PCMA at 0 Hz"),
    ] {
        let media = Media {
            encoding,
            clock_rate,
            channels: 1,
            parameters,
        };
        assert_eq!(media.format().unwrap_err(), name);
    }
}

#[test]
fn mutated_packets_and_descriptions_cause_no_panic() {
    let sdp = b"\nm=video 0 RTP/AVP 96\na=fmtp:96 sizelength=13;indexlength=3;config=40002320;\
                sprop-parameter-sets=Z0I=,aA;sprop-sps=QgE=\n";
    let mut packets = Vec::new();
    for (flags, step, payload) in [
        (2, 1, &[0x09, 0x10][..]),
        (0, 0, &[0x78, 0, 2, 0x67, 1, 0, 5, 0x68, 0, 0, 1, 0x65]),
        (0, 0, &[0x7c, 0x85, 0x88, 1]),
        (4, 0, &[0x7c, 0x45, 2]),
        (3, 1, &[0, 16, 0, 32, 1, 2]),
        (5, 0, &[0, 16, 0, 32, 3, 4]),
        (0, 1, &[0x62, 1, 0x93, 0x80]),
        (4, 0, &[0x62, 1, 0x53, 1]),
        (5, 1, &[2, 1, 2]),
    ] {
        packets.extend([flags, step, payload.len() as u8]);
        packets.extend(payload);
    }
    let original = [&packets[..], &packets, sdp].concat();
    let mut seed = 1u64;
    for _ in 0..10_000 {
        let mut bytes = original.clone();
        for _ in 0..6 {
            seed = seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
            bytes[(seed >> 40) as usize % original.len()] = (seed >> 32) as u8;
        }
        fuzz(&bytes);
    }
}
