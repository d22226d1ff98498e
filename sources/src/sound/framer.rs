//! Cuts a stream of packets into frames that start with a sync word, and finds them after damage.

use std::collections::VecDeque;

use bytes::{Buf, Bytes, BytesMut};

use crate::packet::{Packet, Time};

/// So much without a frame is not a late join, but some other coding.
const MAX_SEARCH_BYTES: usize = 32 << 10;

pub(super) struct Syntax {
    pub name: &'static str,
    pub header_bytes: usize,
    pub read_header: fn(&[u8]) -> Option<Header>,
}

#[derive(Clone, Copy)]
pub(super) struct Header {
    pub frame_bytes: usize,
    /// The fields that change only when the format does.
    pub signature: u16,
}

pub(super) struct FoundFrame {
    pub data: Bytes,
    pub time: Option<Time>,
    /// How many frames were passed over since `time`, or without one since the last frame.
    pub frames_skipped: u32,
    pub follows_loss: bool,
}

struct PacketStart {
    position: u64,
    time: Option<Time>,
}

enum Verdict {
    Frame(Header),
    NeedsMore,
    Skip(usize),
}

pub(super) struct Framer {
    syntax: &'static Syntax,
    buffer: BytesMut,
    /// Where in the stream the buffer starts.
    position: u64,
    starts: VecDeque<PacketStart>,
    /// The last frame's, unless there has been a loss since.
    last_header: Option<Header>,
    /// Since the last frame.
    skipped_bytes: usize,
    time: Option<Time>,
    /// Whether the frames that were skipped lie between `time`, or the last frame, and the next.
    counts_skipped: bool,
    follows_loss: bool,
    /// Whether the last packet has a hole, after which no frame's time is known.
    is_damaged: bool,
    is_ending: bool,
}

impl Framer {
    pub(super) fn new(syntax: &'static Syntax) -> Framer {
        Framer {
            syntax,
            buffer: BytesMut::new(),
            position: 0,
            starts: VecDeque::new(),
            last_header: None,
            skipped_bytes: 0,
            time: None,
            counts_skipped: false,
            follows_loss: false,
            is_damaged: false,
            is_ending: false,
        }
    }

    /// Take every frame before the next push: that is what bounds the buffer.
    pub(super) fn push(&mut self, packet: &Packet) {
        self.is_damaged = packet.is_damaged;
        self.is_ending = false;
        if packet.data.is_empty() {
            return;
        }
        self.starts.push_back(PacketStart {
            position: self.position + self.buffer.len() as u64,
            time: packet.time,
        });
        self.buffer.extend_from_slice(&packet.data);
    }

    /// What is held will not be continued. Take every frame, then call [`Framer::clear`].
    pub(super) fn end(&mut self) {
        self.is_ending = true;
    }

    pub(super) fn clear(&mut self) {
        self.buffer.clear();
        self.starts.clear();
        self.last_header = None;
        self.time = None;
        self.counts_skipped = false;
        self.follows_loss = true;
    }

    /// The name of the coding, if the search for a frame of it has gone on too long.
    pub(super) fn missing_coding(&self) -> Option<&'static str> {
        (self.skipped_bytes > MAX_SEARCH_BYTES).then_some(self.syntax.name)
    }

    pub(super) fn pop(&mut self) -> Option<FoundFrame> {
        loop {
            match self.judge() {
                Verdict::Frame(header) => return Some(self.take(header)),
                Verdict::Skip(bytes) if !(self.is_damaged && self.starts.is_empty()) => {
                    self.skip(bytes);
                }
                Verdict::NeedsMore if !self.is_damaged => return None,
                _ => {
                    self.clear();
                    return None;
                }
            }
        }
    }

    fn header_at(&self, offset: usize) -> Option<Header> {
        (self.syntax.read_header)(self.buffer.get(offset..)?)
    }

    /// Decides whether the buffer starts with a frame.
    fn judge(&self) -> Verdict {
        if self.buffer.len() < self.syntax.header_bytes {
            return Verdict::NeedsMore;
        }
        let Some(header) = self.header_at(0) else {
            return Verdict::Skip(1);
        };
        let undecided = if self.is_ending {
            Verdict::Skip(1)
        } else {
            Verdict::NeedsMore
        };
        let Some(bytes_after) = self.buffer.len().checked_sub(header.frame_bytes) else {
            return undecided;
        };
        let is_alike = |other: Header| other.signature == header.signature;
        if self.header_at(header.frame_bytes).is_some_and(is_alike) {
            return Verdict::Frame(header);
        }
        // A sender that restarts leaves a frame unfinished, and begins a packet with a new one.
        if let Some(offset) = self.restart_within(header.frame_bytes) {
            return Verdict::Skip(offset);
        }
        let is_next_unknown = bytes_after < self.syntax.header_bytes;
        let starts_packet = self.offsets_of_packets().any(|offset| offset == 0);
        let is_trusted = match self.last_header {
            _ if self.is_damaged => false,
            Some(last) => is_alike(last) && (self.skipped_bytes == 0 || bytes_after == 0),
            None => starts_packet && bytes_after == 0,
        };
        if is_trusted {
            Verdict::Frame(header)
        } else if is_next_unknown {
            undecided
        } else {
            Verdict::Skip(1)
        }
    }

    fn offsets_of_packets(&self) -> impl Iterator<Item = usize> {
        self.starts
            .iter()
            .filter_map(|start| start.position.checked_sub(self.position))
            .map(|offset| offset as usize)
    }

    /// Where a packet starts, inside the first `length` bytes, with a frame that is borne out.
    fn restart_within(&self, length: usize) -> Option<usize> {
        for offset in self.offsets_of_packets() {
            if offset >= length {
                break;
            }
            let Some(header) = self.header_at(offset).filter(|_| offset > 0) else {
                continue;
            };
            let end = offset + header.frame_bytes;
            if end == self.buffer.len() || self.header_at(end).is_some() {
                return Some(offset);
            }
        }
        None
    }

    /// Takes the time of the packet in which the buffer starts, unless a frame has had it.
    fn enter_packet(&mut self) {
        let position = self.position;
        while let Some(start) = self.starts.pop_front_if(|start| start.position <= position) {
            if self.skipped_bytes == 0 {
                self.time = start.time;
            } else if start.time.is_some() {
                self.time = start.time;
                self.counts_skipped = false;
            }
        }
    }

    fn skip(&mut self, bytes: usize) {
        self.enter_packet();
        self.buffer.advance(bytes);
        self.position += bytes as u64;
        self.skipped_bytes = self.skipped_bytes.saturating_add(bytes);
        self.follows_loss |= bytes > 1 || self.frames_in_skipped_bytes() > 0;
    }

    /// It is exact at a constant bit rate. A little padding rounds to none.
    fn frames_in_skipped_bytes(&self) -> u32 {
        let Some(last) = self.last_header else {
            return 0;
        };
        let frames = self.skipped_bytes.saturating_add(last.frame_bytes / 2) / last.frame_bytes;
        u32::try_from(frames).unwrap_or(u32::MAX)
    }

    fn take(&mut self, header: Header) -> FoundFrame {
        self.enter_packet();
        let frames_skipped = if self.counts_skipped {
            self.frames_in_skipped_bytes()
        } else {
            0
        };
        self.position += header.frame_bytes as u64;
        self.last_header = Some(header);
        self.skipped_bytes = 0;
        self.counts_skipped = true;
        FoundFrame {
            data: self.buffer.split_to(header.frame_bytes).freeze(),
            time: self.time.take(),
            frames_skipped,
            follows_loss: std::mem::take(&mut self.follows_loss),
        }
    }
}
