//! Two links, with a path between them that loses chosen packets.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use bytes::Bytes;
use rsrt::SrtOptions;

use super::packet::{self, Handshake, Packet};
use super::{Direction, SrtEvent, SrtLink};
use crate::support::stop::Stop;

const PATIENCE: Duration = Duration::from_secs(60);
const PACKETS: u8 = 200;

fn loopback() -> UdpSocket {
    UdpSocket::bind("127.0.0.1:0").unwrap()
}

/// Carries one caller's datagrams, but for the data for which `loses(place, is_repeat)`.
fn lossy_path(
    listener: SocketAddr,
    is_over: Arc<AtomicBool>,
    loses: fn(u8, bool) -> bool,
) -> SocketAddr {
    let socket = loopback();
    let address = socket.local_addr().unwrap();
    let timeout = Duration::from_millis(100);
    socket.set_read_timeout(Some(timeout)).unwrap();
    thread::spawn(move || {
        let mut buffer = [0; 1500];
        let mut caller = address;
        let mut first = 0;
        let mut seen = [false; 256];
        while !is_over.load(Ordering::Relaxed) {
            let Ok((length, sender)) = socket.recv_from(&mut buffer) else {
                continue;
            };
            let datagram = &buffer[..length];
            match packet::parse(datagram).unwrap().1 {
                Packet::Handshake(handshake) => first = handshake.first_sequence(),
                Packet::Data(data) => {
                    let place = packet::distance(first, data.sequence) as u8;
                    if loses(place, std::mem::replace(&mut seen[place as usize], true)) {
                        continue;
                    }
                }
                _ => {}
            }
            if sender != listener {
                caller = sender;
            }
            let target = if sender == caller { listener } else { caller };
            socket.send_to(datagram, target).unwrap();
        }
    });
    address
}

/// Sends numbered packets, encrypted. Gives their numbers as received, with `None` for each that
/// is reported missing.
fn carried(latency: Duration, loses: fn(u8, bool) -> bool, cut_short: bool) -> Vec<Option<u8>> {
    let options = SrtOptions::default()
        .latency(latency)
        .passphrase("0123456789");
    let any_port = "127.0.0.1:0".parse().unwrap();
    let bind = || Ok(loopback());
    let receiver = SrtLink::listen(any_port, bind, options.clone(), Direction::Receive).unwrap();
    let is_over = Arc::new(AtomicBool::new(false));
    let path = lossy_path(receiver.listens_on().unwrap(), is_over.clone(), loses);
    let sender = SrtLink::call(move || Ok((loopback(), path)), options, Direction::Send).unwrap();
    receiver.start();
    sender.start();
    let never = Stop::new().unwrap();
    let deadline = Instant::now() + PATIENCE;
    let events_of = |link: &SrtLink| {
        assert!(Instant::now() < deadline);
        never.wait(&[link.events_fd()], Some(PATIENCE)).unwrap();
        link.take_events()
    };
    while sender.connection().is_none() {
        events_of(&sender);
    }
    let payloads: Vec<_> = (0..PACKETS).map(|n| Bytes::from(vec![n])).collect();
    sender.write(1, &payloads).unwrap();
    if !cut_short {
        sender.flush(1).unwrap();
        sender.close();
    }
    let mut numbers = Vec::new();
    let mut arrived = 0;
    loop {
        for event in events_of(&receiver) {
            match event {
                SrtEvent::Data { bytes, .. } => numbers.extend(bytes.into_iter().map(Some)),
                SrtEvent::Gap(count) => numbers.extend(vec![None; count]),
                SrtEvent::Statistics(statistics) => arrived += statistics.packets[0].1,
                SrtEvent::Closed { .. } => {
                    is_over.store(true, Ordering::Relaxed);
                    return numbers;
                }
                _ => {}
            }
        }
        if cut_short && arrived >= u64::from(PACKETS) {
            receiver.close();
        }
    }
}

fn is_beyond_repair(place: u8) -> bool {
    [0, 70, 71, 150].contains(&place)
}

fn expected() -> Vec<Option<u8>> {
    let number = |place| (!is_beyond_repair(place)).then_some(place);
    (0..PACKETS).map(number).collect()
}

#[test]
fn gaps_are_where_the_packets_were_and_the_last_packets_are_repaired() {
    let loses = |place, is_repeat: bool| is_beyond_repair(place) || (place > 190 && !is_repeat);
    assert_eq!(carried(Duration::from_secs(1), loses, false), expected());
}

#[test]
fn closing_hands_over_what_was_not_yet_due_with_its_gaps() {
    let loses = |place, _| is_beyond_repair(place);
    assert_eq!(carried(PATIENCE, loses, true), expected());
}

/// From srt-live-transmit 1.5.1, with `streamid=#!::r=cam,m=publish`, `pbkeylen=24` and
/// `latency=321`.
const CONCLUSION: &str = "\
    80000000000000000000058f00000000000000050003000748acc134000005dc00002000ffffffff17e3e24f\
    616263640100007f0000000000000000000000000001000300010501000000bf01410141000500053a3a2123\
    61633d723d6d2c6d6c627570006873690003001012202901000000000200020000000406e9a1eb1ece9ac658\
    f560ac0845dd6ecadbcf63e2478d6f76988a10398a384cd4d428785b78b5613c70f44e66a47bd65c";

#[test]
fn libsrt_s_conclusion_is_read_and_no_mutation_of_it_panics() {
    let byte = |at| u8::from_str_radix(&CONCLUSION[at..at + 2], 16).unwrap();
    let datagram: Vec<u8> = (0..CONCLUSION.len()).step_by(2).map(byte).collect();
    let handshake = Handshake::parse(&datagram).unwrap();
    assert_eq!(handshake.step(), packet::CONCLUSION);
    assert_eq!(handshake.stream_id(), "#!::r=cam,m=publish");
    assert_eq!(handshake.key_bytes(), Some(24));
    assert_eq!(handshake.receiving_latency().unwrap().as_millis(), 321);
    for seed in 0..20_000_u32 {
        let dice = xxhash_rust::xxh3::xxh3_128(&seed.to_be_bytes()).to_be_bytes();
        let mut mutant = datagram.clone();
        mutant[1] = dice[0] % 4;
        for [place, value] in dice[2..].as_chunks().0 {
            mutant[usize::from(*place) % datagram.len()] = *value;
        }
        mutant.truncate(dice[1].into());
        super::fuzz(&mutant);
    }
}
