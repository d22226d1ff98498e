//! Cuts bytes into KLVs, wherever the stream was joined, however it was divided, and whatever was lost on the way.

use std::time::{Duration, SystemTime};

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
/// Room for what follows a large value in the same push, so that the value need not move.
const SLACK_BYTES: usize = 256 << 10;
/// The part of a partition's key that precedes the version byte.
const PARTITION_PREFIX: usize = 7;

/// No sender takes this long over one KLV.
const OVERDUE: Duration = Duration::from_secs(1);

/// When bytes came.
#[derive(Clone, Copy)]
pub(super) struct Moment {
    pub arrival: SystemTime,
    /// By the transport's own clock, if it has one.
    pub media_time: Option<Duration>,
}

impl Default for Moment {
    fn default() -> Moment {
        Moment {
            arrival: SystemTime::UNIX_EPOCH,
            media_time: None,
        }
    }
}

/// A KLV that is known to be whole.
pub(super) struct Framed {
    pub klv: Klv,
    pub offset: u64,
    /// Bytes that it took in the stream.
    pub size: u64,
    pub moment: Moment,
    /// The key that follows, unless the stream rests here.
    pub next: Option<Ul>,
}

/// The KLV in which the framer lost its place.
pub(super) struct Torn {
    pub key: Ul,
    /// Its start as it came, and then anything; `None` if that was not asked for.
    pub value: Option<Vec<u8>>,
    /// Whether it may be whole after all, and only what followed it lost.
    pub may_be_whole: bool,
    pub moment: Moment,
}

pub(super) enum Piece {
    Whole(Framed),
    Break(Fault, Option<Torn>),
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

/// What the framer needs to know of the stream to find its place again.
pub(super) trait Guide {
    /// Whether `key` is one to go on from.
    fn knows(&self, key: &Ul) -> bool;
    /// Whether a torn element would be better than none, as a model for stand-ins.
    fn wants_torn(&self) -> bool;
    /// Whether bytes can go missing unannounced, those of a length among them.
    fn is_unnumbered(&self) -> bool;
}

enum Mode {
    /// Looking for a partition with header metadata.
    Joining(Probe),
    /// Looking for a key that the guide knows.
    Seeking,
    Locked,
}

pub(super) struct Framer {
    buffer: BytesMut,
    /// Where the buffer starts in the stream.
    offset: u64,
    /// Nothing can be decided until the buffer is this long.
    wanted: usize,
    /// Whether some push ended exactly where the KLV at the front does.
    ends_with_push: bool,
    mode: Mode,
    pub lookback: Lookback,
    pub now: Moment,
    front: Moment,
    /// When the KLV at the front began, or was last looked into.
    waited_since: SystemTime,
}

impl Default for Framer {
    fn default() -> Framer {
        Framer {
            buffer: BytesMut::new(),
            offset: 0,
            wanted: 0,
            ends_with_push: false,
            mode: Mode::Joining(Probe::default()),
            lookback: Lookback::default(),
            now: Moment::default(),
            front: Moment::default(),
            waited_since: SystemTime::UNIX_EPOCH,
        }
    }
}

/// Where the first key that `guide` knows starts in `bytes`, or one that is cut short by their end might.
pub(super) fn find_known(bytes: &[u8], guide: &impl Guide) -> Option<usize> {
    memmem::find_iter(bytes, &label::PREFIX).find(|&at| {
        bytes[at..]
            .first_chunk()
            .is_none_or(|&key| guide.knows(&Ul(key)))
    })
}

impl Framer {
    /// Takes more bytes, and says whether [`Framer::next`] may have something.
    pub(super) fn extend(&mut self, bytes: &[u8]) -> bool {
        if self.buffer.is_empty() {
            (self.front, self.waited_since) = (self.now, self.now.arrival);
        }
        self.buffer.extend_from_slice(bytes);
        self.buffer.len() >= self.wanted || self.is_overdue()
    }

    fn is_overdue(&self) -> bool {
        self.waited_since + OVERDUE < self.now.arrival
    }

    pub(super) fn offset(&self) -> u64 {
        self.offset
    }

    /// The KLV that has all its bytes, and waits only for the key that is to follow it.
    pub(super) fn unconfirmed(&self) -> Option<(Ul, &[u8], Moment)> {
        let head = Head::parse(&self.buffer)
            .ok()
            .filter(|_| matches!(self.mode, Mode::Locked))?;
        Some((
            head.key,
            self.buffer
                .get(head.head_size..usize::try_from(head.size()).ok()?)?,
            self.front,
        ))
    }

    /// The fewest bytes that could complete the KLV that the buffer ends in.
    pub(super) fn missing(&self) -> usize {
        match Head::parse(&self.buffer) {
            // It is whole, and waits for the next one's length.
            Ok(head)
                if self.buffer.len() as u64
                    > head.size().saturating_add(size_of::<Ul>() as u64) =>
            {
                1
            }
            Ok(head) => usize::try_from(head.size())
                .unwrap_or(usize::MAX)
                .saturating_sub(self.buffer.len()),
            Err(_) => usize::from(!self.buffer.is_empty()),
        }
    }

    /// Passes over everything up to a key that the guide knows, or without one, up to a header.
    pub(super) fn search(&mut self, has_guide: bool) {
        self.mode = if has_guide {
            Mode::Seeking
        } else {
            Mode::Joining(Probe::default())
        };
        self.wanted = 0;
    }

    /// Drops what is buffered, since nothing will follow on from it. Says whether that was part of a KLV, and which.
    pub(super) fn discard(&mut self, guide: Option<&impl Guide>) -> (bool, Option<Torn>) {
        let was_inside = matches!(self.mode, Mode::Locked) && !self.buffer.is_empty();
        let torn = guide
            .filter(|_| was_inside)
            .and_then(|guide| self.torn(guide));
        self.skip(self.buffer.len());
        self.search(guide.is_some());
        self.lookback.clear();
        (was_inside, torn)
    }

    pub(super) fn next(&mut self, flow: Flow, guide: Option<&impl Guide>) -> Option<Piece> {
        let framed = self
            .find_place(flow, guide)
            .and_then(|found| if found { self.cut(flow) } else { Ok(None) });
        // A length that is itself damaged could swallow the stream for as long as it likes.
        let is_suspect = matches!((&framed, &self.mode), (Ok(None), Mode::Locked))
            && (flow == Flow::Ended || self.is_overdue());
        let holds_a_key = |guide| {
            find_known(self.buffer.get(1..).unwrap_or_default(), guide)
                .is_some_and(|at| at + size_of::<Ul>() < self.buffer.len())
        };
        let is_runaway = is_suspect
            && guide
                .filter(|guide| guide.is_unnumbered())
                .is_some_and(holds_a_key);
        if self.is_overdue() {
            self.waited_since = self.now.arrival;
        }
        match if is_runaway {
            Err(Cause::NoKey)
        } else {
            framed
        } {
            Ok(framed) => framed.map(Piece::Whole),
            Err(cause) => {
                let piece = Piece::Break(
                    Fault {
                        offset: self.offset,
                        cause,
                    },
                    guide.and_then(|guide| self.torn(guide)),
                );
                self.skip(1);
                self.search(guide.is_some());
                Some(piece)
            }
        }
    }

    fn torn(&self, guide: &impl Guide) -> Option<Torn> {
        let head = Head::parse(&self.buffer)
            .ok()
            .filter(|head| head.value_size <= limits::KLV_BYTES)?;
        let present = &self.buffer[head.head_size..self.buffer.len().min(head.size() as usize)];
        // Had it lost bytes, it would hold the key that was to follow it, and would hardly end with a datagram.
        let may_be_whole = self.ends_with_push && find_known(present, guide).is_none();
        let value = (may_be_whole
            || (guide.wants_torn() && head.value_size <= RESERVE_BYTES as u64))
            .then(|| {
                let mut value = present.to_vec();
                value.resize(head.value_size as usize, 0);
                value
            });
        Some(Torn {
            key: head.key,
            value,
            may_be_whole,
            moment: self.front,
        })
    }

    fn find_place(&mut self, flow: Flow, guide: Option<&impl Guide>) -> Result<bool, Cause> {
        loop {
            match (&mut self.mode, guide) {
                (Mode::Locked, _) => return Ok(true),
                (Mode::Seeking, None) => self.search(false),
                (Mode::Seeking, Some(guide)) => {
                    let found = find_known(&self.buffer, guide);
                    self.skip(
                        found.unwrap_or(self.buffer.len().saturating_sub(label::PREFIX.len() - 1)),
                    );
                    if self.buffer.len() < size_of::<Ul>() {
                        return Ok(false);
                    }
                    self.mode = Mode::Locked;
                }
                (Mode::Joining(probe), _) => match probe.advance(&self.buffer, flow == Flow::Ended)
                {
                    Verdict::Join => self.mode = Mode::Locked,
                    Verdict::Wait => return Ok(false),
                    Verdict::Reject(Some(cause)) => return Err(cause),
                    Verdict::Reject(None) if self.buffer.is_empty() => return Ok(false),
                    Verdict::Reject(None) => {
                        let candidate = memmem::find(
                            &self.buffer[1..],
                            &label::PARTITION.0[..PARTITION_PREFIX],
                        );
                        let passed = 1 + candidate
                            .unwrap_or(self.buffer.len().saturating_sub(PARTITION_PREFIX));
                        self.lookback.keep(&self.buffer[..passed], self.now.arrival);
                        self.skip(passed);
                        self.search(false);
                    }
                },
            }
        }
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
            Some(Err(NoHead::Short))
                if flow == Flow::Ended || (flow == Flow::Resting && self.buffer.len() == size) =>
            {
                None
            }
            Some(Err(NoHead::Short)) | None => {
                self.wanted = size;
                self.ends_with_push |= self.buffer.len() == size;
                let missing = size.saturating_sub(self.buffer.len()).min(RESERVE_BYTES);
                if self.buffer.capacity() - self.buffer.len() < missing {
                    self.buffer.reserve(missing + missing.min(SLACK_BYTES));
                }
                return Ok(None);
            }
        };
        let (offset, moment) = (self.offset, self.front);
        self.skip(head.head_size);
        let value = self.buffer.split_to(head.value_size as usize).freeze();
        self.offset += head.value_size;
        self.skip(stray);
        Ok(Some(Framed {
            klv: Klv {
                key: head.key,
                value,
            },
            offset,
            size: size as u64,
            moment,
            next,
        }))
    }

    fn skip(&mut self, count: usize) {
        let count = count.min(self.buffer.len());
        self.buffer.advance(count);
        self.offset += count as u64;
        self.waited_since = self.now.arrival;
        (self.front, self.wanted, self.ends_with_push) = (self.now, 0, false);
    }
}
