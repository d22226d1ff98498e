//! Cuts bytes into KLVs, wherever the stream was joined and however it was divided on the way.

use std::time::SystemTime;

use bytes::{Buf, BytesMut};
use memchr::memmem;

use super::join::{Probe, Verdict};
use super::lookback::Lookback;
use super::unpatched::measure;
use crate::fault::{Cause, Fault, cap};
use crate::label::{self, Ul};
use crate::limits;
use crate::triplet::{Head, Klv, NoHead};

/// The most room taken on the word of a length field; beyond it the buffer grows as bytes come.
const RESERVE_BYTES: usize = 8 << 20;
/// Room for what follows a large value in the same datagram, so that the value need not move.
const SLACK_BYTES: usize = 1 << 16;
/// The part of a partition's key that precedes the version byte.
const PARTITION_PREFIX: usize = 7;

/// A KLV that is known to be whole.
pub(super) struct Framed {
    pub klv: Klv,
    pub offset: u64,
    /// Bytes that it took in the stream.
    pub size: u64,
    pub arrival: SystemTime,
    /// The key that follows, unless the stream rests here.
    pub next: Option<Ul>,
}

/// Whether more bytes are expected.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Flow {
    Running,
    /// None for now.
    Resting,
    /// None that follow on from these.
    Ended,
}

pub(super) struct Framer {
    buffer: BytesMut,
    /// Where the buffer starts in the stream.
    offset: u64,
    /// Nothing can be decided until the buffer is this long.
    wanted: usize,
    /// `Some` while looking for a place to join.
    search: Option<Probe>,
    pub lookback: Lookback,
    now: SystemTime,
    front_arrival: SystemTime,
}

impl Default for Framer {
    fn default() -> Framer {
        let never = SystemTime::UNIX_EPOCH;
        Framer {
            buffer: BytesMut::new(),
            offset: 0,
            wanted: 0,
            search: Some(Probe::default()),
            lookback: Lookback::default(),
            now: never,
            front_arrival: never,
        }
    }
}

impl Framer {
    /// Takes more bytes, and says whether [`Framer::next`] may have something.
    pub(super) fn extend(&mut self, bytes: &[u8], now: SystemTime) -> bool {
        if self.buffer.is_empty() {
            self.front_arrival = now;
        }
        self.now = now;
        self.buffer.extend_from_slice(bytes);
        self.buffer.len() >= self.wanted
    }

    pub(super) fn offset(&self) -> u64 {
        self.offset
    }

    /// Passes over everything up to the next partition that carries header metadata.
    pub(super) fn rejoin(&mut self) {
        self.search = Some(Probe::default());
        self.wanted = 0;
    }

    /// Drops what is buffered, and says whether that was part of a KLV.
    pub(super) fn discard(&mut self) -> bool {
        let was_inside = self.search.is_none() && !self.buffer.is_empty();
        self.skip(self.buffer.len());
        self.rejoin();
        self.lookback.clear();
        was_inside
    }

    /// The next KLV. After an error the framer has lost its place, and looks for a header.
    pub(super) fn next(&mut self, flow: Flow) -> Result<Option<Framed>, Fault> {
        let joined = self.join(flow);
        let framed = joined.and_then(|joined| if joined { self.cut(flow) } else { Ok(None) });
        framed.map_err(|cause| {
            let fault = Fault { offset: self.offset, cause };
            self.skip(1);
            self.rejoin();
            fault
        })
    }

    fn join(&mut self, flow: Flow) -> Result<bool, Cause> {
        while let Some(probe) = &mut self.search {
            match probe.advance(&self.buffer, flow == Flow::Ended) {
                Verdict::Join => self.search = None,
                Verdict::Wait => return Ok(false),
                Verdict::Reject(Some(cause)) => return Err(cause),
                Verdict::Reject(None) if self.buffer.is_empty() => return Ok(false),
                Verdict::Reject(None) => {
                    let candidate = memmem::find(&self.buffer[1..], &label::PARTITION.0[..PARTITION_PREFIX]);
                    let passed = 1 + candidate.unwrap_or(self.buffer.len().saturating_sub(PARTITION_PREFIX));
                    self.lookback.keep(&self.buffer[..passed], self.now);
                    self.skip(passed);
                    self.rejoin();
                }
            }
        }
        Ok(true)
    }

    fn cut(&mut self, flow: Flow) -> Result<Option<Framed>, Cause> {
        let (head, stray) = match measure(&self.buffer) {
            Ok(measured) => measured,
            Err(NoHead::Short) => return Ok(None),
            Err(NoHead::Invalid) => return Err(Cause::NoKey),
        };
        cap("the length of a KLV", head.value_size, limits::KLV_BYTES)?;
        let size = head.size() as usize + stray;
        // Nothing numbers plain datagrams, and a lost one makes a KLV swallow the start of the next.
        // So a KLV counts as whole only once a key follows it, or nothing at all does.
        let next = match self.buffer.get(size..).map(Head::parse) {
            Some(Ok(next)) => Some(next.key),
            Some(_) if head.key.is(&label::RANDOM_INDEX) => None,
            Some(Err(NoHead::Invalid)) => return Err(Cause::NoKey),
            Some(Err(NoHead::Short)) if flow == Flow::Ended || (flow == Flow::Resting && self.buffer.len() == size) => {
                None
            }
            Some(Err(NoHead::Short)) | None => {
                self.wanted = size;
                let missing = size.saturating_sub(self.buffer.len()).min(RESERVE_BYTES);
                if self.buffer.capacity() - self.buffer.len() < missing {
                    self.buffer.reserve(missing + missing.min(SLACK_BYTES));
                }
                return Ok(None);
            }
        };
        let (offset, arrival) = (self.offset, self.front_arrival);
        self.skip(head.head_size);
        let value = self.buffer.split_to(head.value_size as usize).freeze();
        self.offset += head.value_size;
        self.skip(stray);
        Ok(Some(Framed { klv: Klv { key: head.key, value }, offset, size: size as u64, arrival, next }))
    }

    fn skip(&mut self, count: usize) {
        let count = count.min(self.buffer.len());
        self.buffer.advance(count);
        self.offset += count as u64;
        self.front_arrival = self.now;
        self.wanted = 0;
    }
}
