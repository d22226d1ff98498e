//! Streams from the writer, cut, joined and corrupted on their way to the reader.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mxf_klv::{
    DataTrack, Event, FileWriter, Header, Identity, Klv, LiveFlags, Rate, Reader, StreamWriter,
    Timecode, Ul, Unit,
};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const KEYS: [Ul; 2] = [
    Ul::new(0x060e2b34_01020101_0d010301_17020201),
    Ul::new(0x060e2b34_01020106_0e060d03_19014502),
];
const NOW: SystemTime = SystemTime::UNIX_EPOCH;

/// Units of two elements at 30000/1001, starting two seconds before midnight.
fn units(count: i64, payload: impl Fn(i64) -> Vec<u8>) -> Vec<Unit> {
    let tracks = KEYS.map(|element| DataTrack {
        name: "data".into(),
        element,
        container: Ul::default(),
    });
    let start = Timecode::new(-60, 30, true);
    let header =
        Rate::new(30000, 1001).and_then(|rate| Header::for_data(&tracks, rate, start, None));
    let header = Arc::new(header.expect("a header"));
    let unit = |position| {
        Unit::new(
            header.clone(),
            start.plus(position),
            KEYS.map(|key| Klv::new(key, payload(position))).to_vec(),
            NOW,
        )
    };
    (0..count).map(unit).collect()
}

fn numbered(position: i64) -> Vec<u8> {
    vec![position as u8; (position * 37 % 300) as usize]
}

/// The stream, with a header every 30 units.
fn stream(units: &[Unit]) -> Vec<u8> {
    let mut writer = StreamWriter::new(Identity::new([7; 16], NOW), Duration::from_secs(1));
    let flags = LiveFlags {
        interest: Some(true),
        ..LiveFlags::default()
    };
    let mut triplets = Vec::new();
    for unit in units {
        triplets.extend(writer.push(unit, flags));
    }
    triplets.extend(writer.finish());
    Klv::concat(&triplets)
}

fn read<'a>(pieces: impl IntoIterator<Item = &'a [u8]>) -> (Vec<Unit>, Vec<String>) {
    let mut reader = Reader::default();
    for piece in pieces {
        reader.push(piece, NOW);
    }
    reader.finish();
    let mut units = Vec::new();
    let mut faults = Vec::new();
    while let Some(event) = reader.next_event() {
        match event {
            Event::Unit(unit) => units.push(Unit::clone(&unit)),
            Event::Fault(fault) => faults.push(fault.to_string()),
            _ => {}
        }
    }
    (units, faults)
}

fn content(units: &[Unit]) -> Vec<(Timecode, &[Klv])> {
    units
        .iter()
        .map(|unit| (unit.timecode, &unit.elements[..]))
        .collect()
}

fn file(units: &[Unit]) -> Vec<u8> {
    let mut writer = FileWriter::new(&units[0], Identity::new([9; 16], NOW));
    let mut bytes = Vec::new();
    for unit in units {
        bytes.extend(Klv::concat(&writer.push(unit)));
    }
    let closing = writer.finish(None, &Default::default());
    bytes.extend(Klv::concat(&closing.tail));
    let header = Klv::concat(&closing.header);
    bytes[..header.len()].copy_from_slice(&header);
    bytes
}

fn header_offsets(stream: &[u8]) -> Vec<usize> {
    let is_header = |position: &usize| {
        stream[*position + 8..].starts_with(&[0x0d, 1, 2, 1, 1])
            && [2, 3].contains(&stream[position + 13])
            && stream[position + 52..][..8] != [0; 8]
    };
    memchr::memmem::find_iter(stream, &[0x06, 0x0e, 0x2b, 0x34, 2, 5])
        .filter(is_header)
        .collect()
}

#[test]
fn a_join_at_any_byte_starts_at_the_next_header() {
    let sent = units(95, numbered);
    let bytes = stream(&sent);
    let headers = header_offsets(&bytes);
    assert_eq!(headers.len(), 4);
    let around_headers = headers.iter().flat_map(|&offset| [offset, offset + 1]);
    for skip in (0..bytes.len()).step_by(13).chain(around_headers) {
        let first = 30 * headers.iter().filter(|&&position| position < skip).count();
        let (received, faults) = read([&bytes[skip..]]);
        assert_eq!(
            (content(&received), faults),
            (content(&sent[first.min(95)..]), vec![]),
            "from byte {skip}"
        );
    }
}

#[test]
fn look_alikes_in_the_essence_neither_mislead_nor_hide_the_real_header() {
    let other = stream(&units(1, numbered));
    let header_end =
        memchr::memmem::find(&other, &[0x0d, 1, 2, 1, 1, 3]).expect("a body partition") - 8;
    for length in [16, 140, 700, header_end - 3, header_end] {
        let sent = units(40, |_| {
            [&other[..length], b"and then the rest of the picture"].concat()
        });
        let bytes = stream(&sent);
        assert_eq!(
            content(&read([&bytes[header_end..]]).0),
            content(&sent[30..]),
            "with {length} bytes of a header"
        );
    }
}

#[test]
fn the_flags_are_found_whatever_their_tags() {
    let bytes = stream(&units(60, numbered));
    let second = header_offsets(&bytes)[1];
    let mut renumbered = bytes.clone();
    for pattern in [&[0x80, 0, 0x06, 0x0e, 0x2b, 0x34][..], &[0x80, 0, 0, 1, 1]] {
        let tag = memchr::memmem::find(&bytes[second..], pattern).expect("the tag");
        renumbered[second + tag] = 0xfe;
    }
    let (received, _) = read([&renumbered[..]]);
    assert_eq!(
        received
            .iter()
            .filter(|unit| unit.header.flags().and_then(|flags| flags.interest) == Some(true))
            .count(),
        60
    );
}

#[test]
fn an_oversized_length_is_refused_by_name_and_costs_one_unit() {
    let sent = units(60, numbered);
    let mut bytes = stream(&sent);
    let position = memchr::memmem::find(&bytes, &KEYS[0].0).expect("an element");
    bytes[position + 16..][..5].copy_from_slice(&[0x84, 0x7f, 0, 0, 0]);
    let (received, faults) = read([&bytes[..]]);
    assert_eq!(
        faults,
        [format!(
            "at byte {position}: the length of a KLV is 2130706432, over the limit of 268435456"
        )]
    );
    assert_eq!(content(&received), content(&sent[1..]));
}

#[test]
fn a_file_reads_back_with_its_own_start() {
    let sent = units(700, numbered);
    let (received, faults) = read([&file(&sent[45..])[..]]);
    assert_eq!((content(&received), faults), (content(&sent[45..]), vec![]));
    assert_eq!(received[0].header.start().to_string(), "23:59:59;15");
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(377),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_way_of_cutting_a_stream_gives_the_same_file(
        sizes in prop::collection::vec(1..3000usize, 1..20),
        skip in 0..9000usize,
    ) {
        let bytes = stream(&units(70, numbered));
        let mut rest = &bytes[skip..];
        let mut pieces = Vec::new();
        for &size in sizes.iter().cycle() {
            if rest.is_empty() {
                break;
            }
            let (piece, after) = rest.split_at(size.min(rest.len()));
            pieces.push(piece);
            rest = after;
        }
        prop_assert_eq!(file(&read(pieces).0), file(&read([&bytes[skip..]]).0));
    }

    #[test]
    fn a_corrupt_header_panics_neither_reader_nor_writer(
        changes in prop::collection::vec((0..3000usize, any::<u8>()), 1..4),
    ) {
        let mut damaged = stream(&units(30, numbered));
        for (offset, byte) in changes {
            damaged[offset] = byte;
        }
        let (received, _) = read([&damaged[..]]);
        let essence_bytes: usize = received.iter().map(Unit::size).sum();
        prop_assert!(received.is_empty() || file(&received).len() > essence_bytes);
    }
}

#[test]
fn looking_back_recovers_every_whole_unit_before_the_header() {
    let sent = units(40, numbered);
    let bytes = stream(&sent);
    let starts: Vec<_> = memchr::memmem::find_iter(&bytes, &KEYS[0].0).collect();
    for skip in (1..starts[30]).step_by(7) {
        let mut reader = Reader::new(mxf_klv::Options {
            lookback: Duration::from_secs(5),
            ..Default::default()
        });
        for piece in bytes[skip..].chunks(100) {
            reader.push(piece, NOW + Duration::from_secs(9));
        }
        let units = std::iter::from_fn(|| reader.next_event()).filter_map(|event| match event {
            Event::Unit(unit) => Some(Unit::clone(&unit)),
            _ => None,
        });
        let received: Vec<_> = units.collect();
        let first = starts.iter().filter(|&&start| start < skip).count();
        if skip <= header_offsets(&bytes)[1] {
            assert_eq!(
                content(&received),
                content(&sent[first..]),
                "from byte {skip}"
            );
            assert_eq!(
                received.iter().filter(|unit| unit.is_early).count(),
                30 - first
            );
        }
    }
}

#[test]
fn units_whose_header_is_lost_are_yielded_once_they_can_wait_no_longer() {
    let sent = units(5000, numbered);
    let mut writer = StreamWriter::new(Identity::new([7; 16], NOW), Duration::from_secs(60));
    let mut second = Vec::new();
    for unit in &sent[30..] {
        second.extend(Klv::concat(&writer.push(unit, LiveFlags::default())));
    }
    let mut reader = Reader::default();
    reader.push(&stream(&sent[..30]), NOW);
    // Each header of the second segment is lost.
    let headers = header_offsets(&second);
    let ends = headers.iter().copied().skip(1).chain([second.len()]);
    for (&header, next) in headers.iter().zip(ends) {
        let essence =
            header + memchr::memmem::find(&second[header..], &KEYS[0].0).expect("an element");
        reader.rest();
        reader.gap();
        reader.push(&second[essence..next], NOW);
    }
    reader.finish();
    let events: Vec<_> = std::iter::from_fn(|| reader.next_event()).collect();
    let received: Vec<_> = events
        .iter()
        .filter_map(|event| {
            if let Event::Unit(unit) = event {
                Some(unit)
            } else {
                None
            }
        })
        .collect();
    assert!(
        received
            .iter()
            .map(|unit| &unit.elements)
            .eq(sent.iter().map(|unit| &unit.elements))
    );
    assert!(
        received[30..]
            .iter()
            .all(|unit| unit.is_damaged && unit.has_stale_header)
    );
    assert!(events.iter().any(|event| matches!(event, Event::Held(_))));
}

#[test]
fn a_partition_ends_at_a_key_frame_within_a_minute() {
    let mut sent = units(4000, numbered);
    for (position, unit) in sent.iter_mut().enumerate() {
        if position % 48 > 0 {
            unit.picture.access = mxf_klv::Access::None;
        }
    }
    let mut writer = StreamWriter::new(Identity::new([7; 16], NOW), Duration::from_secs(60));
    let mut starts = Vec::new();
    for (position, unit) in sent.iter().enumerate() {
        let triplets = writer.push(unit, LiveFlags::default());
        if triplets.len() > KEYS.len() {
            starts.push(position);
        }
    }
    assert_eq!(starts, [0, 1776, 3552]);
}

#[test]
fn merged_streams_that_both_have_bare_sets_keep_one_unit_a_frame() {
    let bare = [0x0101_0000, 0x0201_0000].map(|set| {
        Klv::new(
            Ul::new(0x060e2b34_02530101_0c020101_00000000 | set),
            vec![0x80, 0, 0, 2, 0xc0, 0],
        )
    });
    let mut sent = units(40, numbered);
    for unit in &mut sent {
        unit.elements.extend(bare.clone());
    }
    let merge = mxf_klv::Merge::new(&[("a", &sent[0]), ("b", &sent[0])]).expect("a header");
    let merged: Vec<_> = sent
        .iter()
        .filter_map(|unit| merge.unit(&[unit, unit]))
        .collect();
    let (received, faults) = read([&file(&merged)[..]]);
    assert_eq!((content(&received), faults), (content(&merged), vec![]));
    assert_eq!(
        received[0].readings().len(),
        2 * sent[0].readings().len().max(1)
    );
}
