//! The receiver in simulated time, behind a path that loses, delays and reorders.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::keys::Keys;
use super::packet::{self, BUFFER_PACKETS, Handshake, Packet};
use super::receiver::Receiver;
use super::reorder::Piece;

// Times are in microseconds.
const MILLISECOND: u64 = 1000;
const SECOND: u64 = 1000 * MILLISECOND;
const LATENCY: u64 = 750 * MILLISECOND;
const DELAY: u64 = 40 * MILLISECOND;

// Both wrap soon after the start.
const FIRST_SEQUENCE: u32 = 0x7fff_ff00;
const FIRST_STAMP: u32 = u32::MAX - 2_000_000;

// The first words of control packets.
const KEEP_ALIVE: u32 = 0x8001_0000;
const ACK_ACK: u32 = 0x8006_0000;
const DROP_REQUEST: u32 = 0x8007_0000;
const KEY_MATERIAL: u32 = 0xffff_0003;

fn datagram(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

fn conclusion() -> Vec<u8> {
    let header = [0x8000_0000, 0, FIRST_STAMP, 0];
    let fields = [5, 0, FIRST_SEQUENCE, 1500, 8192, u32::MAX, 7, 0, 0, 0, 0, 0];
    [datagram(&header), datagram(&fields)].concat()
}

fn sequence(number: u32) -> u32 {
    packet::advance(FIRST_SEQUENCE, number.into())
}

/// Its payload is its number.
fn data(number: u32, timestamp: u32) -> Vec<u8> {
    datagram(&[sequence(number), 0xc000_0001, timestamp, 1, number])
}

fn receiver(keys: Option<Keys>, now: Instant) -> Receiver {
    let conclusion = conclusion();
    let handshake = Handshake::parse(&conclusion).unwrap();
    let latency = Duration::from_micros(LATENCY);
    Receiver::new(handshake, Some(conclusion.clone()), keys, latency, now)
}

fn give(receiver: &mut Receiver, datagram: &[u8], now: Instant) {
    receiver.take(&packet::parse(datagram).unwrap().1, now);
}

struct Scenario {
    packets: u32,
    /// The time from one packet to the next.
    spacing: u64,
    /// The time from one turn of the receiver to the next.
    turn: u64,
    loss: f64,
    jitter: u64,
    /// Nothing gets through in this time.
    outage: Range<u64>,
    /// The sender's clock, given ours.
    clock: fn(u64) -> u64,
}

const BAD_PATH: Scenario = Scenario {
    packets: 10_000,
    spacing: 500,
    turn: 10 * MILLISECOND,
    loss: 0.05,
    jitter: 15 * MILLISECOND,
    outage: 0..0,
    clock: |time| time,
};

struct Outcome {
    /// For each packet, the time from its sending to its delivery. `None` in a gap.
    transits: Vec<Option<u64>>,
    receiver: Receiver,
}

/// One direction of the path.
struct Path<'a> {
    scenario: &'a Scenario,
    dice: Rng,
    under_way: BTreeMap<(u64, u64), Vec<u8>>,
}

impl Path<'_> {
    fn send(&mut self, time: u64, datagram: Vec<u8>) {
        if self.dice.f64() >= self.scenario.loss && !self.scenario.outage.contains(&time) {
            let arrival = time + DELAY + self.dice.u64(..=self.scenario.jitter);
            self.under_way
                .insert((arrival, self.dice.u64(..)), datagram);
        }
    }

    fn next_arrival(&mut self, time: u64) -> Option<(u64, Vec<u8>)> {
        let first = self.under_way.first_entry()?;
        let (arrival, _) = *first.key();
        (arrival <= time).then(|| (arrival, first.remove()))
    }
}

impl Scenario {
    fn stamp(&self, time: u64) -> u32 {
        FIRST_STAMP.wrapping_add((self.clock)(time) as u32)
    }

    fn packet(&self, number: u32) -> Vec<u8> {
        data(number, self.stamp(u64::from(number) * self.spacing))
    }

    /// The sender goes on after `packets`, so that the last of those can be missed.
    fn run(&self, seed: u64) -> Outcome {
        let start = Instant::now();
        let at = |time| start + Duration::from_micros(time);
        let mut receiver = receiver(None, at(DELAY));
        let [mut forth, mut back] = [0, 1].map(|way| Path {
            scenario: self,
            dice: Rng::with_seed(2 * seed + way),
            under_way: BTreeMap::new(),
        });
        let mut transits = Vec::new();
        let mut sent = 0;
        let mut acknowledged = 0;
        let mut time = DELAY;
        while transits.len() < self.packets as usize {
            time += self.turn;
            assert!(time < u64::from(self.packets) * self.spacing + 10 * SECOND);
            while u64::from(sent) * self.spacing <= time {
                forth.send(u64::from(sent) * self.spacing, self.packet(sent));
                sent += 1;
            }
            while let Some((arrival, reply)) = back.next_arrival(time) {
                for answer in self.answer(&reply, arrival, sent, &mut acknowledged) {
                    forth.send(arrival, answer);
                }
            }
            while let Some((_, datagram)) = forth.next_arrival(time) {
                give(&mut receiver, &datagram, at(time));
            }
            for reply in receiver.replies(at(time)) {
                back.send(time, reply);
            }
            for piece in receiver.deliver(at(time)) {
                match piece {
                    Piece::Gap(count) => transits.extend(vec![None; count]),
                    Piece::Bytes(bytes) => {
                        for payload in bytes.as_chunks().0 {
                            let number = u32::from_be_bytes(*payload);
                            assert_eq!(number as usize, transits.len());
                            transits.push(Some(time - u64::from(number) * self.spacing));
                        }
                    }
                }
            }
        }
        assert!(u64::from(acknowledged) + SECOND / self.spacing >= u64::from(self.packets));
        Outcome { transits, receiver }
    }

    /// What the sender does. libsrt would break off at an ACK or a NAK for what it has not sent.
    fn answer(&self, reply: &[u8], time: u64, sent: u32, acknowledged: &mut u32) -> Vec<Vec<u8>> {
        let number_of = |sequence| packet::distance(FIRST_SEQUENCE, sequence) as u32;
        let mut answers = Vec::new();
        match packet::parse(reply).unwrap().1 {
            Packet::Ack { sequence, .. } => {
                assert!(number_of(sequence) <= sent);
                *acknowledged = number_of(sequence).max(*acknowledged);
                let number = u32::from_be_bytes(reply[4..8].try_into().unwrap());
                answers.push(datagram(&[ACK_ACK, number, self.stamp(time), 1]));
            }
            Packet::Nak(list) => {
                assert!(reply.len() <= 1452);
                for (first, last) in packet::losses(list) {
                    assert!(number_of(first) <= number_of(last) && number_of(last) < sent);
                    for number in number_of(first).max(*acknowledged)..=number_of(last) {
                        let mut again = self.packet(number);
                        packet::mark_retransmitted(&mut again);
                        answers.push(again);
                    }
                }
            }
            _ => {}
        }
        answers
    }
}

impl Outcome {
    fn count(&self, kind: &str) -> u64 {
        let counts = self.receiver.packet_counts();
        counts.iter().find(|(name, _)| *name == kind).unwrap().1
    }

    /// Every packet from `first` on is delivered, and at most `tolerance` off its time.
    fn assert_punctual(&self, first: usize, tolerance: u64) {
        for (number, transit) in self.transits.iter().enumerate().skip(first) {
            let error = transit.map(|transit| transit.abs_diff(DELAY + LATENCY));
            assert!(
                error.is_some_and(|error| error <= tolerance),
                "{number}: {error:?}"
            );
        }
    }
}

#[test]
fn loss_and_reordering_across_both_wraps_harm_and_delay_nothing() {
    for seed in 0..10 {
        let outcome = BAD_PATH.run(seed);
        outcome.assert_punctual(0, 15 * MILLISECOND);
        assert!(outcome.count("lost") > 400 && outcome.count("retransmitted") > 400);
        assert_eq!(outcome.count("dropped"), 0);
        assert!((80..130).contains(&outcome.receiver.round_trip().as_millis()));
    }
}

#[test]
fn a_clock_that_drifts_for_hours_is_followed() {
    // Left alone, either would be out by more than the latency.
    let clocks: [fn(u64) -> u64; 2] = [|time| time + time / 5000, |time| time - time / 5000];
    for clock in clocks {
        let scenario = Scenario {
            packets: 3 * 3600 * 20,
            spacing: 50 * MILLISECOND,
            turn: 23 * MILLISECOND,
            loss: 0.01,
            clock,
            ..BAD_PATH
        };
        scenario.run(1).assert_punctual(0, 40 * MILLISECOND);
    }
}

#[test]
fn a_clock_that_jumps_is_caught_up_with() {
    let clocks: [fn(u64) -> u64; 2] = [
        |time| time + 600 * SECOND * u64::from(time > SECOND),
        |time| time + 600 * SECOND * u64::from(time <= SECOND),
    ];
    for clock in clocks {
        let scenario = Scenario {
            packets: 20_000,
            clock,
            ..BAD_PATH
        };
        scenario.run(2).assert_punctual(12_000, 25 * MILLISECOND);
    }
}

#[test]
fn an_outage_costs_only_what_the_latency_cannot_cover() {
    let after_a_second = |length| Scenario {
        outage: SECOND..SECOND + length,
        ..BAD_PATH
    };
    let short = after_a_second(250 * MILLISECOND).run(3);
    short.assert_punctual(0, 15 * MILLISECOND);

    let long = after_a_second(2 * SECOND).run(3);
    let gaps = long.transits.iter().filter(|one| one.is_none()).count();
    assert_eq!(long.count("dropped"), gaps as u64);
    assert!(gaps < 4000, "{gaps}");
    assert!(long.transits[..1700].iter().all(Option::is_some));
    long.assert_punctual(6000, 15 * MILLISECOND);
}

#[test]
fn on_a_hopeless_path_every_packet_is_in_its_place_or_in_a_gap() {
    let scenario = Scenario {
        loss: 0.5,
        jitter: 400 * MILLISECOND,
        ..BAD_PATH
    };
    let outcome = scenario.run(4);
    assert!(outcome.count("dropped") > 100 && outcome.count("belated") > 100);
}

/// Each reply in a word or two, with packets by their numbers.
fn said(receiver: &mut Receiver, now: Instant) -> Vec<String> {
    let number = |sequence| packet::distance(FIRST_SEQUENCE, sequence);
    let show = |reply: Vec<u8>| match packet::parse(&reply).unwrap().1 {
        Packet::Ack { sequence, .. } => format!("ack {}", number(sequence)),
        Packet::Nak(list) => {
            let runs = packet::losses(list).map(|(first, last)| number(first)..=number(last));
            format!("nak {:?}", runs.collect::<Vec<_>>())
        }
        Packet::KeepAlive { .. } => "alive".into(),
        Packet::Handshake(_) => "handshake".into(),
        _ => "other".into(),
    };
    receiver.replies(now).into_iter().map(show).collect()
}

#[test]
fn it_asks_until_it_is_told_to_stop_and_then_only_keeps_alive() {
    let start = Instant::now();
    let at = |millis| start + Duration::from_millis(millis);
    let mut receiver = receiver(None, start);
    give(&mut receiver, &conclusion(), start);
    assert_eq!(said(&mut receiver, start), ["handshake"]);
    for number in [0, 3, 5] {
        give(&mut receiver, &data(number, FIRST_STAMP), start);
    }
    assert_eq!(said(&mut receiver, start), ["nak [1..=2, 4..=4]", "ack 1"]);
    assert_eq!(said(&mut receiver, at(20)), ["ack 1"]);
    let request = |first, last| datagram(&[DROP_REQUEST, 0, 0, 1, sequence(first), sequence(last)]);
    give(&mut receiver, &request(0, 3), at(30));
    assert_eq!(said(&mut receiver, at(200)), ["nak [4..=4]", "ack 4"]);
    give(&mut receiver, &request(4, 1 << 20), at(210));
    assert_eq!(said(&mut receiver, at(400)), ["ack 6"]);
    give(&mut receiver, &datagram(&[ACK_ACK, 4, 0, 1]), at(410));
    assert!(said(&mut receiver, at(1300)).is_empty());
    assert_eq!(said(&mut receiver, at(1400)), ["alive"]);

    give(&mut receiver, &data(1, FIRST_STAMP), at(1400));
    let bytes = |numbers| Piece::Bytes(datagram(numbers));
    let expected = [
        bytes(&[0, 1]),
        Piece::Gap(1),
        bytes(&[3]),
        Piece::Gap(1),
        bytes(&[5]),
    ];
    assert_eq!(receiver.deliver(at(1400)), expected);
}

#[test]
fn a_packet_beyond_the_buffer_is_fatal_only_when_no_room_can_come() {
    let now = Instant::now();
    let mut receiver = receiver(None, now);
    let far = data(2 * BUFFER_PACKETS as u32, FIRST_STAMP);
    give(&mut receiver, &data(0, FIRST_STAMP), now);
    give(&mut receiver, &far, now);
    assert!(!receiver.is_overrun());
    assert_eq!(receiver.deliver_all().len(), 1);
    give(&mut receiver, &far, now);
    assert!(receiver.is_overrun());
}

#[test]
fn a_packet_that_is_not_encrypted_as_agreed_is_a_gap() {
    let now = Instant::now();
    for (has_passphrase, key) in [(true, 0), (true, 1), (true, 3), (false, 2)] {
        let mut receiver = receiver(has_passphrase.then(|| Keys::new("0123456789")), now);
        let packet = datagram(&[FIRST_SEQUENCE, key << 27, FIRST_STAMP, 1, 0]);
        give(&mut receiver, &packet, now);
        assert_eq!(receiver.deliver_all(), [Piece::Gap(1)]);
        assert!(receiver.packet_counts().contains(&("undecrypted", 1)));
    }
}

#[test]
fn no_mutation_of_a_connection_panics() {
    let material = [KEY_MATERIAL, 0, 0, 1, 0x1220_2901, 0, 0x0200_0200, 0x0404];
    let datagrams = [
        conclusion(),
        data(0, FIRST_STAMP),
        data(4, FIRST_STAMP + 100),
        datagram(&[ACK_ACK, 1, FIRST_STAMP, 1]),
        datagram(&[DROP_REQUEST, 0, 0, 1, sequence(1), sequence(2)]),
        data(3, FIRST_STAMP),
        [datagram(&material), vec![9; 40]].concat(),
        datagram(&[KEEP_ALIVE, 0, FIRST_STAMP, 1]),
        data(300, FIRST_STAMP + 900),
    ];
    let frame = |datagram: &Vec<u8>| [&[20, datagram.len() as u8], &datagram[..]].concat();
    let script: Vec<u8> = datagrams.iter().flat_map(frame).collect();
    let mut dice = Rng::with_seed(5);
    for round in 0..2000 {
        let mut mutant = script.clone();
        // A passphrase is slow to try.
        mutant[0] += u8::from(round % 20 == 0);
        for _ in 0..dice.usize(1..6) {
            mutant[dice.usize(1..script.len())] = dice.u8(..);
        }
        super::fuzz(&mutant);
    }
}
