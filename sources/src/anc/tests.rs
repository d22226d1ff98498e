use mxf_klv::AncPacket;

use super::*;
use crate::label::Label;
use crate::packet::AncCoding::{self, Rfc8331, St2038};

fn packet(id: [u8; 2], words: &[u8]) -> AncPacket {
    let words = words.to_vec();
    AncPacket { id, words }
}

/// One packet as it is sent, from a string of bits.
fn packed(coding: AncCoding, chroma: u8, line: u16, offset: u16, packet: &AncPacket) -> Vec<u8> {
    let mut bits = format!("{chroma:b}{line:011b}{offset:012b}");
    match coding {
        St2038 => bits.insert_str(0, "000000"),
        Rfc8331 => bits += "00000000",
    }
    let mut sum = 0;
    for &byte in [&packet.id[..], &[packet.words.len() as u8], &packet.words]
        .concat()
        .iter()
    {
        let parity = byte.count_ones() % 2;
        bits += &format!("{}{parity}{byte:08b}", 1 - parity);
        sum = (sum + 256 * parity + u32::from(byte)) % 512;
    }
    bits += &format!("{}{sum:09b}", 1 - sum / 256);
    let (padding, alignment) = if coding == St2038 {
        ('1', 8)
    } else {
        ('0', 32)
    };
    while bits.len() % alignment != 0 {
        bits.push(padding);
    }
    let byte = |start| u8::from_str_radix(&bits[start..start + 8], 2).unwrap();
    (0..bits.len()).step_by(8).map(byte).collect()
}

fn rtp_payload(field: u8, packets: &[Vec<u8>]) -> Vec<u8> {
    let body = packets.concat();
    let [high, low] = (body.len() as u16).to_be_bytes();
    let header = [0, 0, high, low, packets.len() as u8, field << 6, 0, 0];
    [&header[..], &body].concat()
}

fn rp188(kind: u8, time: u32, user_bits: u32) -> AncPacket {
    let word = |index: usize| {
        let nibble = [time, user_bits][index % 2] >> (index / 2 * 4) & 0xf;
        (nibble as u8) << 4 | ((u32::from(kind) >> index & 1) as u8) << 3
    };
    packet([0x60, 0x60], &Vec::from_iter((0..16).map(word)))
}

fn flag(is_up: bool) -> AncPacket {
    let mut words = [0; 11];
    words[10] = 2 * u8::from(is_up);
    packet([0x52, 0x4d], &words)
}

fn sony(name: &[u8], trailer: &[u8]) -> AncPacket {
    let head = b"\x02\0\x01\x06\x0e\x2b\x34\x01\x01\x01\x06\x0e\x06\x01\x05\x01\0\0\0";
    let length = [4 + name.len() as u8];
    let words = [&head[..], &length, b"  \0\x01", name, trailer].concat();
    packet([0x44, 0x04], &words)
}

fn arri(offset: usize, name: &[u8]) -> Vec<AncPacket> {
    let head = b"\x06\x0e\x2b\x34\x02\x05\x01\x0d\x0e\x17\0\0\0\x11\x01\x01\x83\0\x10\0";
    let mut block = [0xff; 4096];
    block[offset..offset + name.len()].copy_from_slice(name);
    let message = [&head[..], &block].concat();
    let part = |(number, bytes)| packet([0x44, 0x04], &[&[1, number, 0][..], bytes].concat());
    (1..).zip(message.chunks(230)).map(part).collect()
}

fn blackmagic(operation: u8, mode: u8) -> AncPacket {
    let iris = [255, 6, 0, 0, 0, 2, 128, 2, 9, 9, 0, 0];
    let transport = [255, 5, 0, 0, 10, 1, 1, operation, mode, 0, 0, 0];
    packet([0x51, 0x53], &[iris, transport].concat())
}

/// A character for each frame: recording, stopped or unknown.
fn states(status: &mut CameraStatus, frames: impl IntoIterator<Item = Vec<AncPacket>>) -> String {
    let state = |packets: Vec<AncPacket>| {
        status.push(&packets);
        match status.is_recording() {
            Some(true) => 'R',
            Some(false) => 's',
            None => '?',
        }
    };
    frames.into_iter().map(state).collect()
}

#[test]
fn packets_keep_their_line_blanking_field_and_channel() {
    let one = packet([0x41, 5], &[7]);
    let mut frame = AncFrame::default();
    let second = rtp_payload(0b11, &[packed(Rfc8331, 1, 571, 0xffe, &one)]);
    let unplaced = rtp_payload(0b00, &[packed(Rfc8331, 0, 0x7ff, 0xfff, &one)]);
    let stuffed = [packed(St2038, 0, 10, 1928, &one), vec![0xff; 3]].concat();
    frame.add(Rfc8331, &second).unwrap();
    frame.add(Rfc8331, &unplaced).unwrap();
    frame.add(Rfc8331, &rtp_payload(0b10, &[])).unwrap();
    frame.add(St2038, &stuffed).unwrap();
    let rest = [0, 4, 0, 0, 0, 4, 0, 0, 0, 1, 0x41, 5, 1, 7];
    let places = [[2, 59, 0x13, 5], [0, 9, 4, 4], [0, 10, 0x11, 4]];
    let expected = places.map(|place| [&place[..], &rest].concat()).concat();
    assert_eq!(frame.into_element().value, [vec![0, 3], expected].concat());

    assert!(is_second_field(Rfc8331, &second));
    assert!(is_second_field(St2038, &packed(St2038, 0, 572, 0, &one)));
    assert!(!is_second_field(Rfc8331, &unplaced));
    assert!(!is_second_field(St2038, &stuffed));
    assert!(!is_second_field(St2038, &[]));
}

#[test]
fn a_flipped_bit_costs_its_packet_and_never_changes_it() {
    let first = packet([0x43, 5], &[1, 2, 3]);
    let second = packet([0x61, 1], &[9]);
    let count = 50..60;
    for bit in 30..100 {
        let mut payload = [&first, &second].map(|packet| packed(St2038, 0, 9, 0, packet));
        payload[0][bit / 8] ^= 0x80 >> (bit % 8);
        let mut frame = AncFrame::default();
        let outcome = frame.add(St2038, &payload.concat());
        let read = Vec::from_iter(AncPacket::all_in(&frame.into_element()));
        if [60, 70, 80].contains(&bit) {
            // The checksum leaves out the top bit of a user word, which holds no data.
            assert_eq!(read, [first.clone(), second.clone()]);
        } else {
            let survivors = usize::from(!count.contains(&bit));
            assert_eq!(read, vec![second.clone(); survivors], "bit {bit}");
            assert!(outcome.is_err(), "bit {bit}");
        }
    }
}

#[test]
fn a_frame_is_bounded() {
    let payload = packed(St2038, 0, 9, 0, &flag(true)).repeat(2000);
    let mut frame = AncFrame::default();
    assert!(frame.add(St2038, &payload).is_err());
    assert_eq!(AncPacket::all_in(&frame.into_element()).count(), 1024);
}

#[test]
fn ltc_is_preferred_and_other_kinds_are_no_timecode() {
    let packets = [
        rp188(3, 0x0400_0000, 0),
        rp188(2, 0x0300_0000, 0),
        rp188(1, 0x0200_0000, 0),
        rp188(0, 0x2359_5869, 0xffff_ffff),
    ];
    assert_eq!(timecode(&packets), Label::new([23, 59, 58, 29], true));
    assert_eq!(timecode(&packets[..3]), Label::new([2, 0, 0, 0], false));
    assert_eq!(timecode(&packets[..2]), Label::new([3, 0, 0, 0], false));
    assert_eq!(timecode(&packets[..1]), None);
}

#[test]
fn a_missing_flag_keeps_a_take_going_but_not_a_pause() {
    let mut status = CameraStatus::default();
    let frames = [None, Some(false), None, Some(true), None, Some(false)];
    let frames = frames.map(|is_up| Vec::from_iter(is_up.map(flag)));
    assert_eq!(states(&mut status, frames), "?ssRRs");
    assert!(states(&mut status, vec![vec![]; 101]).ends_with("ss?"));
    status.push(&[flag(true)]);
    assert_eq!(states(&mut status, vec![vec![]; 500]), "R".repeat(500));
}

#[test]
fn a_venice_records_from_its_flag_to_the_end_of_its_file() {
    let umid = [&b"\x06\x0a\x2b\x34"[..], &[7; 28]].concat();
    let open = sony(b"B002C005_261224AB", &umid);
    let closed = sony(b"B002C006_261224CD", &[0; 32]);
    let frames = [
        vec![closed.clone()],
        vec![closed.clone(), flag(true)],
        vec![open.clone(), flag(true)],
        vec![open.clone(), flag(false)],
        vec![closed.clone(), flag(false)],
    ];
    assert_eq!(states(&mut CameraStatus::default(), frames), "?RRRs");

    // An encoder may pass on no horizontal blanking.
    let mut status = CameraStatus::default();
    assert_eq!(states(&mut status, [vec![open], vec![closed]]), "Rs");
    assert_eq!(status.clip_name(), Some("B002C006_261224CD"));
}

#[test]
fn clip_names_are_found_in_either_place_and_made_safe() {
    let name_in = |packets: &[AncPacket]| {
        let mut status = CameraStatus::default();
        status.push(packets);
        assert_eq!(status.is_recording(), None);
        status.clip_name().map(String::from)
    };
    let older = arri(0x698, b"A004C012_261224_R1AB\0");
    assert_eq!(name_in(&older).unwrap(), "A004C012_261224_R1AB");
    let newer = arri(0x6bb, b"A_0004C012_261224_101500_a1ABC");
    assert_eq!(name_in(&newer).unwrap(), "A_0004C012_261224_101500_a1ABC");
    assert_eq!(name_in(&[&older[..3], &older[4..]].concat()), None);
    assert_eq!(name_in(&[sony(b"../a\n\xc3<b ", &[])]).unwrap(), "___a___b");
    assert_eq!(name_in(&[sony(&[b'x'; 120], &[])]).unwrap().len(), 64);
    assert_eq!(name_in(&[sony(b"  ", &[])]), None);
}

#[test]
fn a_blackmagic_camera_is_believed_and_a_switcher_is_not() {
    let frames = [(0, 0), (2, 0), (2, 2), (0, 0), (2, 9), (2, 1)];
    let frames = frames.map(|(operation, mode)| vec![blackmagic(operation, mode)]);
    assert_eq!(states(&mut CameraStatus::default(), frames), "?sRRRs");
}

#[test]
fn red_is_cut_on_the_frame_once_its_blocks_have_alternated() {
    for frames_a_block in [1, 2] {
        let frame = |number: usize| {
            let clip = if number < 14 {
                0x1281_0454
            } else {
                0x3481_0464
            };
            let block = [0x18c4_1234, clip][number / frames_a_block % 2];
            let recording = 8 * u32::from((13..17).contains(&number));
            vec![rp188(0, 0, block | recording)]
        };
        let mut status = CameraStatus::default();
        let seen = states(&mut status, (0..20).map(frame));
        assert!(seen.starts_with("????"), "{seen}");
        assert!(seen.ends_with("sssssRRRRsss"), "{seen}");
        assert_eq!(status.clip_name(), Some("B123_C046_1224Z4"));
    }
}

#[test]
fn ordinary_user_bits_are_never_taken_for_reds() {
    let mut random = fastrand::Rng::with_seed(1);
    let decimal = |number: u32| u32::from_str_radix(&number.to_string(), 16).unwrap();
    let clock = |frame: u32| decimal(11_100_000 + frame / 1500 * 10_000 + frame % 1500 / 25 * 100);
    let patterns: [&mut dyn FnMut(u32) -> u32; 6] = [
        &mut |_| 0,
        &mut |_| 0x2412_2026,
        &mut |frame| [0x1110_2026, 0x1111_2026][frame as usize / 100 % 2],
        &mut |frame| clock(frame) + decimal(frame % 25),
        &mut |frame| 0x1110_0000 + frame,
        &mut |_| random.u32(..),
    ];
    for pattern in patterns {
        let mut status = CameraStatus::default();
        let frames = (0..5000).map(|frame| vec![rp188(0, 0, pattern(frame))]);
        assert_eq!(states(&mut status, frames), "?".repeat(5000));
        assert_eq!(status.clip_name(), None);
    }
}

#[test]
fn mutated_payloads_cause_no_panic() {
    let mut packets = vec![flag(true), rp188(0, 0, 0x18c4_1234), blackmagic(2, 2)];
    packets.push(sony(b"A001", &[0; 32]));
    packets.extend(arri(0x698, b"A001").into_iter().take(9));
    let sent = |coding| Vec::from_iter(packets.iter().map(|one| packed(coding, 0, 9, 0, one)));
    let bare = |one: &AncPacket| [&one.id[..], &[one.words.len() as u8], &one.words].concat();
    let seeds = [
        sent(St2038).concat(),
        rtp_payload(0, &sent(Rfc8331)),
        packets.iter().flat_map(bare).collect(),
    ];
    let mut random = fastrand::Rng::with_seed(2);
    for seed in seeds.iter().cycle().take(3000) {
        let mut bytes = seed[..random.usize(1..=seed.len())].to_vec();
        for _ in 0..4 {
            let index = random.usize(..bytes.len().min(200));
            bytes[index] = random.u8(..);
        }
        fuzz(&bytes);
    }
}
