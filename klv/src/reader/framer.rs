//! Cuts bytes into KLVs, wherever the stream was joined, however it was divided, and whatever was
//! lost on the way.

use std::time::{Duration, SystemTime};

use bytes::{Buf, BytesMut};
use memchr::memmem;

use super::join::{HeaderProbe, ProbeResult};
use super::lookback::Lookback;
use super::unpatched::measure;
use crate::fault::{Cause, Fault, check_limit};
use crate::label::{self, Ul};
use crate::limits;
use crate::triplet::{HeadError, Klv, KlvHead};

/// The most room taken on the word of a length field; beyond it the buffer grows as bytes come.
const RESERVE_BYTES: usize = 8 << 20;
/// Room for what follows a large value in the same push, so that the value need not move.
const SLACK_BYTES: usize = 256 << 10;
/// The part of a partition's key that precedes the version byte.
const PARTITION_PREFIX: usize = 7;

/// No sender takes this long over one KLV.
const OVERDUE: Duration = Duration::from_secs(1);

/// When bytes came.
#[derive(Clone, Copy)]
pub(super) struct ReceiveTime {
    pub arrival: SystemTime,
    /// By the transport's own clock, if it has one.
    pub media_time: Option<Duration>,
}

impl Default for ReceiveTime {
    fn default() -> ReceiveTime {
        ReceiveTime {
            arrival: SystemTime::UNIX_EPOCH,
            media_time: None,
        }
    }
}

/// A KLV that is known to be whole.
pub(super) struct FramedKlv {
    pub klv: Klv,
    pub offset: u64,
    /// Bytes that it took in the stream.
    pub size: u64,
    pub received: ReceiveTime,
    /// The key that follows, unless the stream rests here.
    pub next: Option<Ul>,
}

/// The KLV in which the framer lost its place.
pub(super) struct TornKlv {
    pub key: Ul,
    /// The bytes that came, padded to its length; `None` if that was not asked for.
    pub value: Option<Vec<u8>>,
    /// Whether it may be whole after all, and only what followed it lost.
    pub may_be_whole: bool,
    pub received: ReceiveTime,
}

/// A KLV that has all its bytes, and waits only for the key that is to follow it.
#[derive(Clone, Copy)]
pub(super) struct UnconfirmedKlv<'a> {
    pub key: Ul,
    pub value: &'a [u8],
    pub received: ReceiveTime,
}

/// What was in the buffer when it was dropped.
pub(super) struct Discarded {
    pub was_inside_klv: bool,
    pub torn: Option<TornKlv>,
}

pub(super) enum FramerOutput {
    Whole(FramedKlv),
    Break(Fault, Option<TornKlv>),
}

/// Whether more bytes are expected.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum InputState {
    Running,
    /// None for now.
    Resting,
    /// None that follow on from these.
    Ended,
}

/// What the framer needs to know of the stream to find its place again.
pub(super) trait ResyncContext {
    /// Whether `key` is one to go on from.
    fn knows(&self, key: &Ul) -> bool;
    /// Whether a torn element would be better than none, as a model for stand-ins.
    fn wants_torn(&self) -> bool;
    /// Whether bytes can go missing unannounced, those of a length among them.
    fn is_unnumbered(&self) -> bool;
}

enum SyncState {
    /// Looking for a partition with header metadata.
    Joining(HeaderProbe),
    /// Looking for a key that the context knows.
    Seeking,
    Locked,
}

pub(super) struct Framer {
    buffer: BytesMut,
    /// Where the buffer starts in the stream.
    offset: u64,
    /// Nothing can be decided until the buffer is this long.
    wanted_bytes: usize,
    /// Whether some push ended exactly where the KLV at the front does.
    ends_with_push: bool,
    sync: SyncState,
    pub lookback: Lookback,
    pub now: ReceiveTime,
    front_received: ReceiveTime,
    /// When the KLV at the front began, or was last looked into.
    waited_since: SystemTime,
}

impl Default for Framer {
    fn default() -> Framer {
        Framer {
            buffer: BytesMut::new(),
            offset: 0,
            wanted_bytes: 0,
            ends_with_push: false,
            sync: SyncState::Joining(HeaderProbe::default()),
            lookback: Lookback::default(),
            now: ReceiveTime::default(),
            front_received: ReceiveTime::default(),
            waited_since: SystemTime::UNIX_EPOCH,
        }
    }
}

/// Where the first key that `context` knows starts in `bytes`, or one that is cut short by their
/// end might.
pub(super) fn find_known(bytes: &[u8], context: &impl ResyncContext) -> Option<usize> {
    memmem::find_iter(bytes, &label::PREFIX).find(|&start| {
        let key = bytes[start..].first_chunk();
        key.is_none_or(|&key| context.knows(&Ul(key)))
    })
}

impl Framer {
    /// Takes more bytes, and says whether [`Framer::next`] may have something.
    pub(super) fn extend(&mut self, bytes: &[u8]) -> bool {
        if self.buffer.is_empty() {
            self.front_received = self.now;
            self.waited_since = self.now.arrival;
        }
        self.buffer.extend_from_slice(bytes);
        self.buffer.len() >= self.wanted_bytes || self.is_overdue()
    }

    fn is_overdue(&self) -> bool {
        self.waited_since + OVERDUE < self.now.arrival
    }

    pub(super) fn offset(&self) -> u64 {
        self.offset
    }

    /// The KLV at the front, if all its bytes are here.
    pub(super) fn unconfirmed(&self) -> Option<UnconfirmedKlv<'_>> {
        if !self.is_locked() {
            return None;
        }
        let head = KlvHead::parse(&self.buffer).ok()?;
        let end = usize::try_from(head.size()).ok()?;
        Some(UnconfirmedKlv {
            key: head.key,
            value: self.buffer.get(head.head_size..end)?,
            received: self.front_received,
        })
    }

    fn is_locked(&self) -> bool {
        matches!(self.sync, SyncState::Locked)
    }

    /// The fewest bytes that could complete the KLV that the buffer ends in.
    pub(super) fn missing(&self) -> usize {
        let Ok(head) = KlvHead::parse(&self.buffer) else {
            return usize::from(!self.buffer.is_empty());
        };
        let next_key_end = head.size().saturating_add(size_of::<Ul>() as u64);
        if self.buffer.len() as u64 > next_key_end {
            // It is whole, and waits for the next one's length.
            return 1;
        }
        let size = usize::try_from(head.size()).unwrap_or(usize::MAX);
        size.saturating_sub(self.buffer.len())
    }

    /// Passes over everything up to a key that the context knows, or without one, up to a header.
    pub(super) fn search(&mut self, has_context: bool) {
        self.sync = if has_context {
            SyncState::Seeking
        } else {
            SyncState::Joining(HeaderProbe::default())
        };
        self.wanted_bytes = 0;
    }

    /// Drops what is buffered, since nothing will follow on from it.
    pub(super) fn discard(&mut self, context: Option<&impl ResyncContext>) -> Discarded {
        let was_inside_klv = self.is_locked() && !self.buffer.is_empty();
        let torn = match context {
            Some(context) if was_inside_klv => self.torn(context),
            _ => None,
        };
        self.skip(self.buffer.len());
        self.search(context.is_some());
        self.lookback.clear();
        Discarded {
            was_inside_klv,
            torn,
        }
    }

    pub(super) fn next(
        &mut self,
        input: InputState,
        context: Option<&impl ResyncContext>,
    ) -> Option<FramerOutput> {
        let mut framed = match self.resync(input, context) {
            Ok(true) => self.cut(input),
            Ok(false) => Ok(None),
            Err(cause) => Err(cause),
        };
        if let Ok(None) = framed
            && let Some(context) = context
            && self.has_runaway_length(input, context)
        {
            framed = Err(Cause::NoKey);
        }
        if self.is_overdue() {
            self.waited_since = self.now.arrival;
        }
        match framed {
            Ok(framed) => framed.map(FramerOutput::Whole),
            Err(cause) => {
                let fault = Fault {
                    offset: self.offset,
                    cause,
                };
                let torn = context.and_then(|context| self.torn(context));
                self.skip(1);
                self.search(context.is_some());
                Some(FramerOutput::Break(fault, torn))
            }
        }
    }

    /// A length that is itself damaged could swallow the stream without end. That shows as a known
    /// key inside a KLV that is overdue.
    fn has_runaway_length(&self, input: InputState, context: &impl ResyncContext) -> bool {
        let is_stalled = self.is_locked() && (input == InputState::Ended || self.is_overdue());
        if !is_stalled || !context.is_unnumbered() {
            return false;
        }
        let after_first_byte = self.buffer.get(1..).unwrap_or_default();
        find_known(after_first_byte, context)
            .is_some_and(|start| start + size_of::<Ul>() < self.buffer.len())
    }

    fn torn(&self, context: &impl ResyncContext) -> Option<TornKlv> {
        let head = KlvHead::parse(&self.buffer).ok()?;
        if head.value_size > limits::KLV_BYTES {
            return None;
        }
        let present = &self.buffer[head.head_size..self.buffer.len().min(head.size() as usize)];
        // Had it lost bytes, it would hold the key that was to follow it, and would hardly end with
        // a datagram.
        let may_be_whole = self.ends_with_push && find_known(present, context).is_none();
        let is_wanted_as_model = context.wants_torn() && head.value_size <= RESERVE_BYTES as u64;
        let value = if may_be_whole || is_wanted_as_model {
            let mut padded = present.to_vec();
            padded.resize(head.value_size as usize, 0);
            Some(padded)
        } else {
            None
        };
        Some(TornKlv {
            key: head.key,
            value,
            may_be_whole,
            received: self.front_received,
        })
    }

    /// Passes over bytes until a KLV starts at the front. Says whether one does.
    fn resync(
        &mut self,
        input: InputState,
        context: Option<&impl ResyncContext>,
    ) -> Result<bool, Cause> {
        loop {
            match (&mut self.sync, context) {
                (SyncState::Locked, _) => return Ok(true),
                (SyncState::Seeking, None) => self.search(false),
                (SyncState::Seeking, Some(context)) => {
                    let found = find_known(&self.buffer, context);
                    // The last bytes may be the start of a key.
                    let searched = self.buffer.len().saturating_sub(label::PREFIX.len() - 1);
                    self.skip(found.unwrap_or(searched));
                    if self.buffer.len() < size_of::<Ul>() {
                        return Ok(false);
                    }
                    self.sync = SyncState::Locked;
                }
                (SyncState::Joining(probe), _) => {
                    match probe.advance(&self.buffer, input == InputState::Ended) {
                        ProbeResult::Join => self.sync = SyncState::Locked,
                        ProbeResult::Wait => return Ok(false),
                        ProbeResult::Reject(Some(cause)) => return Err(cause),
                        ProbeResult::Reject(None) if self.buffer.is_empty() => return Ok(false),
                        ProbeResult::Reject(None) => self.skip_to_next_partition(),
                    }
                }
            }
        }
    }

    /// Moves on to the next bytes that look like a partition pack. The buffer must not be empty.
    fn skip_to_next_partition(&mut self) {
        let candidate = memmem::find(&self.buffer[1..], &label::PARTITION.0[..PARTITION_PREFIX]);
        let searched = self.buffer.len().saturating_sub(PARTITION_PREFIX);
        let passed = 1 + candidate.unwrap_or(searched);
        self.lookback.keep(&self.buffer[..passed], self.now.arrival);
        self.skip(passed);
        self.search(false);
    }

    fn cut(&mut self, input: InputState) -> Result<Option<FramedKlv>, Cause> {
        let (head, stray_bytes) = match measure(&self.buffer) {
            Ok(measured) => measured,
            Err(HeadError::Short) => return Ok(None),
            Err(HeadError::Invalid) => return Err(Cause::NoKey),
        };
        check_limit("the length of a KLV", head.value_size, limits::KLV_BYTES)?;
        let size = head.size() as usize + stray_bytes;
        let nothing_follows = input == InputState::Ended
            || (input == InputState::Resting && self.buffer.len() == size);
        // Nothing numbers plain datagrams, and a lost one makes a KLV swallow the start of the
        // next. So a KLV counts as whole only once a key follows it, or nothing at all does.
        let next = match self.buffer.get(size..).map(KlvHead::parse) {
            Some(Ok(next)) => Some(next.key),
            Some(_) if head.key.is(&label::RANDOM_INDEX) => None,
            Some(Err(HeadError::Invalid)) => return Err(Cause::NoKey),
            Some(Err(HeadError::Short)) if nothing_follows => None,
            Some(Err(HeadError::Short)) | None => {
                self.wait_for(size);
                return Ok(None);
            }
        };
        let offset = self.offset;
        let received = self.front_received;
        self.skip(head.head_size);
        let value = self.buffer.split_to(head.value_size as usize).freeze();
        self.offset += head.value_size;
        self.skip(stray_bytes);
        Ok(Some(FramedKlv {
            klv: Klv {
                key: head.key,
                value,
            },
            offset,
            size: size as u64,
            received,
            next,
        }))
    }

    /// Makes room for the rest of the KLV at the front, which has `size` bytes in all.
    fn wait_for(&mut self, size: usize) {
        self.wanted_bytes = size;
        self.ends_with_push |= self.buffer.len() == size;
        let missing = size.saturating_sub(self.buffer.len()).min(RESERVE_BYTES);
        if self.buffer.capacity() - self.buffer.len() < missing {
            self.buffer.reserve(missing + missing.min(SLACK_BYTES));
        }
    }

    fn skip(&mut self, count: usize) {
        let count = count.min(self.buffer.len());
        self.buffer.advance(count);
        self.offset += count as u64;
        self.waited_since = self.now.arrival;
        self.front_received = self.now;
        self.wanted_bytes = 0;
        self.ends_with_push = false;
    }
}
