//! Joins RTP payloads into H.264 (RFC 6184) or HEVC (RFC 7798) pictures with start codes.
//!
//! `retina` can do this too, but it keeps only one PPS of several, and ends the session at the
//! first bad packet. Here every NAL unit stays as it was sent.

use std::time::SystemTime;

use super::packet::RtpPacket;

const START_CODE: [u8; 4] = [0, 0, 0, 1];
const LARGEST_PICTURE: usize = 32 << 20;
const FIRST_FRAGMENT: u8 = 0x80;
const LAST_FRAGMENT: u8 = 0x40;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Codec {
    H264,
    Hevc,
}

#[derive(PartialEq)]
enum NalKind {
    Slice,
    SequenceSet,
    Delimiter,
    Aggregate,
    Fragment,
    Unsupported,
    Other,
}

impl Codec {
    fn header_bytes(self) -> usize {
        match self {
            Codec::H264 => 1,
            Codec::Hevc => 2,
        }
    }

    fn kind(self, first_byte: u8) -> NalKind {
        let number = match self {
            Codec::H264 => first_byte & 0x1f,
            Codec::Hevc => (first_byte >> 1) & 0x3f,
        };
        match (self, number) {
            (Codec::H264, 1..=5) | (Codec::Hevc, 0..=31) => NalKind::Slice,
            (Codec::H264, 7) | (Codec::Hevc, 33) => NalKind::SequenceSet,
            (Codec::H264, 9) | (Codec::Hevc, 35) => NalKind::Delimiter,
            (Codec::H264, 24) | (Codec::Hevc, 48) => NalKind::Aggregate,
            (Codec::H264, 28) | (Codec::Hevc, 49) => NalKind::Fragment,
            (Codec::H264, 0 | 25..) | (Codec::Hevc, 50..) => NalKind::Unsupported,
            _ => NalKind::Other,
        }
    }
}

pub(super) struct AccessUnit {
    pub ticks: i64,
    pub arrival: SystemTime,
    pub data: Vec<u8>,
    pub is_damaged: bool,
}

pub(super) enum Depacketized {
    Picture(AccessUnit),
    Loss,
    Fault(&'static str),
}

pub(super) struct NalDepacketizer {
    codec: Codec,
    /// From the SDP, with start codes, until a whole picture has carried them or its own.
    parameter_sets: Vec<u8>,
    unit: AccessUnit,
    has_slice: bool,
    has_sequence_set: bool,
    /// Where the parameter sets would go: after the access unit delimiter.
    front: usize,
    /// Where the NAL unit starts whose last fragment has yet to come.
    fragment_start: Option<usize>,
    /// Whether packets may be missing since the last slice.
    follows_gap: bool,
    had_marker: bool,
    /// The timestamp of the last picture that was given.
    given_ticks: Option<i64>,
    /// Some senders mark every slice. Then only the next timestamp ends a picture.
    trusts_marker: bool,
}

impl NalDepacketizer {
    pub(super) fn new(codec: Codec, parameter_sets: &[Vec<u8>]) -> NalDepacketizer {
        let mut with_start_codes = Vec::new();
        for set in parameter_sets {
            with_start_codes.extend(START_CODE);
            with_start_codes.extend(set.strip_prefix(&START_CODE).unwrap_or(set));
        }
        NalDepacketizer {
            codec,
            parameter_sets: with_start_codes,
            unit: AccessUnit {
                ticks: 0,
                arrival: SystemTime::UNIX_EPOCH,
                data: Vec::new(),
                is_damaged: false,
            },
            has_slice: false,
            has_sequence_set: false,
            front: 0,
            fragment_start: None,
            follows_gap: true,
            had_marker: false,
            given_ticks: None,
            trusts_marker: true,
        }
    }

    pub(super) fn push(&mut self, packet: &RtpPacket, output: &mut Vec<Depacketized>) {
        let is_new_picture = packet.ticks != self.unit.ticks;
        let is_cut = is_new_picture && self.fragment_start.is_some();
        let has_gap = packet.lost > 0 || is_cut;
        if has_gap {
            self.note_gap();
            self.unit.is_damaged |= self.has_slice && !(is_new_picture && self.had_marker);
        }
        if is_new_picture {
            self.give(output);
            self.unit.ticks = packet.ticks;
            self.unit.is_damaged = false;
        }
        if has_gap {
            output.push(Depacketized::Loss);
        }
        if self.unit.data.is_empty() {
            self.unit.arrival = packet.arrival;
        }
        if let Err(cause) = self.take_payload(&packet.payload) {
            self.note_gap();
            self.unit.is_damaged = true;
            output.extend([Depacketized::Fault(cause), Depacketized::Loss]);
        }
        if self.has_slice && self.given_ticks == Some(packet.ticks) {
            self.trusts_marker = false;
        }
        self.had_marker = packet.has_marker && self.fragment_start.is_none();
        if self.had_marker && self.trusts_marker {
            self.give(output);
        }
    }

    /// Gives the picture that it holds, if that seems whole.
    pub(super) fn finish(&mut self, output: &mut Vec<Depacketized>) {
        if self.had_marker {
            self.give(output);
        }
    }

    /// A NAL unit that lacks a fragment is dropped (RFC 6184 5.8).
    fn note_gap(&mut self) {
        if let Some(start) = self.fragment_start.take() {
            self.unit.data.truncate(start);
        }
        self.follows_gap = true;
    }

    /// Without a slice there is no picture, and what is held goes with the next: some cameras give
    /// their parameter sets a marker or a timestamp of their own.
    fn give(&mut self, output: &mut Vec<Depacketized>) {
        if !self.has_slice {
            return;
        }
        let mut data = std::mem::take(&mut self.unit.data);
        if !self.has_sequence_set && !self.parameter_sets.is_empty() {
            data.splice(self.front..self.front, self.parameter_sets.iter().copied());
        }
        if !self.unit.is_damaged {
            self.parameter_sets.clear();
        }
        output.push(Depacketized::Picture(AccessUnit { data, ..self.unit }));
        self.given_ticks = Some(self.unit.ticks);
        self.forget_picture();
    }

    fn forget_picture(&mut self) {
        self.unit.data.clear();
        self.unit.is_damaged = false;
        self.has_slice = false;
        self.has_sequence_set = false;
        self.front = 0;
        self.fragment_start = None;
    }

    fn take_payload(&mut self, payload: &[u8]) -> Result<(), &'static str> {
        // Some senders keep a connection alive with packets that are all padding.
        if payload.is_empty() {
            return Ok(());
        }
        if self.unit.data.len() + payload.len() > LARGEST_PICTURE {
            self.forget_picture();
            return Err("a picture is larger than 32 MiB");
        }
        let (header, body) = payload
            .split_at_checked(self.codec.header_bytes())
            .ok_or("a NAL unit's header is cut short")?;
        match self.codec.kind(header[0]) {
            NalKind::Fragment => self.take_fragment(header, body),
            NalKind::Aggregate => self.take_aggregate(body),
            NalKind::Unsupported => Err("a packet is of a reserved or interleaved type"),
            _ => self.take_whole(payload),
        }
    }

    fn take_whole(&mut self, nal: &[u8]) -> Result<(), &'static str> {
        let start = self.start_nal()?;
        self.unit.data.extend_from_slice(nal);
        self.end_nal(start);
        Ok(())
    }

    fn take_aggregate(&mut self, mut body: &[u8]) -> Result<(), &'static str> {
        while let Some((length, rest)) = body.split_first_chunk() {
            let (nal, rest) = rest
                .split_at_checked(u16::from_be_bytes(*length).into())
                .ok_or("a NAL unit runs past the end of its packet")?;
            if !nal.is_empty() {
                self.take_whole(nal)?;
            }
            body = rest;
        }
        Ok(())
    }

    fn take_fragment(&mut self, header: &[u8], body: &[u8]) -> Result<(), &'static str> {
        let (&flags, piece) = body.split_first().ok_or("a fragment has no header")?;
        if flags & FIRST_FRAGMENT != 0 {
            self.fragment_start = Some(self.start_nal()?);
            self.unit.data.push(match self.codec {
                Codec::H264 => (header[0] & 0xe0) | (flags & 0x1f),
                Codec::Hevc => (header[0] & 0x81) | ((flags & 0x3f) << 1),
            });
            self.unit.data.extend_from_slice(&header[1..]);
        }
        let Some(start) = self.fragment_start else {
            if !self.follows_gap {
                return Err("a fragmented NAL unit has no start");
            }
            self.unit.is_damaged = true;
            return Ok(());
        };
        self.unit.data.extend_from_slice(piece);
        if flags & LAST_FRAGMENT != 0 {
            self.fragment_start = None;
            self.end_nal(start);
        }
        Ok(())
    }

    fn start_nal(&mut self) -> Result<usize, &'static str> {
        if self.fragment_start.is_some() {
            return Err("a fragmented NAL unit has no end");
        }
        let start = self.unit.data.len();
        self.unit.data.extend(START_CODE);
        Ok(start)
    }

    /// Some cameras send parameter sets and a slice as one NAL unit, with start codes between, so
    /// this reads on until it finds a slice.
    fn end_nal(&mut self, start: usize) {
        let data = &self.unit.data;
        let mut position = start + START_CODE.len();
        while let Some(&first_byte) = data.get(position) {
            let kind = self.codec.kind(first_byte);
            if kind == NalKind::Slice {
                // In both codecs, a picture's first slice starts with a 1 bit.
                let slice_header = data.get(position + self.codec.header_bytes());
                let is_first = slice_header.is_some_and(|byte| byte & 0x80 != 0);
                self.unit.is_damaged |= self.follows_gap && !is_first;
                self.follows_gap = false;
                self.has_slice = true;
                return;
            }
            self.has_sequence_set |= kind == NalKind::SequenceSet;
            let next = data[position..].windows(3).position(|w| w == [0, 0, 1]);
            let Some(distance) = next else {
                if kind == NalKind::Delimiter && start == 0 {
                    self.front = data.len();
                }
                return;
            };
            position += distance + 3;
        }
    }
}
