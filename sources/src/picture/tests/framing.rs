//! Packets cut in every way, lost, and corrupted.

use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use mxf_klv::{Rate, nal_units};

use super::support::{
    MPEG2, X264, X265, access_units, data, drain, encode, frames_of, part, whole,
};
use crate::packet::{Packet, PictureCoding, Time};
use crate::picture::framer::{PictureFramer, fuzz};

const START: [u8; 4] = [0, 0, 0, 1];

/// Each codec's access units: H.264 with delimiters and without, HEVC, and MPEG-2.
static STREAMS: LazyLock<[(PictureCoding, Vec<Bytes>); 4]> = LazyLock::new(|| {
    let units = |options: String| access_units(&encode(&format!("{options} -s 96x64")));
    let open_gop = "-x264-params aud=1:slices=2:open-gop=1:pic-struct=1:b-adapt=0";
    [
        (PictureCoding::H264, units(format!("{X264} {open_gop}"))),
        (PictureCoding::H264, units(format!("{X264} -slices 2"))),
        (
            PictureCoding::Hevc,
            with_own_zero(units(format!("{X265}:aud=1:hash=1"))),
        ),
        (PictureCoding::Mpeg2, units(MPEG2.into())),
    ]
});

/// FFmpeg's HEVC parser leaves a start code's first zero with the picture before.
fn with_own_zero(units: Vec<Bytes>) -> Vec<Bytes> {
    let moved = |unit: Bytes| {
        let start = if unit.starts_with(&START) {
            &[][..]
        } else {
            &[0]
        };
        [start, unit.strip_suffix(&[0]).unwrap_or(&unit)]
            .concat()
            .into()
    };
    units.into_iter().map(moved).collect()
}

fn is_parameter_set(coding: &PictureCoding, nal: &[u8]) -> bool {
    match coding {
        PictureCoding::H264 => matches!(nal[0] & 0x1f, 7 | 8),
        _ => matches!(nal[0] >> 1, 32..=34),
    }
}

/// An access unit's parameter sets, and the rest of it.
fn split_sets(coding: &PictureCoding, unit: &[u8]) -> (Vec<u8>, Vec<u8>) {
    if *coding == PictureCoding::Mpeg2 {
        let group = unit.windows(4).position(|code| code == [0, 0, 1, 0xb8]);
        let (sets, rest) = unit.split_at(group.unwrap_or(0));
        return (sets.to_vec(), rest.to_vec());
    }
    let mut sets = Vec::new();
    let mut rest = Vec::new();
    for nal in nal_units(unit) {
        let list = if is_parameter_set(coding, nal) {
            &mut sets
        } else {
            &mut rest
        };
        list.extend([&START, nal].concat());
    }
    (sets, rest)
}

fn errors(framer: &mut PictureFramer) -> Vec<String> {
    std::iter::from_fn(|| framer.pop())
        .filter_map(Result::err)
        .collect()
}

#[test]
fn a_whole_frame_comes_out_at_once_without_a_copy() {
    for (coding, units) in &*STREAMS {
        let mut framer = PictureFramer::new(coding);
        for (index, unit) in units.iter().enumerate() {
            framer.push(whole(index, unit.clone()));
            let [frame] = &drain(&mut framer)[..] else {
                panic!("{coding:?}: not one frame at {index}");
            };
            assert_eq!(frame.data.as_ptr_range(), unit.as_ptr_range());
            assert_eq!(frame.time, Some(index as Time));
            assert!(frame.format.is_some() && !frame.is_damaged && !frame.follows_loss);
        }
    }
}

#[test]
fn a_frame_that_might_have_gone_on_needs_no_copy_either() {
    for (coding, units) in &*STREAMS {
        let mut framer = PictureFramer::new(coding);
        for (index, unit) in units.iter().enumerate() {
            framer.push(part(index, unit.clone()));
        }
        framer.finish();
        let frames = drain(&mut framer);
        assert_eq!(data(&frames), *units);
        assert_eq!(frames[2].data.as_ptr(), units[2].as_ptr());
    }
}

#[test]
fn packets_cut_anywhere_give_the_same_frames_and_times() {
    let mut random = fastrand::Rng::with_seed(15);
    for (coding, units) in &*STREAMS {
        let stream = units.concat();
        for longest in [1, 2, 3, 7, 50, 400, 3000, 3000, 3000] {
            let mut framer = PictureFramer::new(coding);
            let mut starts = Vec::new();
            let mut position = 0;
            while position < stream.len() {
                let end = stream.len().min(position + random.usize(1..=longest));
                framer.push(part(position, stream[position..end].to_vec()));
                starts.push(position);
                position = end;
            }
            framer.finish();
            let frames = drain(&mut framer);
            assert_eq!(data(&frames), *units, "{coding:?} in up to {longest} bytes");

            let mut offset = 0;
            let mut last_packet = None;
            for frame in &frames {
                let mut codes = frame.data.windows(4);
                let to_start = match coding {
                    PictureCoding::Mpeg2 => codes.position(|code| code == [0, 0, 1, 0]).unwrap(),
                    _ => 0,
                };
                let packet = starts.iter().rfind(|&&start| start <= offset + to_start);
                let time = packet.map(|&start| start as Time);
                assert_eq!(
                    frame.time == time,
                    packet != last_packet,
                    "{coding:?} at {offset}"
                );
                assert!(!frame.is_damaged && !frame.follows_loss);
                last_packet = packet;
                offset += frame.data.len();
            }
        }
    }
}

#[test]
fn sets_that_came_once_go_before_each_key_picture() {
    for (coding, units) in &*STREAMS {
        let (sets, _) = split_sets(coding, &units[0]);
        let mut packets = vec![sets];
        packets.extend(units.iter().map(|unit| split_sets(coding, unit).1));
        let frames = frames_of(coding, &packets);
        assert_eq!(frames.len(), units.len());
        let mut keys = 0;
        for (index, (frame, unit)) in frames.iter().zip(units).enumerate() {
            assert_eq!(frame.time, Some(index as Time + 1));
            if *coding == PictureCoding::Mpeg2 {
                assert_eq!(frame.data, unit);
            } else {
                assert!(
                    nal_units(&frame.data).eq(nal_units(unit)),
                    "{coding:?} at {index}"
                );
            }
            if !split_sets(coding, unit).0.is_empty() {
                keys += 1;
            }
        }
        assert!(keys > 1);
    }
}

#[test]
fn sets_outlast_a_loss_and_the_rest_of_a_picture_is_dropped() {
    for (coding, units) in &*STREAMS {
        let (sets, key) = split_sets(coding, &units[0]);
        let mut framer = PictureFramer::new(coding);
        framer.push(whole(0, sets));
        framer.note_loss();
        framer.push(whole(1, key));
        let (head, tail) = units[1].split_at(units[1].len() / 2);
        framer.push(part(2, head.to_vec()));
        framer.note_loss();
        framer.push(part(3, [&tail[tail.len() / 2..], &units[2]].concat()));
        framer.push(whole(4, units[3].clone()));
        let frames = drain(&mut framer);
        assert_eq!(
            split_sets(coding, &frames[0].data),
            split_sets(coding, &units[0])
        );
        assert_eq!(
            data(&frames[1..]),
            [head, &units[2], &units[3]],
            "{coding:?}"
        );
        let states: Vec<_> = frames
            .iter()
            .map(|frame| (frame.is_damaged, frame.follows_loss))
            .collect();
        assert_eq!(
            states,
            [(false, true), (true, false), (false, true), (false, false)]
        );
        assert_eq!(frames[2].time, Some(3));
    }
}

#[test]
fn a_join_at_any_byte_gives_only_whole_pictures() {
    for (coding, units) in &*STREAMS {
        for skipped in 1..units[1].len() {
            let frames = frames_of(
                coding,
                &[[&units[1][skipped..], &units[2], &units[3]].concat()],
            );
            assert!(
                data(&frames).ends_with(&units[2..4]),
                "{coding:?} at {skipped}"
            );
            assert!(frames.len() <= 3);
            assert!(
                frames
                    .iter()
                    .all(|frame| frame.format.is_none() && !frame.is_damaged)
            );
        }
    }
}

#[test]
fn the_format_changes_with_the_size_but_not_with_the_bit_rate_or_damage() {
    let stream = |options| {
        encode(&format!(
            "{X264} -frames:v 2 -nal-hrd vbr -bufsize 1M {options}"
        ))
    };
    let small = stream("-maxrate 200k -s 160x90");
    let mut framer = PictureFramer::new(&PictureCoding::H264);
    framer.push(whole(0, stream("-maxrate 200k")));
    framer.push(whole(1, stream("-maxrate 50M")));
    framer.push(Packet {
        is_damaged: true,
        ..whole(2, small.clone())
    });
    framer.push(whole(3, small));
    let frames = drain(&mut framer);
    let level = |index: usize| frames[index].data[7];
    assert_ne!(level(0), level(2));
    let formats: Vec<_> = frames
        .iter()
        .map(|frame| frame.format.clone().unwrap())
        .collect();
    assert!(
        formats[..6]
            .iter()
            .all(|format| Arc::ptr_eq(format, &formats[0]))
    );
    assert_eq!((formats[6].across.shown, formats[6].down.shown), (160, 90));
}

#[test]
fn a_stream_with_intra_refresh_has_a_format_from_its_next_sets_on() {
    let units = access_units(&encode(&format!("{X264} -bf 0 -intra-refresh 1")));
    let frames = frames_of(&PictureCoding::H264, &units[1..]);
    assert_eq!(data(&frames), units[1..]);
    let has_sets = |unit: &Bytes| !split_sets(&PictureCoding::H264, unit).0.is_empty();
    let first = units[1..].iter().position(has_sets).unwrap();
    assert!(nal_units(&units[1 + first]).all(|nal| nal[0] & 0x1f != 5));
    assert!(frames[..first].iter().all(|frame| frame.format.is_none()));
    assert!(frames[first..].iter().all(|frame| frame.format.is_some()));
}

#[test]
fn hevcs_rate_may_be_in_its_video_parameter_set_alone() {
    let untimed = encode(&format!("{X265}:vui-timing-info=0 -frames:v 1"));
    let timed = encode(&format!(
        "{X265} -frames:v 1 -bsf:v hevc_metadata=tick_rate=30"
    ));
    let mut units: Vec<&[u8]> = nal_units(&untimed).collect();
    let rate = |units: &[&[u8]]| {
        let stream = [&START[..], &units.join(&START[..])].concat();
        frames_of(&PictureCoding::Hevc, &[stream])[0].rate
    };
    assert_eq!(rate(&units), None);
    units[0] = nal_units(&timed).next().unwrap();
    assert_eq!(rate(&units), Rate::new(30, 1));
}

#[test]
fn bad_input_is_told_once_and_the_next_picture_is_kept() {
    let (coding, units) = &STREAMS[0];
    let endless_slices = [&units[0][..], &[0, 0, 1, 0x41, 0x40].repeat(70_000)].concat();
    let user_data = [&START[..], &[6, 5], &[0x55; 100_000]].concat();
    let cases = [
        (
            "bytes that belong to no picture",
            vec![whole(0, &b"not a picture"[..]); 3],
        ),
        (
            "a parameter set that cannot be read",
            vec![whole(0, &b"\0\0\x01\x67\x42"[..]); 3],
        ),
        ("more than 256 KiB of headers", vec![whole(0, user_data); 6]),
        ("a picture of more than", vec![whole(0, endless_slices)]),
        (
            "a picture of more than",
            [
                vec![part(0, units[0].clone())],
                vec![part(0, vec![0x55; 1 << 20]); 66],
            ]
            .concat(),
        ),
    ];
    for (cause, packets) in cases {
        let mut framer = PictureFramer::new(coding);
        for packet in packets {
            framer.push(packet);
        }
        framer.push(whole(1, units[0].clone()));
        let told = errors(&mut framer);
        assert_eq!(told.len(), 1, "{told:?}");
        assert!(
            told[0].starts_with(&format!("the H.264 track has {cause}")),
            "{told:?}"
        );
        framer.push(whole(2, units[1].clone()));
        let frames = drain(&mut framer);
        assert_eq!(data(&frames), units[1..2]);
        assert!(frames[0].format.is_some());
    }
}

#[test]
fn mutated_streams_cause_no_panic() {
    let prores = encode("-c:v prores_ks -s 16x16 -frames:v 1 -f rawvideo");
    let mut seeds: Vec<(u8, Vec<u8>)> = vec![(3, prores)];
    for (choice, (_, units)) in [0, 0, 1, 2].into_iter().zip(&*STREAMS) {
        let heads = units.iter().flat_map(|unit| &unit[..unit.len().min(200)]);
        seeds.push((choice, heads.copied().collect()));
    }
    let mut random = fastrand::Rng::with_seed(15);
    for _ in 0..2000 {
        let (choice, seed) = &seeds[random.usize(..seeds.len())];
        let mut bytes = [&[choice | random.u8(..) << 2, random.u8(..40)], &seed[..]].concat();
        for _ in 0..random.usize(1..12) {
            let reach = if random.bool() { 100 } else { usize::MAX };
            let at = random.usize(2..bytes.len().min(reach));
            match random.u8(..4) {
                0 => bytes[at] ^= 1 << random.u8(..8),
                1 => bytes[at] = random.u8(..),
                2 => drop(bytes.splice(at..at, [0, 0, 1])),
                _ => bytes[at] = 0,
            }
        }
        fuzz(&bytes);
    }
}
