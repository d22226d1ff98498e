//! Row and column parity (ST 2022-1, RFC 2733).

use std::collections::{HashMap, VecDeque};
use std::time::{Duration, Instant};

use crate::packetizer::HEADER_BYTES;

const FEC_HEADER_BYTES: usize = 16;
const PAYLOAD_TYPE: u8 = 96;
const IS_ROW: u8 = 0x40;
const EXTENDED: u8 = 0x80;
/// Media packets that are kept to repair others with. Parity comes on its own ports, and may be read a while later.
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
        let is_allowed =
            (1..=20).contains(&columns) && (4..=20).contains(&rows) && u16::from(columns) * u16::from(rows) <= 100;
        is_allowed.then_some(Matrix { columns, rows })
    }

    /// L.
    pub fn columns(self) -> u8 {
        self.columns
    }

    /// D.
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

/// The XOR of some packets: their first two bytes, timestamps, lengths, and all after their fixed headers.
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
        self.payload.resize(self.payload.len().max(payload.len()), 0);
        for (sums, bytes) in
            [(&mut self.bits[..], &header[..2]), (&mut self.timestamp, &header[4..8]), (&mut self.payload, payload)]
        {
            sums.iter_mut().zip(bytes).for_each(|(sum, byte)| *sum ^= byte);
        }
        self.length ^= payload.len() as u16;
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
    /// The column packets of the last matrix. They are spread through the next, so that one burst does not take them all.
    due: VecDeque<Vec<u8>>,
    sequences: [u16; 2],
}

impl FecEncoder {
    /// The next packet is the first of a matrix.
    pub fn new(matrix: Matrix) -> FecEncoder {
        let columns = vec![XorSum::default(); matrix.columns.into()];
        FecEncoder { matrix, place: 0, row: XorSum::default(), columns, due: VecDeque::new(), sequences: [0; 2] }
    }

    /// The parity to send after `packet`, which is the next that a [`Packetizer`](crate::Packetizer) made.
    pub fn push(&mut self, packet: &[u8]) -> Vec<(Direction, Vec<u8>)> {
        let Matrix { columns, rows } = self.matrix;
        let (column, row) = (self.place % usize::from(columns), self.place / usize::from(columns));
        let mut out = Vec::from_iter(
            self.due.pop_front_if(|_| self.place.is_multiple_of(rows.into())).map(|due| (Direction::Column, due)),
        );
        self.place = (self.place + 1) % (usize::from(columns) * usize::from(rows));
        self.row.add(packet);
        self.columns[column].add(packet);
        // ST 2022-1 has no row parity for fewer than four columns.
        if let (true, sum) = (column + 1 == columns.into(), &mut self.row) {
            let sum = std::mem::take(sum);
            out.extend((columns >= 4).then(|| (Direction::Row, self.parity(sum, Direction::Row, packet))));
        }
        if row + 1 == rows.into() {
            let sum = std::mem::take(&mut self.columns[column]);
            let parity = self.parity(sum, Direction::Column, packet);
            self.due.push_back(parity);
        }
        out
    }

    /// The parity that is still to go, when no more media will.
    pub fn flush(&mut self) -> Vec<(Direction, Vec<u8>)> {
        self.due.drain(..).map(|due| (Direction::Column, due)).collect()
    }

    fn parity(&mut self, sum: XorSum, direction: Direction, last: &[u8]) -> Vec<u8> {
        let Matrix { columns, rows } = self.matrix;
        let (kind, step, count) = if direction == Direction::Row { (IS_ROW, 1, columns) } else { (0, columns, rows) };
        let base = sequence_of(last).wrapping_sub(u16::from(step) * u16::from(count - 1));
        let sequence = &mut self.sequences[usize::from(direction == Direction::Row)];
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

/// Rebuilds lost media packets. It needs no matrix: each parity packet says what it covers.
#[derive(Default)]
pub struct FecDecoder {
    media: HashMap<u16, (Instant, Vec<u8>)>,
    order: VecDeque<(u16, Instant)>,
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
        if std::mem::replace(&mut self.ssrc, [a, b, c, d]) != self.ssrc {
            (self.media, self.order, self.parity) = Default::default();
        }
        self.keep(packet.to_vec(), now);
        let helps = self.parity.iter().any(|parity| parity.covers.contains(&sequence_of(packet)));
        if helps { self.repair(now) } else { Vec::new() }
    }

    /// Takes a parity packet of either direction, and gives the media packets that can be rebuilt now.
    /// `None` if it is not one.
    pub fn push_parity(&mut self, packet: &[u8], now: Instant) -> Option<Vec<Vec<u8>>> {
        let (rtp, rest) = packet.split_first_chunk::<HEADER_BYTES>().filter(|(rtp, _)| rtp[0] >> 6 == 2)?;
        let (fec, payload) = rest
            .split_first_chunk::<FEC_HEADER_BYTES>()
            .filter(|(fec, _)| fec[4] & EXTENDED != 0 && fec[13] > 0 && fec[14] > 0)?;
        let (base, length) = (u16::from_be_bytes([fec[0], fec[1]]), u16::from_be_bytes([fec[2], fec[3]]));
        let covers = (0..u16::from(fec[14])).map(|nth| base.wrapping_add(nth * u16::from(fec[13]))).collect();
        let sum = XorSum {
            bits: [rtp[0], rtp[1] & 0x80 | fec[4] & 0x7f],
            timestamp: [fec[8], fec[9], fec[10], fec[11]],
            length,
            payload: payload.to_vec(),
        };
        self.parity.truncate(KEPT_PARITY);
        self.parity.push_front(ParityPacket { arrival: now, covers, sum });
        Some(self.repair(now))
    }

    fn keep(&mut self, packet: Vec<u8>, now: Instant) {
        while let Some((old, kept)) =
            self.order.front().copied().filter(|&(_, kept)| self.order.len() >= KEPT_PACKETS || kept + KEPT_FOR < now)
        {
            self.order.pop_front();
            if self.media.get(&old).is_some_and(|(latest, _)| *latest == kept) {
                self.media.remove(&old);
            }
        }
        self.order.push_back((sequence_of(&packet), now));
        self.media.insert(sequence_of(&packet), (now, packet));
    }

    /// Each repair may make another possible, in the other direction.
    fn repair(&mut self, now: Instant) -> Vec<Vec<u8>> {
        let mut repaired = Vec::new();
        loop {
            let missing = |parity: &ParityPacket| {
                parity.covers.iter().filter(|sequence| !self.media.contains_key(sequence)).take(2).count()
            };
            let oldest = self.order.front().map(|&(_, kept)| kept).filter(|_| self.order.len() >= KEPT_PACKETS);
            self.parity.retain(|parity| {
                now < parity.arrival + KEPT_FOR && Some(parity.arrival) >= oldest && missing(parity) > 0
            });
            let usable = self.parity.iter().position(|parity| missing(parity) == 1);
            let Some(ParityPacket { covers, mut sum, .. }) = usable.and_then(|at| self.parity.remove(at)) else {
                return repaired;
            };
            let longest = sum.payload.len();
            let mut lost = 0;
            for sequence in covers {
                match self.media.get(&sequence) {
                    Some((_, packet)) => sum.add(packet),
                    None => lost = sequence,
                }
            }
            // What is left beyond the lost packet's length is zero, unless the parity is not of these packets.
            let Some((payload, rest)) = sum.payload.split_at_checked(sum.length.into()) else {
                continue;
            };
            if sum.payload.len() == longest && rest.iter().all(|&byte| byte == 0) && !self.media.is_empty() {
                let packet = [
                    &[0x80 | sum.bits[0] & 0x3f, sum.bits[1]],
                    &lost.to_be_bytes()[..],
                    &sum.timestamp,
                    &self.ssrc,
                    payload,
                ]
                .concat();
                self.keep(packet.clone(), now);
                repaired.push(packet);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Packetizer;

    /// Which of `lost`, among two matrices of 5 by 4, come back exactly.
    fn repaired(lost: &[usize]) -> Vec<usize> {
        let (mut packets, mut packetizer) = (Vec::new(), Packetizer::new(7, 65_530, 40));
        (0..20u8).for_each(|unit| {
            packetizer
                .split(&[&vec![unit; 30 + usize::from(unit)]], unit.into(), |packet| packets.push(packet.concat()))
        });
        let (mut encoder, mut decoder, now) =
            (FecEncoder::new(Matrix::new(5, 4).unwrap()), FecDecoder::default(), Instant::now());
        let mut rebuilt = Vec::new();
        for (number, packet) in packets.iter().enumerate() {
            if !lost.contains(&number) {
                rebuilt.extend(decoder.push_media(packet, now));
            }
            rebuilt
                .extend(encoder.push(packet).iter().flat_map(|(_, parity)| decoder.push_parity(parity, now).unwrap()));
        }
        rebuilt.extend(encoder.flush().iter().flat_map(|(_, parity)| decoder.push_parity(parity, now).unwrap()));
        assert!(rebuilt.iter().all(|packet| packets.contains(packet)));
        (0..packets.len()).filter(|&number| rebuilt.contains(&packets[number])).collect()
    }

    #[test]
    fn what_the_matrix_allows_is_repaired_and_no_more() {
        for lost in [&[3][..], &[5, 6, 7, 8, 9], &[0, 1, 6, 7, 12], &[22, 23, 39]] {
            assert_eq!(repaired(lost), lost);
        }
        assert_eq!(repaired(&[0, 1, 5, 6, 13]), [13]);
    }
}
