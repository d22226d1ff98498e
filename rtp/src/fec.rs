//! Row and column parity (ST 2022-1, RFC 2733).

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use crate::packetizer::HEADER_BYTES;

const FEC_HEADER_BYTES: usize = 16;
const PAYLOAD_TYPE: u8 = 96;
const IS_ROW: u8 = 0x40;
const EXTENDED: u8 = 0x80;
/// Media packets that are kept to repair others with. Parity comes on its own ports, and may be
/// read a while later.
const KEPT_PACKETS: usize = 4096;
const KEPT_PARITY: usize = 1024;
/// A sender that restarts uses its numbers again, and old packets must not pass for the new ones.
const KEPT_FOR: Duration = Duration::from_secs(3);

/// How packets are grouped: row by row, into columns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Matrix {
    columns: u8,
    rows: u8,
}

impl Matrix {
    /// `None` unless there are 1 to 20 columns, 4 to 20 rows, and at most 100 packets.
    pub fn new(columns: u8, rows: u8) -> Option<Matrix> {
        let is_allowed = (1..=20).contains(&columns)
            && (4..=20).contains(&rows)
            && u16::from(columns) * u16::from(rows) <= 100;
        is_allowed.then_some(Matrix { columns, rows })
    }

    /// The count of columns, which ST 2022-1 calls L.
    pub fn columns(self) -> u8 {
        self.columns
    }

    /// The count of rows, which ST 2022-1 calls D.
    pub fn rows(self) -> u8 {
        self.rows
    }
}

/// Which way a parity packet runs. Its number is how far above the media's port it is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// Repairs a burst of up to a row.
    Column = 2,
    /// Repairs a single loss, and sooner.
    Row = 4,
}

/// The XOR of some packets: their first two bytes, timestamps, lengths, and all after their fixed
/// headers.
#[derive(Clone, Default)]
struct XorSum {
    bits: [u8; 2],
    timestamp: [u8; 4],
    length: u16,
    payload: Vec<u8>,
}

impl XorSum {
    fn add(&mut self, packet: &[u8]) {
        let (header, payload) = packet.split_at(HEADER_BYTES);
        self.payload
            .resize(self.payload.len().max(payload.len()), 0);
        xor_into(&mut self.bits, &header[..2]);
        xor_into(&mut self.timestamp, &header[4..8]);
        xor_into(&mut self.payload, payload);
        self.length ^= payload.len() as u16;
    }
}

fn xor_into(sums: &mut [u8], bytes: &[u8]) {
    for (sum, byte) in sums.iter_mut().zip(bytes) {
        *sum ^= byte;
    }
}

fn sequence_of(packet: &[u8]) -> u16 {
    u16::from_be_bytes([packet[2], packet[3]])
}

/// Makes the parity packets for a sender's media packets.
pub struct FecEncoder {
    matrix: Matrix,
    /// The place of the next packet in the matrix.
    place: usize,
    row: XorSum,
    columns: Vec<XorSum>,
    /// The column packets of the last matrix. They are spread through the next, so that one burst
    /// does not take them all.
    due: VecDeque<Vec<u8>>,
    row_sequence: u16,
    column_sequence: u16,
}

impl FecEncoder {
    /// The next packet is the first of a matrix.
    pub fn new(matrix: Matrix) -> FecEncoder {
        let columns = vec![XorSum::default(); matrix.columns.into()];
        FecEncoder {
            matrix,
            place: 0,
            row: XorSum::default(),
            columns,
            due: VecDeque::new(),
            row_sequence: 0,
            column_sequence: 0,
        }
    }

    /// The parity to send after `packet`, which is the next that a
    /// [`Packetizer`](crate::Packetizer) made.
    pub fn push(&mut self, packet: &[u8]) -> Vec<(Direction, Vec<u8>)> {
        let Matrix { columns, rows } = self.matrix;
        let column = self.place % usize::from(columns);
        let row = self.place / usize::from(columns);
        let mut to_send = Vec::new();
        if self.place.is_multiple_of(rows.into())
            && let Some(parity) = self.due.pop_front()
        {
            to_send.push((Direction::Column, parity));
        }
        self.place = (self.place + 1) % (usize::from(columns) * usize::from(rows));
        self.row.add(packet);
        self.columns[column].add(packet);
        if column + 1 == columns.into() {
            let sum = std::mem::take(&mut self.row);
            // ST 2022-1 has no row parity for fewer than four columns.
            if columns >= 4 {
                to_send.push((Direction::Row, self.parity(sum, Direction::Row, packet)));
            }
        }
        if row + 1 == rows.into() {
            let sum = std::mem::take(&mut self.columns[column]);
            let parity = self.parity(sum, Direction::Column, packet);
            self.due.push_back(parity);
        }
        to_send
    }

    /// The parity that is still to go, when no more media will.
    pub fn flush(&mut self) -> Vec<(Direction, Vec<u8>)> {
        self.due
            .drain(..)
            .map(|due| (Direction::Column, due))
            .collect()
    }

    fn parity(&mut self, sum: XorSum, direction: Direction, last: &[u8]) -> Vec<u8> {
        let Matrix { columns, rows } = self.matrix;
        let is_row = direction == Direction::Row;
        let kind = if is_row { IS_ROW } else { 0 };
        let step = if is_row { 1 } else { columns };
        let count = if is_row { columns } else { rows };
        let base = sequence_of(last).wrapping_sub(u16::from(step) * u16::from(count - 1));
        let sequence = if is_row {
            &mut self.row_sequence
        } else {
            &mut self.column_sequence
        };
        *sequence = sequence.wrapping_add(1);
        // The sums of P, X, CC and M ride in this packet's own RTP header.
        let rtp = [
            &[0x80 | sum.bits[0] & 0x3f, sum.bits[1] & 0x80 | PAYLOAD_TYPE],
            &sequence.to_be_bytes()[..],
            &last[4..8],
            &[0; 4],
        ]
        .concat();
        let fec = [
            &base.to_be_bytes()[..],
            &sum.length.to_be_bytes(),
            &[EXTENDED | sum.bits[1], 0, 0, 0],
            &sum.timestamp,
            &[kind, step, count, 0],
        ];
        [rtp, fec.concat(), sum.payload].concat()
    }
}

struct ParityPacket {
    arrival: Instant,
    covers: Vec<u16>,
    sum: XorSum,
}

struct MediaPacket {
    arrival: Instant,
    bytes: Vec<u8>,
}

/// Rebuilds lost media packets. It needs no matrix: each parity packet says what it covers.
#[derive(Default)]
pub struct FecDecoder {
    media: HashMap<u16, MediaPacket>,
    /// The sequence number and the arrival of each media packet, oldest first.
    arrivals: VecDeque<(u16, Instant)>,
    ssrc: [u8; 4],
    /// Those that lack more than one of their packets.
    parity: VecDeque<ParityPacket>,
}

impl FecDecoder {
    /// Takes a media packet, and gives those that can be rebuilt now.
    pub fn push_media(&mut self, packet: &[u8], now: Instant) -> Vec<Vec<u8>> {
        let Some(&[.., a, b, c, d]) = packet.first_chunk::<HEADER_BYTES>() else {
            return Vec::new();
        };
        let ssrc = [a, b, c, d];
        if ssrc != self.ssrc {
            *self = FecDecoder {
                ssrc,
                ..FecDecoder::default()
            };
        }
        self.keep(packet.to_vec(), now);
        let helps = self
            .parity
            .iter()
            .any(|parity| parity.covers.contains(&sequence_of(packet)));
        if helps { self.repair(now) } else { Vec::new() }
    }

    /// Takes a parity packet of either direction, and gives the media packets that can be rebuilt
    /// now. `None` if it is not one.
    pub fn push_parity(&mut self, packet: &[u8], now: Instant) -> Option<Vec<Vec<u8>>> {
        let (rtp, rest) = packet.split_first_chunk::<HEADER_BYTES>()?;
        let (fec, payload) = rest.split_first_chunk::<FEC_HEADER_BYTES>()?;
        let version = rtp[0] >> 6;
        let step = u16::from(fec[13]);
        let count = u16::from(fec[14]);
        if version != 2 || fec[4] & EXTENDED == 0 || step == 0 || count == 0 {
            return None;
        }
        let base = u16::from_be_bytes([fec[0], fec[1]]);
        let length = u16::from_be_bytes([fec[2], fec[3]]);
        let covers = (0..count)
            .map(|nth| base.wrapping_add(nth * step))
            .collect();
        let sum = XorSum {
            bits: [rtp[0], rtp[1] & 0x80 | fec[4] & 0x7f],
            timestamp: [fec[8], fec[9], fec[10], fec[11]],
            length,
            payload: payload.to_vec(),
        };
        self.parity.truncate(KEPT_PARITY);
        self.parity.push_front(ParityPacket {
            arrival: now,
            covers,
            sum,
        });
        Some(self.repair(now))
    }

    fn keep(&mut self, packet: Vec<u8>, now: Instant) {
        while let Some(&(sequence, arrival)) = self.arrivals.front()
            && (self.arrivals.len() >= KEPT_PACKETS || arrival + KEPT_FOR < now)
        {
            self.arrivals.pop_front();
            // A later packet may have taken the number since.
            if let Some(kept) = self.media.get(&sequence)
                && kept.arrival == arrival
            {
                self.media.remove(&sequence);
            }
        }
        let sequence = sequence_of(&packet);
        self.arrivals.push_back((sequence, now));
        self.media.insert(
            sequence,
            MediaPacket {
                arrival: now,
                bytes: packet,
            },
        );
    }

    /// Each repair may make another possible, in the other direction.
    fn repair(&mut self, now: Instant) -> Vec<Vec<u8>> {
        let mut repaired = Vec::new();
        while let Some(parity) = self.take_usable_parity(now) {
            if let Some(packet) = self.rebuild(parity) {
                self.keep(packet.clone(), now);
                repaired.push(packet);
            }
        }
        repaired
    }

    /// Drops the parity that is of no more use, and takes one that lacks exactly one packet.
    fn take_usable_parity(&mut self, now: Instant) -> Option<ParityPacket> {
        let missing = |parity: &ParityPacket| {
            let is_missing = |sequence: &&u16| !self.media.contains_key(sequence);
            parity.covers.iter().filter(is_missing).take(2).count()
        };
        // Parity from before the oldest packet kept may cover some that have been dropped.
        let oldest = match self.arrivals.front() {
            Some(&(_, arrival)) if self.arrivals.len() >= KEPT_PACKETS => Some(arrival),
            _ => None,
        };
        self.parity.retain(|parity| {
            now < parity.arrival + KEPT_FOR
                && oldest.is_none_or(|oldest| parity.arrival >= oldest)
                && missing(parity) > 0
        });
        let usable = self.parity.iter().position(|parity| missing(parity) == 1)?;
        self.parity.remove(usable)
    }

    /// The one packet that `parity` lacks; `None` if the others do not add up.
    fn rebuild(&self, parity: ParityPacket) -> Option<Vec<u8>> {
        let mut sum = parity.sum;
        let longest = sum.payload.len();
        let mut lost = 0;
        for sequence in parity.covers {
            match self.media.get(&sequence) {
                Some(packet) => sum.add(&packet.bytes),
                None => lost = sequence,
            }
        }
        // What is left beyond the lost packet's length is zero, unless the parity is not of these
        // packets.
        let (payload, rest) = sum.payload.split_at_checked(sum.length.into())?;
        let adds_up = sum.payload.len() == longest && rest.iter().all(|&byte| byte == 0);
        if !adds_up || self.media.is_empty() {
            return None;
        }
        let parts = [
            &[0x80 | sum.bits[0] & 0x3f, sum.bits[1]],
            &lost.to_be_bytes()[..],
            &sum.timestamp,
            &self.ssrc,
            payload,
        ];
        Some(parts.concat())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Packetizer;

    /// Which of `lost`, among two matrices of 5 by 4, come back exactly.
    fn repaired(lost: &[usize]) -> Vec<usize> {
        let mut packets = Vec::new();
        let mut packetizer = Packetizer::new(7, 65_530, 40);
        for unit in 0..20u8 {
            let bytes = vec![unit; 30 + usize::from(unit)];
            packetizer.split(&[&bytes], unit.into(), |packet| {
                packets.push(packet.concat())
            });
        }
        let mut encoder = FecEncoder::new(Matrix::new(5, 4).unwrap());
        let mut decoder = FecDecoder::default();
        let now = Instant::now();
        let mut rebuilt = Vec::new();
        for (number, packet) in packets.iter().enumerate() {
            if !lost.contains(&number) {
                rebuilt.extend(decoder.push_media(packet, now));
            }
            for (_, parity) in encoder.push(packet) {
                rebuilt.extend(decoder.push_parity(&parity, now).unwrap());
            }
        }
        for (_, parity) in encoder.flush() {
            rebuilt.extend(decoder.push_parity(&parity, now).unwrap());
        }
        assert!(rebuilt.iter().all(|packet| packets.contains(packet)));
        (0..packets.len())
            .filter(|&number| rebuilt.contains(&packets[number]))
            .collect()
    }

    #[test]
    fn what_the_matrix_allows_is_repaired_and_no_more() {
        for lost in [&[3][..], &[5, 6, 7, 8, 9], &[0, 1, 6, 7, 12], &[22, 23, 39]] {
            assert_eq!(repaired(lost), lost);
        }
        assert_eq!(repaired(&[0, 1, 5, 6, 13]), [13]);
    }
}
