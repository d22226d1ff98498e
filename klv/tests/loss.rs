//! Streams that lose datagrams, with and without each hint of position.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mxf_klv::{
    DataTrack, Event, Header, Identity, Klv, LiveFlags, Options, Rate, Reader, StreamWriter,
    StreamingMode, Timecode, Ul, Unit,
};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const SYSTEM: Ul = Ul::new(0x060e2b34_02050101_0d010301_04010100);
const KEYS: [Ul; 2] = [
    Ul::new(0x060e2b34_01020101_0d010301_17020901),
    Ul::new(0x060e2b34_01020101_0d010301_17020902),
];
const UNITS: usize = 150;

#[derive(Clone, Copy, Debug)]
struct LinkSettings {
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

fn source(link: LinkSettings) -> (Vec<Unit>, Vec<Datagram>) {
    let tracks = KEYS.map(|element| DataTrack {
        name: "data".into(),
        element,
        container: Ul::default(),
    });
    let start = Timecode::new(-70, 25, false);
    let header = Arc::new(
        Rate::new(25, 1)
            .and_then(|rate| Header::for_data(&tracks, rate, start, None))
            .expect("a header"),
    );
    let mut system = vec![0; 57];
    system[40] = 0x81;
    let mut writer = StreamWriter::new(
        Identity::new([7; 16], SystemTime::UNIX_EPOCH),
        Duration::from_secs(1),
    );
    let mut units = Vec::new();
    let mut datagrams = Vec::new();
    for position in 0..UNITS {
        let sizes = if link.is_constant_size {
            [2000, 700]
        } else {
            [1000 + position * 397 % 1500, 700]
        };
        let value = |size| {
            (0..size)
                .map(|byte| (byte * 7 + position) as u8)
                .collect::<Vec<_>>()
        };
        let mut elements = Vec::new();
        if link.has_system_items {
            elements.push(Klv::new(SYSTEM, system.clone()));
        }
        for (key, size) in KEYS.into_iter().zip(sizes) {
            elements.push(Klv::new(key, value(size)));
        }
        let unit = Unit::new(header.clone(), start, elements, SystemTime::UNIX_EPOCH);
        let unit = unit.moved_to(start.plus(position as i64));
        let flags = LiveFlags {
            interest: Some(is_of_interest(position)),
            mode: Some(link.mode),
            ..LiveFlags::default()
        };
        let bytes = Klv::concat(&writer.push(&unit, flags));
        let chunks = bytes.chunks(link.datagram).enumerate();
        datagrams.extend(chunks.map(|(index, chunk)| Datagram {
            bytes: chunk.to_vec(),
            unit: position,
            has_essence: (index + 1) * link.datagram > bytes.len() - unit.size(),
        }));
        units.push(unit);
    }
    datagrams.extend(
        Klv::concat(&writer.finish())
            .chunks(link.datagram)
            .map(|chunk| Datagram {
                bytes: chunk.to_vec(),
                unit: UNITS,
                has_essence: false,
            }),
    );
    (units, datagrams)
}

struct ReceivedUnit {
    /// Its position in the source, by its timecode.
    position: usize,
    unit: Arc<Unit>,
    /// Whether it is marked as damaged or in doubt.
    is_listed: bool,
}

fn receive(
    link: LinkSettings,
    start: Timecode,
    datagrams: &[Datagram],
    is_lost: impl Fn(usize) -> bool,
) -> Vec<ReceivedUnit> {
    let mut reader = Reader::new(Options {
        is_unnumbered: !link.is_rtp,
        ..Options::default()
    });
    for (number, datagram) in datagrams.iter().enumerate() {
        if is_lost(number) {
            continue;
        }
        if link.is_rtp && number > 0 && is_lost(number - 1) {
            reader.gap();
        }
        if link.is_rtp && link.has_rtp_time {
            reader.set_media_time(Duration::from_millis(40 * datagram.unit as u64));
        }
        reader.push(
            &datagram.bytes,
            SystemTime::UNIX_EPOCH
                + Duration::from_millis(link.milliseconds * datagram.unit as u64),
        );
    }
    reader.finish();
    let mut units = Vec::new();
    let mut doubts = Vec::new();
    while let Some(event) = reader.next_event() {
        match event {
            Event::Unit(unit) => units.push(unit),
            Event::Doubt(first, count) => {
                let first = first.since(start) as usize;
                doubts.push(first..first + count as usize);
            }
            _ => {}
        }
    }
    let received = units.into_iter().map(|unit| {
        let position = unit.timecode.since(start) as usize;
        let is_listed = unit.is_damaged || doubts.iter().any(|doubt| doubt.contains(&position));
        ReceivedUnit {
            position,
            unit,
            is_listed,
        }
    });
    received.collect()
}

fn link() -> impl Strategy<Value = LinkSettings> {
    let datagram = prop::sample::select(vec![400, 720, 1370, 1400, 9000]);
    let mode = prop::sample::select(vec![StreamingMode::Continuous, StreamingMode::Segmented]);
    let milliseconds = prop::sample::select(vec![40, 40, 10, 100]);
    let choices = (any::<[bool; 4]>(), datagram, mode, milliseconds);
    choices.prop_map(|(switches, datagram, mode, milliseconds)| {
        let [is_rtp, has_rtp_time, has_system_items, is_constant_size] = switches;
        LinkSettings {
            is_rtp,
            has_rtp_time,
            has_system_items,
            milliseconds,
            is_constant_size,
            datagram,
            mode,
        }
    })
}

/// Where each burst of loss starts, as a fraction of the stream, and how many datagrams it takes.
fn bursts() -> impl Strategy<Value = Vec<(f64, usize)>> {
    let length = prop_oneof![4 => Just(1), 1 => 2..30usize];
    prop::collection::vec((0.03..0.97f64, length), 1..8)
}

fn keys(unit: &Unit) -> Vec<Ul> {
    unit.elements.iter().map(|element| element.key).collect()
}

fn check_units(link: LinkSettings, bursts: &[(f64, usize)]) -> Result<(), TestCaseError> {
    let (sent, datagrams) = source(link);
    let is_lost = |number: usize| {
        let is_in_burst = |&(fraction, length): &(f64, usize)| {
            let first = (fraction * datagrams.len() as f64) as usize;
            (first..first + length).contains(&number)
        };
        (3..UNITS - 2).contains(&datagrams[number].unit) && bursts.iter().any(is_in_burst)
    };
    let received = receive(link, sent[0].timecode, &datagrams, is_lost);

    for ReceivedUnit {
        position,
        unit,
        is_listed,
    } in &received
    {
        let is_intact = sent
            .get(*position)
            .is_some_and(|original| original.elements == unit.elements);
        prop_assert!(
            *is_listed || is_intact,
            "unit {} differs and is not listed",
            position
        );
        prop_assert!(
            keys(unit) == keys(&sent[0]),
            "unit {} has other keys",
            position
        );
    }
    if link.mode == StreamingMode::Continuous {
        let positions: Vec<_> = received.iter().map(|unit| unit.position).collect();
        prop_assert_eq!(positions, (0..UNITS).collect::<Vec<_>>());
    }

    // A segment can lose both of its headers and its footer, and then nothing tells of it.
    let may_be_untold = link.mode == StreamingMode::Segmented && bursts.len() > 2;
    if !link.is_rtp || may_be_untold {
        return Ok(());
    }
    for (position, original) in sent.iter().enumerate() {
        let lost_essence = datagrams.iter().enumerate().any(|(number, datagram)| {
            datagram.unit == position && datagram.has_essence && is_lost(number)
        });
        if lost_essence {
            continue;
        }
        let found = received
            .iter()
            .find(|found| found.unit.elements == original.elements);
        let Some(found) = found else {
            let message = format!("unit {position} came whole and is gone");
            return Err(TestCaseError::fail(message));
        };
        if link.has_system_items || (link.has_rtp_time && link.mode == StreamingMode::Continuous) {
            prop_assert_eq!((found.position, found.is_listed), (position, false));
        }
        let interest = found.unit.header.flags().and_then(|flags| flags.interest);
        let is_recorded = interest == Some(true) || found.unit.has_stale_header;
        prop_assert!(
            is_recorded || !is_of_interest(position),
            "unit {} would not be recorded",
            position
        );
    }
    Ok(())
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 3000,
        rng_seed: RngSeed::Fixed(2022),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn every_unit_is_in_its_place_or_listed(link in link(), bursts in bursts()) {
        check_units(link, &bursts)?;
    }
}
