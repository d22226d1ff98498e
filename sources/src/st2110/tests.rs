use std::process::Command;
use std::time::{Duration, SystemTime};

use smpte2110_rtp::Offer;

use super::fuzzing::SESSION;
use super::*;
use crate::packet::{Item, Packet};

/// In 2027.
const START_MS: u64 = 1_800_000_000_000;
const RATES: [u64; 3] = [90_000, 48_000, 90_000];
/// No multiple of six, so the last block of v210 is short.
const WIDTH: usize = 100;
const HEIGHT: usize = 36;

fn at(milliseconds: u64) -> SystemTime {
    SystemTime::UNIX_EPOCH + Duration::from_millis(START_MS + milliseconds)
}

/// Video with these parameters, then stereo sound and ancillary data.
fn demuxer(parameters: &str) -> St2110Demuxer {
    let small = "width=8; height=5; depth=10; exactframerate=25; interlace";
    let Ok(Offer::St2110(flows)) = Offer::parse(SESSION.replace(small, parameters).as_bytes())
    else {
        panic!("{parameters}");
    };
    St2110Demuxer::new(&flows)
}

fn finish(mut demuxer: St2110Demuxer) -> Vec<Item> {
    demuxer.finish();
    Vec::from_iter(std::iter::from_fn(|| demuxer.next_item()))
}

fn packets(items: &[Item], track: usize) -> Vec<&Packet> {
    let of_track = items.iter().filter_map(|item| match item {
        Item::Packet(packet) if packet.track == track => Some(packet),
        _ => None,
    });
    of_track.collect()
}

/// A character for each item.
fn outline(items: &[Item]) -> String {
    let letter = |item: &Item| match item {
        Item::Program(_) => 'P',
        Item::Packet(packet) if packet.is_damaged => 'x',
        Item::Packet(_) => '.',
        Item::Loss(_) => 'L',
        _ => 'W',
    };
    items.iter().map(letter).collect()
}

/// Six frames of a test picture.
fn ffmpeg(options: &str) -> Vec<u8> {
    let source = format!("-v error -f lavfi -i testsrc2=s={WIDTH}x{HEIGHT}:r=25 -frames 6");
    let noise = "-vf format=yuv422p10,geq=64+mod(X*Y+N*7\\,877):64+mod(X*9+Y\\,877):64+X+N";
    let words = format!("{source} {noise} {options} -");
    let done = Command::new("ffmpeg").args(words.split(' ')).output();
    let done = done.expect("ffmpeg is needed");
    assert!(done.status.success(), "{done:?}");
    done.stdout
}

/// The payloads and timestamps that FFmpeg sends. Its output does not mark where packets end.
fn ffmpeg_payloads(options: &str) -> Vec<(Vec<u8>, u32)> {
    let stream = ffmpeg(&format!(
        "{options} -sdp_file /dev/null -rtpflags skip_rtcp -ssrc 1515870810 -packetsize 600 -f rtp"
    ));
    let marks = memchr::memmem::find_iter(&stream, b"ZZZZ\0\0");
    let mut starts = Vec::from_iter(marks.map(|mark| mark - 8));
    starts.push(stream.len());
    let payload = |ends: &[usize]| {
        let packet = &stream[ends[0]..ends[1]];
        let timestamp = u32::from_be_bytes(packet[4..8].try_into().unwrap());
        (packet[12..].to_vec(), timestamp)
    };
    starts.windows(2).map(payload).collect()
}

fn receive(
    parameters: &str,
    sent: &[(Vec<u8>, u32)],
    is_lost: impl Fn(usize) -> bool,
) -> Vec<Item> {
    let mut demuxer = demuxer(&format!("width={WIDTH}; height={HEIGHT}; {parameters}"));
    for (index, (payload, timestamp)) in sent.iter().enumerate() {
        if is_lost(index) {
            demuxer.gap(0);
        } else {
            demuxer.push(0, payload, *timestamp, at(index as u64));
        }
    }
    finish(demuxer)
}

#[test]
fn ffmpegs_pictures_become_its_own_uyvy_and_v210() {
    for (depth, sent, stored) in [
        (8, "-pix_fmt uyvy422 -c:v rawvideo", "-pix_fmt uyvy422"),
        (10, "-c:v bitpacked", "-c:v v210"),
    ] {
        let expected = ffmpeg(&format!("{stored} -f rawvideo"));
        for (order, scan) in [("progressive", ""), ("tt", "interlace")] {
            let sent = ffmpeg_payloads(&format!("{sent} -field_order {order}"));
            let items = receive(&format!("depth={depth}; {scan}"), &sent, |_| false);
            assert_eq!(outline(&items), "P......", "{depth} {order}");
            let frames = packets(&items, 0);
            let bytes = frames.iter().flat_map(|frame| &frame.data);
            assert!(bytes.eq(&expected), "{depth} {order}");
        }
    }
}

#[test]
fn loss_leaves_the_last_frames_pixels_and_a_wrong_format_is_named() {
    let sent = ffmpeg_payloads("-pix_fmt uyvy422 -c:v rawvideo -field_order progressive");
    let each = sent.len() / 6;
    let whole = receive("depth=8", &sent, |_| false);
    let whole = packets(&whole, 0);
    // A late join, the end of the third frame, and all of the fifth.
    let is_lost = |index| index < 2 || index == 3 * each - 1 || index / each == 4;
    let items = receive("depth=8", &sent, is_lost);
    assert_eq!(outline(&items), "P.x.L.");
    let kept = packets(&items, 0);
    let last_pixels = 2 * WIDTH * HEIGHT - 4;
    assert_eq!(kept[1].data[..6000], whole[2].data[..6000]);
    assert_eq!(kept[1].data[last_pixels..], whole[1].data[last_pixels..]);
    assert_eq!(kept[2].data, whole[3].data);

    for (wrong, named) in [
        ("width=100; height=36; depth=10", "100x36p at 10"),
        ("width=100; height=30; depth=8", "100x30p at 8"),
        ("width=120; height=36; depth=8", "120x36p at 8"),
    ] {
        let mut demuxer = demuxer(wrong);
        for (payload, timestamp) in &sent {
            demuxer.push(0, payload, *timestamp, at(0));
        }
        let said = format!("{:?}", finish(demuxer).get(1..3));
        let warning = format!("the video on 192.0.2.1:2 is not the SDP file's {named} bits");
        assert!(said.contains(&warning), "{wrong}");
    }
}

/// A row of two pixels.
fn row(field: u8, number: u8, value: u8) -> Vec<u8> {
    [&[0, 0, 0, 4, field << 7, number, 0, 0][..], &[value; 4]].concat()
}

#[test]
fn fields_of_different_frames_are_not_paired() {
    let mut demuxer = demuxer("width=2; height=4; depth=8; interlace");
    for field in 0..8u8 {
        for number in 0..2 {
            if [3, 4].contains(&field) {
                demuxer.gap(0);
            } else {
                let payload = row(field % 2, number, field);
                demuxer.push(0, &payload, 1800 * u32::from(field), at(0));
            }
        }
    }
    let items = finish(demuxer);
    assert_eq!(outline(&items), "P.xx.");
    let frames = packets(&items, 0);
    let fields = frames.iter().map(|frame| [frame.data[8], frame.data[12]]);
    assert_eq!(Vec::from_iter(fields), [[0, 1], [2, 1], [2, 5], [6, 7]]);
    let steps = frames
        .windows(2)
        .map(|two| two[1].time.unwrap() - two[0].time.unwrap());
    assert_eq!(Vec::from_iter(steps), [40_000_000; 3]);
}

#[test]
fn sound_is_gathered_and_cut_at_a_gap() {
    let mut stereo = demuxer("width=2; height=2; depth=8");
    let mut misstated = demuxer("width=2; height=2; depth=8");
    for millisecond in 0..55u32 {
        let timestamp = (48 * millisecond).wrapping_sub(500);
        if millisecond == 30 {
            stereo.gap(1);
        } else {
            stereo.push(1, &[millisecond as u8; 288], timestamp, at(0));
        }
        misstated.push(1, &[0; 4 * 288], timestamp, at(0));
    }
    let items = finish(stereo);
    assert_eq!(outline(&items), "P..L..");
    let sound = packets(&items, 1);
    let place = |packet: &&Packet| {
        let time = (packet.time.unwrap() - sound[0].time.unwrap()) / 1_000_000;
        (time, packet.data[0], packet.data.len() / 288)
    };
    let places = Vec::from_iter(sound.iter().map(place));
    assert_eq!(
        places,
        [(0, 0, 20), (20, 20, 10), (31, 31, 20), (51, 51, 4)]
    );
    assert!(outline(&finish(misstated)).contains('W'));
}

/// Sends a payload of each flow every 40 ms. `epoch` gives a flow's own time at the start, and
/// `delay` how long its payload of that moment takes, both in milliseconds.
fn send(
    demuxer: &mut St2110Demuxer,
    moments: std::ops::Range<u64>,
    epoch: impl Fn(usize) -> u64,
    delay: impl Fn(usize, u64) -> u64,
) {
    for moment in moments.step_by(40) {
        for (flow, rate) in RATES.into_iter().enumerate() {
            let timestamp = ((epoch(flow) + moment) * rate / 1000) as u32;
            let arrival = at(moment + delay(flow, moment));
            let payloads = match flow {
                0 => vec![row(0, 0, 0), row(0, 1, 0)],
                1 => vec![vec![0; 1920 * 6]],
                _ => vec![vec![0; 8]],
            };
            for payload in payloads {
                demuxer.push(flow, &payload, timestamp, arrival);
            }
        }
    }
}

/// How far each flow's last packet is after the last picture, in microseconds.
fn skews(items: &[Item]) -> [i64; 2] {
    let time = |track| packets(items, track).last().unwrap().time.unwrap();
    [1, 2].map(|track| (time(track) - time(0) + 500).div_euclid(1000))
}

#[test]
fn ptp_time_gives_the_instant_of_sampling_in_utc() {
    for leap in [0, 37_000] {
        let mut demuxer = demuxer("width=2; height=2; depth=8");
        let delay = |flow, _| [60, 3, 20][flow];
        send(&mut demuxer, 0..1000, |_| START_MS + leap, delay);
        let items = finish(demuxer);
        assert_eq!(skews(&items), [0, 0]);
        for track in 0..3 {
            for (frame, packet) in (0..).zip(packets(&items, track)) {
                let early = at(40 * frame) - Duration::from_micros(1);
                assert!(packet.arrival.duration_since(early).unwrap().as_micros() < 2);
            }
        }
    }
}

#[test]
fn a_common_epoch_outweighs_arrival_and_a_jump_is_followed() {
    let mut random = fastrand::Rng::with_seed(3);
    for _ in 0..50 {
        let mut demuxer = demuxer("width=2; height=2; depth=8");
        for moments in [0..400, 400..800] {
            let epoch = random.u64(..1 << 40);
            send(
                &mut demuxer,
                moments,
                |_| epoch,
                |flow, _| [60, 3, 20][flow],
            );
        }
        let items = finish(demuxer);
        assert_eq!(skews(&items), [0, 0]);
        let frames = packets(&items, 0);
        assert_eq!(frames[19].arrival, at(19 * 40 + 60));
        let span = frames[19].time.unwrap() - frames[0].time.unwrap();
        assert!((span - 760_000_000).abs() < 100_000_000, "{span}");
    }
}

#[test]
fn random_starts_are_lined_up_by_the_promptest_packets() {
    let mut demuxer = demuxer("width=2; height=2; depth=8");
    let epoch = |flow| [1_000_000, 47_000_000, 9_000_000][flow];
    // The first packets of the sound are held for reordering.
    let delay = |flow, moment| match flow {
        1 => 80u64.saturating_sub(moment) + 5,
        _ => 5,
    };
    send(&mut demuxer, 0..1000, epoch, delay);
    // An outage, with the clocks running on.
    send(&mut demuxer, 60_000..61_000, epoch, delay);
    let items = finish(demuxer);
    assert_eq!(skews(&items), [0, 0]);
    assert!(!outline(&items).contains('W'));
    assert_eq!(packets(&items, 1)[0].arrival, at(5));
}

#[test]
fn a_flow_that_restarts_joins_a_timeline_that_has_drifted() {
    let mut demuxer = demuxer("width=2; height=2; depth=8");
    let slow_clock = |_, moment| moment / 10;
    send(
        &mut demuxer,
        0..30_000,
        |flow| 1_000_000 * flow as u64,
        slow_clock,
    );
    demuxer.restart(1);
    let epoch = |flow| [0, 4_444_000, 2_000_000][flow];
    send(&mut demuxer, 30_000..31_000, epoch, slow_clock);
    let [sound, _] = skews(&finish(demuxer));
    // The clocks are three seconds apart by now.
    assert!(sound.abs() < 200_000, "{sound}");
}

#[test]
fn mutated_sessions_and_payloads_cause_no_panic() {
    let mut payloads = Vec::new();
    for number in 0..30u8 {
        let header = [0, 0, 0, 20, (number / 3 % 2) << 7, number % 3, 0, 0];
        payloads.extend([0x10 | (number % 4), 0, 0, number / 3, 0, 30]);
        payloads.extend(header.into_iter().chain([number; 22]));
    }
    let mut random = fastrand::Rng::with_seed(4);
    for seed in [SESSION.as_bytes(), &payloads].iter().cycle().take(3000) {
        let mut bytes = seed[..seed.len() - random.usize(..2)].to_vec();
        for _ in 0..random.usize(1..12) {
            let index = random.usize(..bytes.len());
            bytes[index] = random.u8(..);
        }
        fuzz(&bytes);
    }
}
