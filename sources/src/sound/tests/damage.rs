//! Late joins, losses, restarts and changes of format. Whatever is given must be at its own time.

use std::sync::LazyLock;

use super::support::{Decoded, START, adts_frames, encode, packet, packets, time_of};
use crate::packet::{Packet, SoundCoding};
use crate::sound::{SoundDecoder, fuzz};

static ADTS: LazyLock<Vec<u8>> = LazyLock::new(|| encode(48_000, 2, "-f adts"));
static MP2: LazyLock<Vec<u8>> = LazyLock::new(|| encode(48_000, 2, "-b:a 64k -f mp2"));
static LOAS: LazyLock<Vec<u8>> = LazyLock::new(|| encode(48_000, 1, "-smc-interval 10 -f latm"));
const MP2_FRAME_BYTES: usize = 192;

/// Four frames to a packet, as in a transport stream.
fn in_fours(frames: &[&[u8]]) -> Vec<Packet> {
    let groups = frames.chunks(4).enumerate();
    groups
        .map(|(index, group)| packet(Some(time_of(index * 4096, 48_000)), &group.concat()))
        .collect()
}

fn all_but(count: usize, missing: &[usize]) -> Vec<usize> {
    (0..count)
        .filter(|place| !missing.contains(place))
        .collect()
}

#[test]
fn a_packets_time_belongs_to_the_first_frame_that_starts_in_it() {
    for size in [50, 184, 1000] {
        // The join is in the middle of frame 0.
        let pieces = MP2[77..].chunks(size).enumerate();
        let timed = pieces.map(|(index, data)| {
            let next_frame = (77 + index * size).div_ceil(MP2_FRAME_BYTES);
            packet(Some(time_of(next_frame * 1152, 48_000)), data)
        });
        let decoded = Decoded::of(&SoundCoding::MpegAudio, timed.collect());
        let count = MP2.len() / MP2_FRAME_BYTES;
        assert_eq!(decoded.places(1152), (all_but(count, &[0]), vec![]));
    }
}

#[test]
fn a_whole_frame_is_given_without_waiting_for_the_next() {
    let mut decoder = SoundDecoder::new(&SoundCoding::Adts, None);
    for packet in packets(adts_frames(&ADTS)) {
        decoder.push(packet);
        assert!(matches!(decoder.pop(), Some(Ok(_))));
    }
}

#[test]
fn a_bad_frame_or_header_costs_only_that_frame() {
    let mut frames = adts_frames(&ADTS);
    let bad_body = |frame: &[u8]| [&frame[..7], &vec![0x55; frame.len() - 7]].concat();
    let bad_header = |frame: &[u8]| [&[0], &frame[1..]].concat();
    let damaged = [
        (5, bad_body(frames[5])),
        (9, bad_header(frames[9])),
        (12, bad_header(frames[12])),
        (18, bad_body(frames[18])),
    ];
    for (place, frame) in &damaged {
        frames[*place] = frame;
    }
    let decoded = Decoded::of(&SoundCoding::Adts, in_fours(&frames));
    let expected = all_but(frames.len(), &[5, 9, 12, 18]);
    assert_eq!(decoded.places(1024), (expected, vec![6, 10, 13, 19]));
    assert!(matches!(&decoded.errors[..], [line] if line.contains("cannot be decoded")));
}

#[test]
fn frames_before_a_hole_in_a_packet_are_kept_and_none_is_mistimed() {
    let frames = adts_frames(&ADTS);
    let mut packets = in_fours(&frames);
    let holed = [frames[4], &frames[5][..50], &frames[6][90..], frames[7]];
    packets[1].data = holed.concat().into();
    packets[1].is_damaged = true;
    let decoded = Decoded::of(&SoundCoding::Adts, packets);
    let expected = all_but(frames.len(), &[5, 6, 7]);
    assert_eq!(decoded.places(1024), (expected, vec![8]));
}

#[test]
fn an_unfinished_frame_does_not_swallow_the_next_packet() {
    let frames = adts_frames(&ADTS);
    for is_announced in [true, false] {
        let mut decoder = SoundDecoder::new(&SoundCoding::Adts, None);
        let mut packets = in_fours(&frames);
        let mut first = packets.remove(0);
        first.data.truncate(first.data.len() - 30);
        decoder.push(first);
        if is_announced {
            decoder.note_loss();
        }
        let decoded = Decoded::by(decoder, packets);
        assert_eq!(decoded.places(1024), (all_but(frames.len(), &[3]), vec![4]));
    }
}

#[test]
fn latm_joined_before_its_configuration_keeps_its_time() {
    let mut rest = &LOAS[..];
    for _ in 0..3 {
        rest = &rest[3 + usize::from(u16::from_be_bytes([rest[1] & 0x1f, rest[2]]))..];
    }
    let joined = packet(Some(time_of(3 * 1024, 48_000)), rest);
    let (places, _) = Decoded::of(&SoundCoding::Latm, vec![joined]).places(1024);
    assert_eq!(places, Vec::from_iter(10..adts_frames(&ADTS).len()));
}

#[test]
fn the_rate_and_the_channels_may_change() {
    let mono = encode(32_000, 1, "-f adts");
    let stream = [&ADTS[..], &mono, &ADTS].concat();
    let decoded = Decoded::of(&SoundCoding::Adts, packets(stream.chunks(184)));
    let mut blocks = decoded.blocks.iter();
    let mut time = START;
    for (part, rate, channels) in [(&*ADTS, 48_000, 2), (&mono, 32_000, 1), (&ADTS, 48_000, 2)] {
        let alone = Decoded::of(&SoundCoding::Adts, packets([&part[..]]));
        for expected in &alone.blocks {
            let block = blocks.next().unwrap();
            assert_eq!((block.sample_rate, block.channels), (rate, channels));
            assert_eq!(block.time - time, expected.time - START);
            assert!(block.samples == expected.samples && !block.follows_loss);
        }
        time += time_of(1024 * alone.blocks.len(), rate) - START;
    }
    assert!(blocks.next().is_none());
}

#[test]
fn counted_time_does_not_drift_in_a_day() {
    let coding = SoundCoding::ALaw {
        sample_rate: 3,
        channels: 1,
    };
    let decoded = Decoded::of(&coding, packets(vec![&[0; 20][..]; 12_961]));
    let last = decoded.blocks.last().unwrap();
    assert_eq!(last.time - START, 86_400_000_000_000);
}

#[test]
fn mutated_streams_cause_no_panic() {
    let bare = [&[0x11, 0x90], &adts_frames(&ADTS)[1][7..]].concat();
    let seeds = [
        (0, ADTS.clone()),
        (1, LOAS.clone()),
        (2, MP2.clone()),
        (2, encode(44_100, 2, "-b:a 64k -write_xing 0 -f mp3")),
        (3, encode(48_000, 2, "-b:a 64k -f eac3")),
        (4, [&[0, 112, 0xc0, 0x20][..], &[7; 112]].concat()),
        (0x67, vec![1; 200]),
        (0x29, bare),
    ];
    let rounds = std::env::var("SEEDS").map_or(100, |count| count.parse().unwrap());
    let mut random = fastrand::Rng::with_seed(3);
    for _ in 0..rounds {
        for (choice, stream) in &seeds {
            let mut input = vec![*choice, random.u8(..50), random.u8(..)];
            input.extend(stream.iter().take(1500));
            for _ in 0..random.usize(1..8) {
                let reach = random.usize(4..=input.len());
                input[random.usize(3..reach)] = random.u8(..);
            }
            fuzz(&input);
        }
    }
}
