//! Cuts KLV units into RTP packets (RFC 6597, section 4).

use rtp_types::RtpPacketBuilder;

/// Timestamp ticks a second. RFC 6597 leaves it open; GStreamer's payloader fixes it at this.
pub const CLOCK_RATE: u32 = 90_000;
/// The size of the header that a [`Packetizer`] writes.
pub const HEADER_BYTES: usize = 12;
/// The first dynamic payload type.
const PAYLOAD_TYPE: u8 = 96;

/// Numbers and marks the packets of one sender.
pub struct Packetizer {
    ssrc: u32,
    sequence: u16,
    payload_bytes: usize,
}

impl Packetizer {
    /// RFC 3550 asks that `ssrc` and `first_sequence` be random. No packet will be longer than
    /// `packet_bytes`, or than a header and one byte.
    pub fn new(ssrc: u32, first_sequence: u16, packet_bytes: usize) -> Packetizer {
        Packetizer {
            ssrc,
            sequence: first_sequence,
            payload_bytes: packet_bytes.saturating_sub(HEADER_BYTES).max(1),
        }
    }

    /// Gives `emit` each packet of the unit that `parts` make up, as a header and pieces of
    /// payload. Send one KLV a unit: GStreamer's depayloader drops any other kind.
    pub fn split(&mut self, parts: &[&[u8]], timestamp: u32, mut emit: impl FnMut(&[&[u8]])) {
        let mut bytes_left: usize = parts.iter().map(|part| part.len()).sum();
        let mut parts = parts.iter().copied();
        let mut part: &[u8] = &[];
        while bytes_left > 0 {
            let mut room = self.payload_bytes.min(bytes_left);
            bytes_left -= room;
            let mut header = [0; HEADER_BYTES];
            RtpPacketBuilder::<&[u8], &[u8]>::new()
                .payload_type(PAYLOAD_TYPE)
                .marker_bit(bytes_left == 0)
                .sequence_number(self.sequence)
                .timestamp(timestamp)
                .ssrc(self.ssrc)
                .write_into_unchecked(&mut header);
            self.sequence = self.sequence.wrapping_add(1);

            let mut packet = vec![&header[..]];
            while room > 0 {
                if part.is_empty() {
                    part = parts.next().unwrap_or_default();
                }
                let (piece, rest) = part.split_at(room.min(part.len()));
                part = rest;
                room -= piece.len();
                packet.push(piece);
            }
            emit(&packet);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fragments_share_a_timestamp_and_only_the_last_is_marked() {
        let mut packets = Vec::new();
        Packetizer::new(0x0a0b0c0d, 0xffff, 15).split(&[b"ab", b"", b"cde"], 7, |packet| {
            packets.push(packet.concat())
        });
        assert_eq!(
            packets,
            [
                &b"\x80\x60\xff\xff\0\0\0\x07\x0a\x0b\x0c\x0dabc"[..],
                &b"\x80\xe0\x00\x00\0\0\0\x07\x0a\x0b\x0c\x0dde"[..],
            ]
        );
    }
}
