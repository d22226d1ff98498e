//! The receiver under what networks and senders do, in simulated time.

use std::ops::Range;
use std::time::{Duration, Instant};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use smpte2110_rtp::{Output, Protection, Receiver};

#[derive(Debug, PartialEq)]
enum Received {
    Run(Range<u32>),
    Gap(u64),
    NewSender(u32),
}

/// Each packet carries its own number, and those that come out in sequence are summed up as runs.
struct SimulatedLink {
    receiver: Receiver,
    now: Instant,
    received: Vec<Received>,
}

fn record(received: &mut Vec<Received>, output: Output<'_>) {
    match (output, received.last_mut()) {
        (Output::Payload(payload, _), Some(Received::Run(run)))
            if payload == run.end.to_be_bytes() =>
        {
            run.end += 1
        }
        (Output::Payload(&[a, b, c, d], _), _) => {
            let number = u32::from_be_bytes([a, b, c, d]);
            received.push(Received::Run(number..number + 1));
        }
        (Output::Gap { packets }, _) => received.push(Received::Gap(packets)),
        (Output::NewSender { ssrc }, _) => received.push(Received::NewSender(ssrc)),
        (other, _) => panic!("unexpected {other:?}"),
    }
}

impl SimulatedLink {
    fn new() -> SimulatedLink {
        SimulatedLink {
            receiver: Receiver::default(),
            now: Instant::now(),
            received: Vec::new(),
        }
    }

    fn send(&mut self, ssrc: u32, microseconds_apart: u64, numbers: impl IntoIterator<Item = u32>) {
        for number in numbers {
            let sequence = (number as u16).to_be_bytes();
            let packet = [
                &[0x80, 96],
                &sequence[..],
                &[0; 4],
                &ssrc.to_be_bytes(),
                &number.to_be_bytes(),
            ]
            .concat();
            self.now += Duration::from_micros(microseconds_apart);
            let mut sink = |output: Output<'_>| record(&mut self.received, output);
            assert!(self.receiver.push(&packet, self.now, &mut sink).is_ok());
        }
    }

    fn wait(&mut self, milliseconds: u64) -> &[Received] {
        for _ in 0..milliseconds / 50 {
            self.now += Duration::from_millis(50);
            self.receiver
                .poll(self.now, &mut |output| record(&mut self.received, output));
        }
        &self.received
    }
}

#[test]
fn the_sequence_number_wraps() {
    let mut link = SimulatedLink::new();
    link.send(1, 15, 65_000..200_000);
    assert_eq!(link.wait(100), [Received::Run(65_000..200_000)]);
}

#[test]
fn a_loss_is_reported_in_its_place() {
    let mut link = SimulatedLink::new();
    link.send(1, 1000, (0..100).chain(103..400));
    assert_eq!(
        link.received,
        [
            Received::Run(0..100),
            Received::Gap(3),
            Received::Run(103..400)
        ]
    );
    assert_eq!(link.receiver.counts().lost, 3);
}

#[test]
fn a_long_burst_is_a_loss_and_not_a_new_sender() {
    let mut link = SimulatedLink::new();
    link.send(1, 100, (0..1000).chain(21_000..22_000));
    assert_eq!(
        link.wait(300),
        [
            Received::Run(0..1000),
            Received::Gap(20_000),
            Received::Run(21_000..22_000)
        ]
    );
}

#[test]
fn a_slow_feed_waits_for_a_packet_eight_frames_late() {
    let mut link = SimulatedLink::new();
    link.send(1, 40_000, [0, 1, 2, 4, 5, 6, 7, 8, 9, 10, 11, 3, 12]);
    assert_eq!(link.received, [Received::Run(0..13)]);
}

#[test]
fn a_new_ssrc_takes_over_from_its_first_packet() {
    let mut link = SimulatedLink::new();
    link.send(1, 1000, 0..99);
    link.send(2, 1000, 7000..7002);
    link.send(1, 1000, [99]);
    link.send(2, 1000, 7002..7500);
    assert_eq!(
        link.received,
        [
            Received::Run(0..100),
            Received::NewSender(2),
            Received::Run(7000..7500)
        ]
    );
}

#[test]
fn a_sender_that_restarts_with_the_same_numbers_is_not_taken_for_duplicates() {
    let mut link = SimulatedLink::new();
    link.send(1, 1000, 0..100);
    link.wait(1100);
    link.send(1, 100, 0..300);
    assert_eq!(
        link.wait(100),
        [
            Received::Run(0..100),
            Received::NewSender(1),
            Received::Run(0..300)
        ]
    );
}

#[test]
fn neither_a_second_sender_nor_a_stray_disturbs_the_first() {
    let mut link = SimulatedLink::new();
    link.send(1, 1000, 0..100);
    link.send(1, 1000, [30_000]);
    for number in 100..2000 {
        link.send(2, 500, [number + 5]);
        link.send(1, 500, [number]);
    }
    assert_eq!(link.received, [Received::Run(0..2000)]);
    assert!(link.receiver.counts().foreign > 1600);
}

#[test]
fn a_very_late_copy_is_not_taken_for_a_restart() {
    let mut link = SimulatedLink::new();
    link.send(1, 1000, (0..3000).chain([5]).chain(3000..4000));
    assert_eq!(link.received, [Received::Run(0..4000)]);
}

#[test]
fn two_legs_that_lose_different_packets_give_all_whatever_their_skew() {
    for lag in [0u32, 3000, 27_000] {
        let mut link = SimulatedLink::new();
        link.receiver = Receiver::new(Protection {
            has_two_legs: true,
            has_parity: false,
        });
        for turn in 0..100_000 + lag {
            // The first leg is cut part of the way through.
            if turn % 20 != 0 && turn < 80_000 {
                link.send(1, 8, [turn]);
            }
            if let Some(number) = turn.checked_sub(lag)
                && (number % 20 != 7 || number > 80_000)
            {
                link.send(1, 8, [number]);
            }
        }
        assert_eq!(
            link.wait(100),
            [Received::Run(0..100_000)],
            "{lag} packets of skew"
        );
    }
}

#[test]
fn plain_mxf_is_named_as_not_rtp() {
    let error = Receiver::default()
        .push(
            &[0x06, 0x0e, 0x2b, 0x34].repeat(5),
            Instant::now(),
            &mut |_| {},
        )
        .unwrap_err();
    assert!(
        error
            .to_string()
            .starts_with("a datagram of 20 bytes is not RTP"),
        "{error}"
    );
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(6597),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn reordering_and_duplicates_leave_the_stream_whole(
        first in 0..70_000u32,
        delays in prop::collection::vec(prop::collection::vec(0..30u32, 1..3), 2..400),
    ) {
        let mut arrivals = Vec::new();
        for (number, copies) in (first..).zip(&delays) {
            for delay in copies {
                arrivals.push((number + delay, number));
            }
        }
        arrivals.sort();
        let mut link = SimulatedLink::new();
        link.send(1, 200, arrivals.into_iter().map(|(_, number)| number));
        prop_assert_eq!(link.wait(2000), [Received::Run(first..first + delays.len() as u32)]);
    }

    #[test]
    fn no_datagram_causes_a_panic(
        datagrams in prop::collection::vec((0x80..0xc0u8, any::<Vec<u8>>()), 0..50),
    ) {
        let mut receiver = Receiver::default();
        let mut bytes = 0;
        let mut sink = |output: Output<'_>| {
            if let Output::Payload(payload, _) = output {
                bytes += payload.len();
            }
        };
        for (first, rest) in &datagrams {
            let _ = receiver.push(&[&[*first], &rest[..]].concat(), Instant::now(), &mut sink);
        }
        receiver.flush(&mut sink);
        prop_assert!(bytes <= datagrams.iter().map(|(_, rest)| rest.len()).sum());
    }
}
