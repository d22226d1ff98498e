//! Streams that lose datagrams, with and without each clue to position.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mxf_klv::{
    DataTrack, Event, Header, Identity, Klv, LiveFlags, Options, Rate, Reader, StreamWriter, StreamingMode, Timecode,
    Ul, Unit,
};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const SYSTEM: Ul = Ul::new(0x060e2b34_02050101_0d010301_04010100);
const KEYS: [Ul; 2] = [Ul::new(0x060e2b34_01020101_0d010301_17020901), Ul::new(0x060e2b34_01020101_0d010301_17020902)];
const UNITS: usize = 150;

#[derive(Clone, Copy, Debug)]
struct Link {
    is_rtp: bool,
    has_rtp_time: bool,
    has_system_items: bool,
    /// How long the units take to come, which misleads where it is not their duration.
    milliseconds: u64,
    is_constant_size: bool,
    datagram: usize,
    mode: StreamingMode,
}

struct Datagram {
    bytes: Vec<u8>,
    /// The unit that it was sent with, and whether it holds any of that unit's bytes.
    unit: usize,
    has_essence: bool,
}

fn is_of_interest(unit: usize) -> bool {
    (50..100).contains(&unit)
}

fn source(link: Link) -> (Vec<Unit>, Vec<Datagram>) {
    let tracks = KEYS.map(|element| DataTrack { name: "data".into(), element, container: Ul::default() });
    let start = Timecode::new(-70, 25, false);
    let header =
        Arc::new(Rate::new(25, 1).and_then(|rate| Header::for_data(&tracks, rate, start, None)).expect("a header"));
    let mut system = vec![0; 57];
    system[40] = 0x81;
    let mut writer = StreamWriter::new(Identity::new([7; 16], SystemTime::UNIX_EPOCH), Duration::from_secs(1));
    let (mut units, mut datagrams) = (Vec::new(), Vec::new());
    for at in 0..UNITS {
        let sizes = if link.is_constant_size { [2000, 700] } else { [1000 + at * 397 % 1500, 700] };
        let value = |size| (0..size).map(|byte| (byte * 7 + at) as u8).collect::<Vec<_>>();
        let elements = link
            .has_system_items
            .then(|| Klv::new(SYSTEM, system.clone()))
            .into_iter()
            .chain([0, 1].map(|n| Klv::new(KEYS[n], value(sizes[n]))));
        let unit = Unit::new(header.clone(), start, elements.collect(), SystemTime::UNIX_EPOCH)
            .moved_to(start.plus(at as i64));
        let flags = LiveFlags { interest: Some(is_of_interest(at)), mode: Some(link.mode), ..LiveFlags::default() };
        let bytes = Klv::concat(&writer.push(&unit, flags));
        let chunks = bytes.chunks(link.datagram).enumerate();
        datagrams.extend(chunks.map(|(n, chunk)| Datagram {
            bytes: chunk.to_vec(),
            unit: at,
            has_essence: (n + 1) * link.datagram > bytes.len() - unit.size(),
        }));
        units.push(unit);
    }
    datagrams.extend(Klv::concat(&writer.finish()).chunks(link.datagram).map(|chunk| Datagram {
        bytes: chunk.to_vec(),
        unit: UNITS,
        has_essence: false,
    }));
    (units, datagrams)
}

/// Each unit with its position in the source, and whether it is listed as damaged.
fn receive(
    link: Link,
    start: Timecode,
    datagrams: &[Datagram],
    is_lost: impl Fn(usize) -> bool,
) -> Vec<(usize, Arc<Unit>, bool)> {
    let mut reader = Reader::new(Options { is_unnumbered: !link.is_rtp, ..Options::default() });
    for (number, datagram) in datagrams.iter().enumerate().filter(|(number, _)| !is_lost(*number)) {
        if link.is_rtp && number > 0 && is_lost(number - 1) {
            reader.gap();
        }
        if link.is_rtp && link.has_rtp_time {
            reader.set_media_time(Duration::from_millis(40 * datagram.unit as u64));
        }
        reader.push(
            &datagram.bytes,
            SystemTime::UNIX_EPOCH + Duration::from_millis(link.milliseconds * datagram.unit as u64),
        );
    }
    reader.finish();
    let (mut units, mut doubts) = (Vec::new(), Vec::new());
    while let Some(event) = reader.next_event() {
        match event {
            Event::Unit(unit) => units.push((unit.timecode.since(start) as usize, unit)),
            Event::Doubt(first, count) => {
                doubts.push(first.since(start) as usize..first.since(start) as usize + count as usize)
            }
            _ => {}
        }
    }
    let listed = |at: usize, unit: &Unit| unit.is_damaged || doubts.iter().any(|doubt| doubt.contains(&at));
    units.into_iter().map(|(at, unit)| (at, unit.clone(), listed(at, &unit))).collect()
}

fn link() -> impl Strategy<Value = Link> {
    let datagram = prop::sample::select(vec![400, 720, 1370, 1400, 9000]);
    let mode = prop::sample::select(vec![StreamingMode::Continuous, StreamingMode::Segmented]);
    (any::<[bool; 4]>(), datagram, mode, prop::sample::select(vec![40, 40, 10, 100])).prop_map(
        |([is_rtp, has_rtp_time, has_system_items, is_constant_size], datagram, mode, milliseconds)| Link {
            is_rtp,
            has_rtp_time,
            has_system_items,
            milliseconds,
            is_constant_size,
            datagram,
            mode,
        },
    )
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 3000, rng_seed: RngSeed::Fixed(2022), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn every_unit_is_in_its_place_or_listed(link in link(), bursts in prop::collection::vec((0.03..0.97f64, prop_oneof![4 => Just(1), 1 => 2..30usize]), 1..8)) {
        let (sent, datagrams) = source(link);
        let first = |place: f64| (place * datagrams.len() as f64) as usize;
        let is_lost = |number: usize| datagrams[number].unit > 2 && datagrams[number].unit < UNITS - 2
            && bursts.iter().any(|&(place, length)| (first(place)..first(place) + length).contains(&number));
        let got = receive(link, sent[0].timecode, &datagrams, is_lost);

        for (at, unit, is_listed) in &got {
            prop_assert!(*is_listed || sent.get(*at).is_some_and(|own| own.elements == unit.elements), "unit {} differs and is not listed", at);
            prop_assert!(unit.elements.iter().map(|element| element.key).eq(sent[0].elements.iter().map(|element| element.key)), "unit {} has other keys", at);
        }
        if link.mode == StreamingMode::Continuous {
            prop_assert_eq!(got.iter().map(|(at, ..)| *at).collect::<Vec<_>>(), (0..UNITS).collect::<Vec<_>>());
        }
        // A segment can lose both of its headers and its footer, and then nothing tells of it.
        let may_be_untold = link.mode == StreamingMode::Segmented && bursts.len() > 2;
        for at in (0..UNITS).filter(|&at| link.is_rtp && !may_be_untold && !datagrams.iter().enumerate().any(|(n, own)| own.unit == at && own.has_essence && is_lost(n))) {
            let found = got.iter().find(|(_, unit, _)| unit.elements == sent[at].elements);
            let Some((place, unit, is_listed)) = found else { return Err(TestCaseError::fail(format!("unit {at} came whole and is gone"))) };
            if link.has_system_items || (link.has_rtp_time && link.mode == StreamingMode::Continuous) {
                prop_assert_eq!((*place, *is_listed), (at, false));
            }
            let interest = unit.header.flags().and_then(|flags| flags.interest);
            prop_assert!(interest == Some(true) || !is_of_interest(at) || unit.has_stale_header, "unit {} would not be recorded", at);
        }
    }
}
