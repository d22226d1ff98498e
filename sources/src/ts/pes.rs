//! Gathers one elementary stream's PES packets (2.4.3.6).

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use bytes::Bytes;

use super::packet::TsPacket;
use crate::packet::{Item, Packet, Time};

const START_CODE: [u8; 3] = [0, 0, 1];
const PRIVATE_START: [u8; 4] = [0, 0, 1, 0xbd];
/// Up to the end of the length field.
const PREFIX_BYTES: usize = 6;
const MAX_PES_BYTES: usize = 64 << 20;
const CELL_HEADER_BYTES: usize = 5;
const PTS_WRAP: i64 = 1 << 33;
/// Some 100 years, so that no stream can make a time overflow.
const MAX_TICKS: i64 = 1 << 48;
/// A picture that looks whole is not kept waiting for the next for longer than this.
const LONGEST_WAIT: Duration = Duration::from_millis(200);

/// Takes the wraps out of a program's 33-bit time stamps.
#[derive(Default)]
pub(super) struct PtsClock {
    ticks: Option<i64>,
}

impl PtsClock {
    fn time_of(&mut self, pts: i64) -> Time {
        let last = self.ticks.unwrap_or(pts);
        let step = (pts - last + PTS_WRAP / 2).rem_euclid(PTS_WRAP) - PTS_WRAP / 2;
        let ticks = (last + step).clamp(-MAX_TICKS, MAX_TICKS);
        self.ticks = Some(ticks);
        // A tick is 100,000 / 9 nanoseconds.
        ticks * 11_111 + ticks / 9
    }
}

/// Where a stream puts what it finds.
pub(super) struct PesOutput<'a> {
    pub clock: &'a mut PtsClock,
    pub items: &'a mut VecDeque<Item>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum PesKind {
    /// It ends where the next starts, since a picture's stated length is often zero.
    Picture,
    /// It ends at its stated length. ST 2038 senders start the next straight after.
    Measured,
    /// Measured, and made of metadata cells.
    Cells,
}

struct PesHeader {
    pts: Option<i64>,
    payload_start: usize,
}

impl PesHeader {
    fn parse(bytes: &[u8]) -> Option<PesHeader> {
        let &[0, 0, 1, _, _, _, marker, flags, length] = bytes.first_chunk()? else {
            return None;
        };
        let payload_start = 9 + usize::from(length);
        let fields = bytes.get(9..payload_start)?;
        let pts = match fields.first_chunk::<5>() {
            Some(stamp) if flags & 0x80 != 0 => {
                let [a, b, c, d, e] = stamp.map(i64::from);
                Some((a >> 1 & 7) << 30 | b << 22 | (c >> 1) << 15 | d << 7 | e >> 1)
            }
            _ => None,
        };
        (marker >> 6 == 2).then_some(PesHeader { pts, payload_start })
    }
}

/// Enough of a transport packet to tell a repeat of it from the one sixteen later.
#[derive(Clone, Copy, PartialEq, Eq)]
struct LastPacket {
    continuity: u8,
    ending: Option<[u8; 16]>,
}

pub(super) struct PesStream {
    pub pid: u16,
    pub track: usize,
    pub kind: PesKind,
    /// The open PES packet; empty if none is.
    open: Vec<u8>,
    began: SystemTime,
    last_heard: SystemTime,
    last_packet: Option<LastPacket>,
    ends_stuffed: bool,
    /// Whether this sender pads packets other than a PES packet's last.
    stuffs_inside: bool,
    is_damaged: bool,
}

impl PesStream {
    pub(super) fn new(pid: u16, track: usize, kind: PesKind) -> PesStream {
        PesStream {
            pid,
            track,
            kind,
            open: Vec::new(),
            began: SystemTime::UNIX_EPOCH,
            last_heard: SystemTime::UNIX_EPOCH,
            last_packet: None,
            ends_stuffed: false,
            stuffs_inside: false,
            is_damaged: false,
        }
    }

    pub(super) fn push(&mut self, packet: &TsPacket<'_>, now: SystemTime, out: &mut PesOutput<'_>) {
        let this = LastPacket {
            continuity: packet.continuity,
            ending: packet.payload.last_chunk().copied(),
        };
        let last = self.last_packet.replace(this);
        let repeats = last == Some(this) && !packet.is_discontinuous;
        if repeats {
            return;
        }
        let skips = last.is_some_and(|last| (last.continuity + 1) & 0x0f != this.continuity);
        if (skips && !packet.is_discontinuous) || self.open.len() > MAX_PES_BYTES {
            self.is_damaged |= !self.looks_whole();
            self.close(false, out);
            out.items.push_back(Item::Loss(self.track));
        }
        self.last_heard = now;
        if self.kind == PesKind::Picture {
            self.push_picture(packet, out);
        } else {
            self.push_measured(packet, out);
        }
        self.ends_stuffed = packet.is_stuffed;
    }

    fn push_picture(&mut self, packet: &TsPacket<'_>, out: &mut PesOutput<'_>) {
        if packet.is_start {
            self.close(self.may_continue_in(packet.payload), out);
            self.began = self.last_heard;
        } else if self.open.is_empty() {
            return;
        } else {
            self.stuffs_inside |= self.ends_stuffed;
        }
        self.open.extend_from_slice(packet.payload);
    }

    /// Whether the PES packet that starts with `next` may have more of the open one's picture.
    fn may_continue_in(&self, next: &[u8]) -> bool {
        let Some(header) = PesHeader::parse(next) else {
            return true;
        };
        let open_pts = PesHeader::parse(&self.open).and_then(|open| open.pts);
        let starts_unit = matches!(
            next[header.payload_start..],
            [0, 0, 1, ..] | [0, 0, 0, 1, ..]
        );
        !starts_unit || header.pts.is_none() || header.pts == open_pts
    }

    fn push_measured(&mut self, packet: &TsPacket<'_>, out: &mut PesOutput<'_>) {
        if packet.is_start && packet.payload.starts_with(&START_CODE) {
            self.close(false, out);
        }
        if self.open.is_empty() {
            self.began = self.last_heard;
        }
        self.open.extend_from_slice(packet.payload);
        loop {
            if !self.open.starts_with(&START_CODE) {
                let start = memchr::memmem::find(&self.open, &PRIVATE_START);
                let partial_code = self.open.len().saturating_sub(START_CODE.len());
                self.open.drain(..start.unwrap_or(partial_code));
            }
            let Some(length) = self.stated_length().filter(|&end| end <= self.open.len()) else {
                return;
            };
            self.give(length, false, out);
            self.open.drain(..length);
            self.began = self.last_heard;
        }
    }

    fn stated_length(&self) -> Option<usize> {
        let &[0, 0, 1, _, high, low] = self.open.first_chunk()? else {
            return None;
        };
        let length = usize::from(u16::from_be_bytes([high, low]));
        (length > 0).then_some(PREFIX_BYTES + length)
    }

    fn looks_whole(&self) -> bool {
        match self.stated_length() {
            Some(length) => self.open.len() >= length,
            None => self.ends_stuffed && !self.stuffs_inside,
        }
    }

    /// The link has lost something, which the continuity count may not show.
    pub(super) fn note_gap(&mut self) {
        self.is_damaged |= !self.open.is_empty() && !self.looks_whole();
    }

    /// Gives a picture that looks whole, if nothing has come for a while or `now` is `None`.
    pub(super) fn release(&mut self, now: Option<SystemTime>, out: &mut PesOutput<'_>) {
        let has_waited = now.is_none_or(|now| now > self.last_heard + LONGEST_WAIT);
        if has_waited && self.kind == PesKind::Picture && self.looks_whole() {
            // A packet of the greatest length is usually a part of a larger picture.
            self.close(self.stated_length() > Some(65_000), out);
        }
    }

    /// No more follows on. If the stream `may_be_cut`, a picture that does not look whole is left
    /// out.
    pub(super) fn finish(&mut self, may_be_cut: bool, out: &mut PesOutput<'_>) {
        let is_cut = !self.looks_whole() && (may_be_cut || self.stated_length().is_some());
        if is_cut && self.kind == PesKind::Picture {
            self.open.clear();
        }
        self.close(false, out);
    }

    fn close(&mut self, may_continue: bool, out: &mut PesOutput<'_>) {
        self.give(self.open.len(), may_continue, out);
        self.open.clear();
    }

    /// Gives the first `length` bytes that are open, if they are a PES packet.
    fn give(&mut self, length: usize, may_continue: bool, out: &mut PesOutput<'_>) {
        let is_damaged = std::mem::take(&mut self.is_damaged);
        let bytes = &self.open[..length];
        let Some(header) = PesHeader::parse(bytes) else {
            return;
        };
        let payload = &bytes[header.payload_start..];
        let data = match self.kind {
            PesKind::Cells => cell_contents(payload),
            _ => Bytes::copy_from_slice(payload),
        };
        out.items.push_back(Item::Packet(Packet {
            track: self.track,
            time: header.pts.map(|pts| out.clock.time_of(pts)),
            data,
            arrival: self.began,
            may_continue,
            is_damaged,
        }));
    }
}

fn cell_contents(mut cells: &[u8]) -> Bytes {
    // FFmpeg leaves the cell's header out when it copies such a stream.
    if cells.starts_with(&[0x06, 0x0e, 0x2b, 0x34]) {
        return Bytes::copy_from_slice(cells);
    }
    let mut contents = Vec::new();
    while let Some((&[.., high, low], rest)) = cells.split_first_chunk::<CELL_HEADER_BYTES>() {
        let length = usize::from(u16::from_be_bytes([high, low])).min(rest.len());
        contents.extend_from_slice(&rest[..length]);
        cells = &rest[length..];
    }
    contents.into()
}
