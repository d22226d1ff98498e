//! Finds where pictures begin and end in packets that are cut anywhere.

use std::collections::VecDeque;
use std::time::SystemTime;

use bytes::{Buf, Bytes, BytesMut};

use super::frame::Fault;
use super::syntax::{AccessUnit, Role, START_CODE, Syntax, Unit, find_start_code};
use crate::packet::{Packet, Time};

/// Three times an intra frame of 4K at 4 Gbit/s.
pub(super) const MAX_PICTURE_BYTES: usize = 64 << 20;
/// Of start codes in a picture, and of packets.
const MAX_PIECES: usize = 1 << 16;
/// With this much dropped in search of a picture, the track is not what it was said to be.
const MAX_SKIPPED_BYTES: usize = 8 << 20;

const TOO_LARGE: Fault = "has a picture of more than 64 MiB or 65,536 pieces, which is left out";
const NO_START_CODE: Fault = "has bytes that belong to no picture, which are left out";

/// A picture, or the units without slices that a packet ended with.
pub(super) struct Cut {
    pub content: AccessUnit,
    pub time: Option<Time>,
    pub arrival: SystemTime,
    /// Whether some of it came in a damaged packet.
    pub is_damaged: bool,
    /// Whether a loss may have taken its end.
    pub is_cut_short: bool,
    pub follows_loss: bool,
}

/// A packet that has bytes in the buffer.
struct PacketSpan {
    /// Where it ends there.
    end: usize,
    /// Until a picture takes it.
    time: Option<Time>,
    arrival: SystemTime,
    is_damaged: bool,
}

pub(super) struct Cutter {
    syntax: Syntax,
    /// From the start of the open picture.
    buffer: Bytes,
    spans: VecDeque<PacketSpan>,
    units: Vec<Unit>,
    /// No start code before here is still to be found.
    scanned: usize,
    has_slices: bool,
    has_first_slice: bool,
    /// The first prefix since the last slice: the next picture starts there, unless a slice follows.
    boundary: Option<usize>,
    /// Whether bytes are dropped until a picture starts, as after a join or a loss.
    is_seeking: bool,
    skipped: usize,
    follows_loss: bool,
    ready: VecDeque<Result<Cut, Fault>>,
}

impl Cutter {
    pub(super) fn new(syntax: Syntax) -> Cutter {
        Cutter {
            syntax,
            buffer: Bytes::new(),
            spans: VecDeque::new(),
            units: Vec::new(),
            scanned: 0,
            has_slices: false,
            has_first_slice: false,
            boundary: None,
            is_seeking: true,
            skipped: 0,
            follows_loss: false,
            ready: VecDeque::new(),
        }
    }

    pub(super) fn push(&mut self, packet: Packet) {
        if self.is_followed_by(&packet.data) {
            self.cut_all(false);
        }
        if self.buffer.len() > MAX_PICTURE_BYTES || self.spans.len() >= MAX_PIECES {
            self.drop_oversized();
        }
        let may_continue = packet.may_continue;
        let is_whole = !may_continue && !packet.is_damaged && self.buffer.is_empty();
        let has_content = packet.data.iter().any(|&byte| byte != 0);
        self.append(packet);
        let has_start_code = self.scan();
        if is_whole && has_content && !has_start_code {
            self.ready.push_back(Err(NO_START_CODE));
            self.follows_loss = true;
        }
        if !may_continue {
            self.cut_all(false);
        } else if self.units.is_empty() {
            // The last zero may yet prove to be that of a start code.
            self.skip(self.scanned.saturating_sub(1));
        }
    }

    /// Ends the open picture, and drops what follows until another starts.
    pub(super) fn end(&mut self, is_loss: bool) {
        self.cut_all(is_loss);
        self.is_seeking = true;
        self.follows_loss |= is_loss;
    }

    pub(super) fn pop(&mut self) -> Option<Result<Cut, Fault>> {
        self.ready.pop_front()
    }

    /// Whether `data` starts with the picture after the open one, which then needs no copy.
    fn is_followed_by(&self, data: &[u8]) -> bool {
        if !self.has_slices || self.boundary.is_some() {
            return false;
        }
        let head = match data {
            [0, 0, 0, 1, head @ ..] => head,
            [0, 0, 1, head @ ..] if self.syntax == Syntax::Mpeg2 => head,
            _ => return false,
        };
        let role = self.syntax.role(head);
        role.is_some_and(|role| self.is_ended_by(role))
    }

    fn is_ended_by(&self, role: Role) -> bool {
        match role {
            Role::Delimiter | Role::Header => self.has_slices,
            Role::FirstSlice => self.has_first_slice,
            _ => false,
        }
    }

    fn append(&mut self, packet: Packet) {
        if self.buffer.is_empty() {
            self.buffer = packet.data;
        } else {
            // This copies the buffer only if it is shared, so a picture in many packets grows in place.
            let mut joined = BytesMut::from(std::mem::take(&mut self.buffer));
            joined.extend_from_slice(&packet.data);
            self.buffer = joined.freeze();
        }
        self.spans.push_back(PacketSpan {
            end: self.buffer.len(),
            time: packet.time,
            arrival: packet.arrival,
            is_damaged: packet.is_damaged,
        });
    }

    /// Takes the units that are new in the buffer, and says whether there were any.
    fn scan(&mut self) -> bool {
        let mut has_found = false;
        while let Some(distance) = find_start_code(&self.buffer[self.scanned..]) {
            has_found = true;
            let position = self.scanned + distance;
            let head = position + START_CODE.len();
            let Some(role) = self.syntax.role(&self.buffer[head..]) else {
                self.scanned = position;
                return true;
            };
            self.scanned = head;
            self.add(Unit { position, role });
        }
        let unfinished_code = self.buffer.len().saturating_sub(START_CODE.len() - 1);
        self.scanned = self.scanned.max(unfinished_code);
        has_found
    }

    fn add(&mut self, mut unit: Unit) {
        if self.units.len() >= MAX_PIECES {
            self.ready.push_back(Err(TOO_LARGE));
            self.forget_picture();
        }
        if self.units.is_empty() {
            if self.is_seeking && matches!(unit.role, Role::Slice | Role::Suffix) {
                return;
            }
            unit.position -= self.skip_to(unit.position);
            self.is_seeking = false;
            self.skipped = 0;
        }
        let ends_picture = self.is_ended_by(unit.role);
        self.units.push(unit);
        let index = self.units.len() - 1;
        if ends_picture {
            self.cut_before(self.boundary.unwrap_or(index));
        }
        if unit.role.is_slice() {
            self.has_slices = true;
            self.has_first_slice |= unit.role == Role::FirstSlice;
            self.boundary = None;
        } else if unit.role == Role::Prefix && self.has_slices {
            self.boundary.get_or_insert(index);
        }
    }

    /// Drops what comes before a picture's first start code, unless that is all zeros. Gives the
    /// count of bytes dropped.
    fn skip_to(&mut self, position: usize) -> usize {
        let is_padding = self.buffer[..position].iter().all(|&byte| byte == 0);
        let is_in_first_packet = self.spans.front().is_some_and(|span| position < span.end);
        if is_padding && is_in_first_packet {
            return 0;
        }
        let start = self.syntax.picture_start(&self.buffer, position);
        self.skip(start);
        start
    }

    fn skip(&mut self, count: usize) {
        let has_content = self.buffer[..count].iter().any(|&byte| byte != 0);
        self.buffer.advance(count);
        self.move_origin(count);
        if !has_content {
            return;
        }
        self.skipped += count;
        if !self.is_seeking || self.skipped > MAX_SKIPPED_BYTES {
            self.ready.push_back(Err(NO_START_CODE));
            self.skipped = 0;
            self.is_seeking = true;
            self.follows_loss = true;
        }
    }

    /// Follows the buffer, whose first `count` bytes have gone.
    fn move_origin(&mut self, count: usize) {
        self.scanned = self.scanned.saturating_sub(count);
        for unit in &mut self.units {
            unit.position -= count;
        }
        self.spans.retain_mut(|span| {
            span.end = span.end.saturating_sub(count);
            span.end > 0
        });
    }

    fn forget_picture(&mut self) {
        self.units.clear();
        self.has_slices = false;
        self.has_first_slice = false;
        self.boundary = None;
        self.is_seeking = true;
        self.follows_loss = true;
    }

    fn drop_oversized(&mut self) {
        self.ready.push_back(Err(TOO_LARGE));
        self.forget_picture();
        self.move_origin(self.buffer.len());
        self.buffer = Bytes::new();
    }

    fn cut_all(&mut self, is_cut_short: bool) {
        if let Some(boundary) = self.boundary {
            self.cut_before(boundary);
        }
        if self.units.is_empty() {
            self.skip(self.buffer.len());
        } else {
            self.cut(self.units.len(), self.buffer.len(), is_cut_short);
        }
    }

    fn cut_before(&mut self, index: usize) {
        let position = self.units[index].position;
        let end = self.syntax.picture_start(&self.buffer, position);
        self.cut(index, end, false);
    }

    /// Gives out the first `count` units, which take the buffer up to `end`.
    fn cut(&mut self, count: usize, end: usize, is_cut_short: bool) {
        let units: Vec<Unit> = self.units.drain(..count).collect();
        let first_slice = units.iter().find(|unit| unit.role.is_slice());
        let time = self.take_time(first_slice.map_or(0, |unit| unit.position), end);
        let last_span = self.span_at(end.saturating_sub(1));
        let mut spans = self.spans.iter().take(last_span + 1);
        let is_damaged = spans.any(|span| span.is_damaged);
        let arrival = self.spans.front().map(|span| span.arrival);
        let data = self.buffer.split_to(end);
        self.move_origin(end);
        self.has_slices = false;
        self.has_first_slice = false;
        self.boundary = None;
        if data.len() > MAX_PICTURE_BYTES {
            self.ready.push_back(Err(TOO_LARGE));
            self.follows_loss = true;
            return;
        }
        self.ready.push_back(Ok(Cut {
            content: AccessUnit { data, units },
            time,
            arrival: arrival.unwrap_or(SystemTime::UNIX_EPOCH),
            is_damaged,
            is_cut_short,
            follows_loss: std::mem::take(&mut self.follows_loss),
        }));
    }

    fn span_at(&self, position: usize) -> usize {
        self.spans.partition_point(|span| span.end <= position)
    }

    /// The time of the picture that ends at `end`. It starts at its first byte, but in MPEG-2 at
    /// its picture header (ISO/IEC 13818-1, 2.4.3.7). Failing that, it takes the time of a packet
    /// in which no other picture starts.
    fn take_time(&mut self, first_slice: usize, end: usize) -> Option<Time> {
        let slice_span = self.span_at(first_slice);
        let (own, other) = if self.syntax == Syntax::Mpeg2 {
            (slice_span, 0)
        } else {
            (0, slice_span)
        };
        if let Some(time) = self.spans.get_mut(own)?.time.take() {
            return Some(time);
        }
        let other = self.spans.get_mut(other)?;
        if other.end <= end {
            other.time.take()
        } else {
            None
        }
    }
}
