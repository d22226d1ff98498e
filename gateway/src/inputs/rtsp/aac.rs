//! Takes AAC frames out of RTP payloads: RFC 3640's, or the LATM of RFC 6416.

use bytes::{Bytes, BytesMut};

use super::packet::RtpPacket;

/// Eight channels of the largest frames are 6144 bytes.
const LARGEST_PAYLOAD: usize = 64 << 10;
const CUT_SHORT: &str = "an AAC frame runs past the end of its packet";

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum AacFraming {
    /// Each frame has a header of 16 bits, which starts with its size in this many.
    Headers {
        size_bits: u32,
    },
    Latm,
}

pub(super) struct AacDepacketizer {
    framing: AacFraming,
    /// The fragments so far of a frame that spans packets, and their timestamp.
    held: BytesMut,
    held_ticks: i64,
}

impl AacDepacketizer {
    pub(super) fn new(framing: AacFraming) -> AacDepacketizer {
        AacDepacketizer {
            framing,
            held: BytesMut::new(),
            held_ticks: 0,
        }
    }

    /// The frames that this packet completes. The first has the packet's timestamp.
    pub(super) fn push(&mut self, packet: &RtpPacket) -> Result<Vec<Bytes>, &'static str> {
        let is_too_long = self.held.len() > LARGEST_PAYLOAD;
        if packet.lost > 0 || packet.ticks != self.held_ticks || is_too_long {
            self.held.clear();
        }
        self.held_ticks = packet.ticks;
        match self.framing {
            AacFraming::Headers { size_bits } => self.take_with_headers(packet, size_bits),
            AacFraming::Latm => self.take_latm(packet),
        }
    }

    fn take_with_headers(
        &mut self,
        packet: &RtpPacket,
        size_bits: u32,
    ) -> Result<Vec<Bytes>, &'static str> {
        let (header_bits, rest) = packet.payload.split_first_chunk().ok_or(CUT_SHORT)?;
        let header_bytes = usize::from(u16::from_be_bytes(*header_bits)).div_ceil(8);
        let (headers, mut data) = rest.split_at_checked(header_bytes).ok_or(CUT_SHORT)?;
        let mut frames = Vec::new();
        for header in headers.as_chunks().0 {
            let size = usize::from(u16::from_be_bytes(*header) >> (16 - size_bits));
            // A fragment is alone in its packet, and states the whole frame's size (3.2.3.1).
            if headers.len() == 2 && size > data.len() {
                return self.take_fragment(data, size, packet.has_marker);
            }
            let (frame, rest) = data.split_at_checked(size).ok_or(CUT_SHORT)?;
            frames.push(packet.payload.slice_ref(frame));
            data = rest;
        }
        Ok(frames)
    }

    fn take_fragment(
        &mut self,
        data: &[u8],
        size: usize,
        is_last: bool,
    ) -> Result<Vec<Bytes>, &'static str> {
        self.held.extend_from_slice(data);
        if self.held.len() == size {
            return Ok(vec![self.held.split().freeze()]);
        }
        if is_last {
            return Err("an AAC frame lacks a fragment");
        }
        Ok(Vec::new())
    }

    /// Each frame follows its length, which is the sum of bytes up to the first that is not 255.
    fn take_latm(&mut self, packet: &RtpPacket) -> Result<Vec<Bytes>, &'static str> {
        self.held.extend_from_slice(&packet.payload);
        if !packet.has_marker {
            return Ok(Vec::new());
        }
        let payload = self.held.split().freeze();
        let mut data = &payload[..];
        let mut frames = Vec::new();
        while let Some(run) = data.iter().position(|&byte| byte != 255) {
            let size = 255 * run + usize::from(data[run]);
            let (frame, rest) = data[run + 1..].split_at_checked(size).ok_or(CUT_SHORT)?;
            frames.push(payload.slice_ref(frame));
            data = rest;
        }
        Ok(frames)
    }
}
