//! OpenTrackIO 1.0 over UDP: checks each packet, and joins a sample's segments.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use mxf_klv::{TrackerProtocol, TrackerSample};
use serde_json::Value;

use crate::rejection::Rejection;

const HEADER_SIZE: usize = 16;
const LAST_SEGMENT: u16 = 0x8000;
const SOURCE_NUMBERS: std::ops::RangeInclusive<u64> = 1..=200;
/// Packets are remembered this long, to detect duplicates and to wait for other segments.
const RETENTION: Duration = Duration::from_millis(250);
/// This limits a sample to 8 MiB.
const MAX_PACKETS: usize = 256;

struct Packet {
    arrival: SystemTime,
    protocol: TrackerProtocol,
    sequence: u16,
    offset: usize,
    is_last: bool,
    checksum: u16,
    /// `None` once it has gone into a sample.
    payload: Option<Vec<u8>>,
}

#[derive(Default)]
pub(crate) struct Reassembler {
    recent: VecDeque<Packet>,
}

/// Fletcher's, but modulo 256.
fn checksum<'a>(bytes: impl Iterator<Item = &'a u8>) -> u16 {
    let mut sum = 0u8;
    let mut sum_of_sums = 0u8;
    for &byte in bytes {
        sum = sum.wrapping_add(byte);
        sum_of_sums = sum_of_sums.wrapping_add(sum);
    }
    u16::from_be_bytes([sum_of_sums, sum])
}

fn parse(datagram: &[u8], arrival: SystemTime) -> Result<Packet, Rejection> {
    let invalid = |cause: &str| {
        Rejection::new(
            "invalid",
            format!(
                "a datagram of {} bytes is not OpenTrackIO: {cause}",
                datagram.len()
            ),
        )
    };
    let split = datagram
        .split_first_chunk::<HEADER_SIZE>()
        .filter(|(header, _)| header.starts_with(b"OTrk"));
    let (header, rest) = split.ok_or_else(|| invalid("it has no OTrk header"))?;
    let field = |offset: usize| u16::from_be_bytes([header[offset], header[offset + 1]]);
    let length = usize::from(field(12) & !LAST_SEGMENT);
    let payload = rest
        .get(..length)
        .ok_or_else(|| invalid("it is shorter than it states"))?;
    let sequence = field(6);
    let found = field(14);
    let expected = checksum(header[..14].iter().chain(payload));
    if found != expected {
        let cause = format!(
            "OpenTrackIO packet {sequence} has the checksum {found:04x}, not {expected:04x}"
        );
        return Err(Rejection::new("checksum", cause));
    }
    let protocol = match header[5] {
        1 => TrackerProtocol::OpenTrackJson,
        2 => TrackerProtocol::OpenTrackCbor,
        _ => return Err(invalid("its encoding is neither JSON nor CBOR")),
    };
    let offset = usize::from(field(8)) << 16 | usize::from(field(10));
    let is_last = field(12) & LAST_SEGMENT != 0;
    Ok(Packet {
        arrival,
        protocol,
        sequence,
        offset,
        is_last,
        checksum: found,
        payload: Some(payload.to_vec()),
    })
}

impl Reassembler {
    pub(crate) fn push(
        &mut self,
        datagram: &[u8],
        arrival: SystemTime,
    ) -> Vec<Result<TrackerSample, Rejection>> {
        let mut outcomes = Vec::new();
        while let Some(old) = self.pop_expired(arrival) {
            if old.payload.is_some() {
                let cause = format!(
                    "OpenTrackIO packet {} is of no use: the rest of its sample never came",
                    old.sequence
                );
                outcomes.push(Err(Rejection::new("lost", cause)));
            }
        }
        match parse(datagram, arrival) {
            Err(rejection) => outcomes.push(Err(rejection)),
            Ok(packet) if self.is_duplicate(&packet) => {}
            Ok(packet) => {
                self.recent.push_back(packet);
                if let Some(sample) = self.assemble(arrival) {
                    outcomes.push(check_source(sample));
                }
            }
        }
        outcomes
    }

    fn is_duplicate(&self, packet: &Packet) -> bool {
        self.recent.iter().any(|known| {
            known.sequence == packet.sequence
                && known.offset == packet.offset
                && known.checksum == packet.checksum
        })
    }

    fn pop_expired(&mut self, now: SystemTime) -> Option<Packet> {
        let is_full = self.recent.len() >= MAX_PACKETS;
        self.recent
            .pop_front_if(|oldest| is_full || oldest.arrival + RETENTION < now)
    }

    fn assemble(&mut self, arrival: SystemTime) -> Option<TrackerSample> {
        let chain = (0..self.recent.len()).find_map(|index| self.chain_ending_at(index))?;
        let mut bytes = Vec::new();
        for &index in chain.iter().rev() {
            if let Some(payload) = self.recent[index].payload.take() {
                bytes.extend(payload);
            }
        }
        Some(TrackerSample {
            protocol: self.recent[chain[0]].protocol,
            arrival,
            bytes: bytes.into(),
        })
    }

    /// The indexes of a sample's segments, last first, if `last` ends one and all have arrived.
    fn chain_ending_at(&self, last: usize) -> Option<Vec<usize>> {
        let mut packet = &self.recent[last];
        if !packet.is_last || packet.payload.is_none() {
            return None;
        }
        let mut chain = vec![last];
        while let Some(index) = self.predecessor(packet) {
            chain.push(index);
            packet = &self.recent[index];
        }
        (packet.offset == 0).then_some(chain)
    }

    /// The reference sender numbers each packet; another might number each sample.
    fn predecessor(&self, packet: &Packet) -> Option<usize> {
        self.recent.iter().position(|other| {
            let ends_here = other.payload.as_ref().is_some_and(|payload| {
                !payload.is_empty() && other.offset + payload.len() == packet.offset
            });
            ends_here && !other.is_last && packet.sequence.wrapping_sub(other.sequence) <= 1
        })
    }
}

/// A sample as an OpenTrackIO document, as the tracker wrote it; `None` if it is FreeD or does not
/// parse.
pub(crate) fn document(sample: &TrackerSample) -> Option<Value> {
    match sample.protocol {
        TrackerProtocol::OpenTrackJson => serde_json::from_slice(&sample.bytes).ok(),
        TrackerProtocol::OpenTrackCbor => ciborium::from_reader(&sample.bytes[..]).ok(),
        _ => None,
    }
}

fn check_source(sample: TrackerSample) -> Result<TrackerSample, Rejection> {
    match document(&sample).and_then(|document| document.get("sourceNumber")?.as_u64()) {
        Some(number) if !SOURCE_NUMBERS.contains(&number) => Err(Rejection::new(
            "invalid",
            format!(
                "an OpenTrackIO sample has the source number {number}, \
                 which is not from 1 to 200"
            ),
        )),
        _ => Ok(sample),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn packet(sequence: u16, offset: u32, is_last: bool, payload: &[u8]) -> Vec<u8> {
        let length = payload.len() as u16 | if is_last { LAST_SEGMENT } else { 0 };
        let header = [
            &b"OTrk\0\x01"[..],
            &sequence.to_be_bytes(),
            &offset.to_be_bytes(),
            &length.to_be_bytes(),
        ]
        .concat();
        [
            &header[..],
            &checksum(header.iter().chain(payload)).to_be_bytes(),
            payload,
        ]
        .concat()
    }

    /// Each sample's text, or the kind of each rejection, for packets 100 ms apart.
    fn outcomes(packets: &[Vec<u8>]) -> Vec<String> {
        let mut reassembler = Reassembler::default();
        let all = (0..).zip(packets).flat_map(|(n, packet)| {
            reassembler.push(
                packet,
                SystemTime::UNIX_EPOCH + n * Duration::from_millis(100),
            )
        });
        all.map(|outcome| {
            outcome.map_or_else(
                |rejection| rejection.kind.into(),
                |sample| String::from_utf8_lossy(&sample.bytes).into(),
            )
        })
        .collect()
    }

    #[test]
    fn the_checksum_is_fletcher_s_modulo_256() {
        assert_eq!(packet(0, 0, true, b"{}")[14..16], [0x0b, 0xfb]);
    }

    #[test]
    fn segments_join_once_in_any_order_and_across_the_wrap() {
        let first = packet(0xffff, 0, false, b"[1,");
        let second = packet(0, 3, true, b"2]");
        assert_eq!(outcomes(&[second.clone(), first, second]), ["[1,2]"]);
    }

    #[test]
    fn segments_of_different_samples_never_join() {
        let whole = |sequence| packet(sequence, 0, true, b"{}");
        let packets = [
            packet(1, 0, false, b"[1,"),
            packet(4, 3, true, b"4]"),
            whole(5),
            whole(6),
            whole(7),
        ];
        assert_eq!(outcomes(&packets), ["{}", "lost", "{}", "lost", "{}"]);
    }

    #[test]
    fn bad_packets_are_refused_by_kind() {
        let mut flipped = packet(1, 0, true, b"{}");
        flipped[16] ^= 1;
        let short = packet(2, 0, true, b"{}")[..17].to_vec();
        assert_eq!(
            outcomes(&[flipped, short, packet(3, 0, true, br#"{"sourceNumber":0}"#)]),
            ["checksum", "invalid", "invalid"]
        );
    }
}
