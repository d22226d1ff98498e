//! A tracker's raw samples, and how they are stored: in ANC packets, since GStreamer refuses a file
//! with a track that it does not know. docs/reference/metadata.md states the format.

use std::time::{Duration, SystemTime};

use bytes::{Buf, Bytes};

use crate::anc::AncPacket;
use crate::unit::Unit;

/// A DID from the range for user applications, and an SDID of our choice.
const SERVICE: [u8; 2] = [0x5a, 0x54];
/// A packet's first word.
const STARTS: u8 = b'T';
const CONTINUES: u8 = b't';
const WORDS_PER_PACKET: usize = 254;
/// The protocol and the arrival.
const SAMPLE_HEADER: usize = 9;

/// What a sample's bytes are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum TrackerProtocol {
    /// A 29-byte D1 message.
    FreeD = 0,
    /// An OpenTrackIO payload, its segments joined.
    OpenTrackJson = 1,
    /// The same in CBOR.
    OpenTrackCbor = 2,
}

/// One message from a tracker.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TrackerSample {
    /// How to read it.
    pub protocol: TrackerProtocol,
    /// When it reached the gateway.
    pub arrival: SystemTime,
    /// As the tracker sent it.
    pub bytes: Bytes,
}

impl TrackerSample {
    /// The samples in `unit`, each with its track's name.
    pub fn all_in(unit: &Unit) -> Vec<(String, TrackerSample)> {
        let mut samples = Vec::new();
        for element in &unit.elements {
            for sample in unpack(AncPacket::all_in(element)) {
                samples.push((unit.track_name(&element.key), sample));
            }
        }
        samples
    }

    /// How many packets [`TrackerSample::to_packets`] gives.
    pub fn packet_count(&self) -> usize {
        (SAMPLE_HEADER + self.bytes.len()).div_ceil(WORDS_PER_PACKET)
    }

    /// The sample as it is stored.
    pub fn to_packets(&self) -> Vec<AncPacket> {
        let nanoseconds = self
            .arrival
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or_default()
            .as_nanos() as u64;
        let record = [
            &[self.protocol as u8],
            &nanoseconds.to_be_bytes()[..],
            &self.bytes,
        ]
        .concat();
        let marks = std::iter::once(STARTS).chain(std::iter::repeat(CONTINUES));
        marks
            .zip(record.chunks(WORDS_PER_PACKET))
            .map(|(mark, part)| AncPacket {
                id: SERVICE,
                words: [&[mark], part].concat(),
            })
            .collect()
    }
}

fn unpack(packets: impl Iterator<Item = AncPacket>) -> Vec<TrackerSample> {
    let mut records: Vec<Vec<u8>> = Vec::new();
    for packet in packets.filter(|packet| packet.id == SERVICE) {
        match (packet.words.split_first(), records.last_mut()) {
            (Some((&STARTS, part)), _) => records.push(part.to_vec()),
            (Some((&CONTINUES, part)), Some(record)) => record.extend(part),
            _ => {}
        }
    }
    records
        .into_iter()
        .map(Bytes::from)
        .filter_map(parse_record)
        .collect()
}

fn parse_record(mut bytes: Bytes) -> Option<TrackerSample> {
    let protocols = [
        TrackerProtocol::FreeD,
        TrackerProtocol::OpenTrackJson,
        TrackerProtocol::OpenTrackCbor,
    ];
    let code = bytes.try_get_u8().ok()?;
    let protocol = *protocols.get(usize::from(code))?;
    let nanoseconds = bytes.try_get_u64().ok()?;
    Some(TrackerSample {
        protocol,
        arrival: SystemTime::UNIX_EPOCH + Duration::from_nanos(nanoseconds),
        bytes,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_is_fixed() {
        let arrival = SystemTime::UNIX_EPOCH + Duration::from_nanos(0x0102_0304_0506_0708);
        let sample = TrackerSample {
            protocol: TrackerProtocol::OpenTrackJson,
            arrival,
            bytes: vec![b'x'; 247].into(),
        };
        let first = [&b"T\x01\x01\x02\x03\x04\x05\x06\x07\x08"[..], &[b'x'; 245]].concat();
        let stored = [first, b"txx".to_vec()].map(|words| AncPacket {
            id: [0x5a, 0x54],
            words,
        });
        assert_eq!(
            (sample.to_packets(), sample.packet_count()),
            (stored.to_vec(), 2)
        );
        assert_eq!(unpack(stored.into_iter()), [sample]);
    }
}
