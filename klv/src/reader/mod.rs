//! The live reader: bytes in, headers and edit units out.

mod conceal;
mod essence;
mod event;
mod framer;
mod join;
mod lookback;
mod options;
mod package;
mod position_hints;
mod stamps;
mod timeline;
mod unpatched;

pub(crate) use event::LayoutItem;
pub use event::{Ending, Event, Layout};
pub use options::Options;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use crate::fault::{Cause, check_limit};
use crate::generic::GenericPiece;
use crate::index::IndexSegment;
use crate::label::{self, Ul};
use crate::limits;
use crate::metadata::Header;
use crate::partition::{Partition, PartitionKind, status};
use crate::triplet::Klv;
use essence::EssenceReader;
use event::EventQueue;
use framer::{Discarded, FramedKlv, Framer, FramerOutput, InputState, ReceiveTime, TornKlv};
use join::{continues_header, ends_header};
use timeline::ByteLoss;

/// Header metadata that is still arriving.
struct PartialMetadata {
    triplets: Vec<Klv>,
    bytes: u64,
}

impl PartialMetadata {
    fn add(&mut self, klv: Klv, size: u64) -> Result<(), Cause> {
        self.bytes += size;
        if !klv.key.is_fill() {
            self.triplets.push(klv);
        }
        check_limit(
            "the size of the header metadata",
            self.bytes,
            limits::HEADER_BYTES,
        )?;
        check_limit(
            "the count of sets in the header metadata",
            self.triplets.len() as u64,
            limits::HEADER_SETS as u64,
        )
    }

    /// `next` is the key that follows, if any has come. `header_bytes` is the size that the
    /// partition pack states.
    fn is_whole(&self, next: Option<Ul>, header_bytes: u64) -> bool {
        let has_stated_size = self.bytes >= header_bytes;
        match next {
            Some(key) => ends_header(&key) || (has_stated_size && !continues_header(&key)),
            None => has_stated_size && header_bytes > 0,
        }
    }
}

/// How far the sender's offsets were ahead of ours at the last partition.
#[derive(Clone, Copy)]
struct OffsetLead {
    bytes: u64,
    /// Whether the two have ever kept pace from one partition to the next.
    is_steady: bool,
}

/// Reads MXF Live, or plain OP1a, from any byte on. No input makes it panic or stop.
#[derive(Default)]
pub struct Reader {
    options: Options,
    framer: Framer,
    partition: Partition,
    /// Whether a break has left it unknown what partition this is.
    is_partition_unknown: bool,
    offset_lead: Option<OffsetLead>,
    /// What the partitions since the last header have shown.
    byte_loss: ByteLoss,
    /// KLVs of essence or of a generic stream so far in this partition.
    content_klvs: u64,
    metadata: Option<PartialMetadata>,
    /// `None` until a header is read.
    essence: Option<EssenceReader>,
    headers_read: u64,
    events: EventQueue,
}

impl Reader {
    /// A reader that has seen nothing.
    pub fn new(options: Options) -> Reader {
        let mut reader = Reader {
            options,
            ..Reader::default()
        };
        reader.framer.lookback.max_age = options.lookback;
        reader
    }

    /// Takes the next bytes of the stream, which came at time `now`.
    pub fn push(&mut self, bytes: &[u8], now: SystemTime) {
        self.framer.now.arrival = now;
        if self.framer.extend(bytes) {
            self.drain(InputState::Running);
        }
    }

    /// The bytes pushed from now on have this time by the transport's clock, which helps to place
    /// them after a loss.
    pub fn set_media_time(&mut self, time: Duration) {
        self.framer.now.media_time = Some(time);
    }

    /// The sender has paused. A unit is otherwise held until the next one shows that it is whole.
    pub fn rest(&mut self) {
        self.drain(InputState::Resting);
    }

    /// No more bytes are at hand. If they end where a unit usually does, and the options ask for
    /// it, it is foreseen.
    pub fn foresee(&mut self) {
        let is_in_essence = !self.is_partition_unknown
            && self.metadata.is_none()
            && self.partition.status != status::GENERIC_STREAM;
        if self.options.foresees
            && is_in_essence
            && let Some(essence) = &mut self.essence
        {
            essence.foresee(self.framer.unconfirmed(), &mut self.events);
        }
    }

    /// The transport knows that bytes are missing here.
    pub fn gap(&mut self) {
        let torn = self.discard().torn;
        self.take_break(Cause::Lost, torn);
    }

    /// The sender has been silent so long that its segment is over. If it goes on, it is read
    /// without a new header.
    pub fn lapse(&mut self) {
        let was_inside_klv = self.discard().was_inside_klv;
        if let Some(essence) = &self.essence
            && essence.is_open()
            && (was_inside_klv || essence.is_inside_unit())
        {
            self.events.fault(Cause::Truncated);
        }
        self.end_segment(None);
        self.is_partition_unknown = true;
    }

    /// The stream has ended. Bytes pushed later are a new stream.
    pub fn finish(&mut self) {
        self.lapse();
        self.essence = None;
        self.offset_lead = None;
    }

    /// The next event. Take them all after every call that feeds the reader, or they pile up.
    pub fn next_event(&mut self) -> Option<Event> {
        self.events.pop()
    }

    /// How many usable headers there have been, repetitions included.
    pub fn headers_read(&self) -> u64 {
        self.headers_read
    }

    /// The fewest bytes that could complete the KLV that the stream stops in.
    pub(crate) fn missing(&self) -> usize {
        self.framer.missing()
    }

    fn discard(&mut self) -> Discarded {
        self.drain(InputState::Ended);
        self.events.offset = self.framer.offset();
        self.framer.discard(self.essence.as_ref())
    }

    fn drain(&mut self, input: InputState) {
        while let Some(output) = self.framer.next(input, self.essence.as_ref()) {
            match output {
                FramerOutput::Break(fault, torn) => {
                    self.events.offset = fault.offset;
                    self.take_break(fault.cause, torn);
                }
                FramerOutput::Whole(framed) => {
                    if let Err(cause) = self.take(framed) {
                        if let Some(essence) = &mut self.essence {
                            essence.drop_package();
                        }
                        self.take_break(cause, None);
                        self.framer.search(self.essence.is_some());
                    }
                }
            }
        }
    }

    fn take_break(&mut self, cause: Cause, torn: Option<TornKlv>) {
        // A loss matters only within a segment, and is reported once until the reader has found its
        // place again.
        let is_loss = matches!(cause, Cause::Lost | Cause::NoKey);
        let is_in_segment = self.essence.as_ref().is_some_and(EssenceReader::is_open);
        if !is_loss || (!self.is_partition_unknown && is_in_segment) {
            self.events.fault(cause);
        }
        self.byte_loss = ByteLoss::Certain;
        let was_in_metadata = self.metadata.is_some();
        self.metadata = None;
        let is_outside_essence =
            was_in_metadata || (!self.is_partition_unknown && self.partition.body_sid == 0);
        match (&mut self.essence, self.partition.kind) {
            (Some(_), PartitionKind::Footer) if !self.is_partition_unknown => {
                self.end_segment(None)
            }
            (Some(essence), PartitionKind::Header)
                if !self.is_partition_unknown && is_outside_essence && self.content_klvs == 0 =>
            {
                essence.await_header(&mut self.events);
            }
            (Some(essence), _) => essence.take_break(torn, is_outside_essence, &mut self.events),
            (None, _) => {}
        }
        self.forget_partition();
    }

    fn forget_partition(&mut self) {
        self.is_partition_unknown = true;
        self.partition = Partition::default();
    }

    fn take(&mut self, framed: FramedKlv) -> Result<(), Cause> {
        let FramedKlv {
            klv,
            offset,
            size,
            received,
            next,
        } = framed;
        self.events.offset = offset;
        if let Some(metadata) = &mut self.metadata {
            metadata.add(klv, size)?;
        } else if klv.key.is_partition() {
            let pack = Partition::parse(&klv.key, &klv.value).ok_or(Cause::NoKey)?;
            self.open_partition(pack, offset);
        } else if klv.key.is(&label::PRIMER) {
            self.metadata = Some(PartialMetadata {
                triplets: vec![klv],
                bytes: size,
            });
        } else if klv.key.is(&label::INDEX_SEGMENT) {
            if let Some(segment) = IndexSegment::parse(&klv) {
                if let Some(essence) = &mut self.essence {
                    essence.take_index(segment.entries.iter().map(|entry| entry.stream_offset));
                }
                self.events.layout(LayoutItem::Index(segment));
            }
        } else if klv.key.is(&label::RANDOM_INDEX) {
            self.events.layout(LayoutItem::RandomIndex);
            self.partition.kind = PartitionKind::Footer;
            self.end_segment(None);
            self.forget_partition();
            self.framer.search(self.essence.is_some());
        } else {
            self.take_content(klv, size, received)?;
        }
        self.close_what_ends_before(next, received.arrival)
    }

    fn take_content(&mut self, klv: Klv, size: u64, received: ReceiveTime) -> Result<(), Cause> {
        let Some(essence) = &mut self.essence else {
            return Ok(());
        };
        if klv.key.is_fill() {
            essence.add_fill(size);
            return Ok(());
        }
        if self.is_partition_unknown && essence.is_content(&klv.key) {
            self.is_partition_unknown = false;
            self.partition.body_sid = essence.body_sid();
        }
        let sid = self.partition.body_sid;
        let is_first = self.content_klvs == 0 && self.partition.body_offset == 0;
        self.content_klvs += 1;
        if self.partition.status != status::GENERIC_STREAM && essence.is_in_stream(sid) {
            essence.add(klv, size, received)?;
        } else if sid != 0 {
            self.events
                .push(Event::Generic(GenericPiece { sid, is_first, klv }));
        }
        Ok(())
    }

    fn close_what_ends_before(
        &mut self,
        next: Option<Ul>,
        arrival: SystemTime,
    ) -> Result<(), Cause> {
        if let Some(essence) = &mut self.essence {
            essence.close_package_before(next, &mut self.events);
        }
        let header_bytes = self.partition.header_bytes;
        let whole = self
            .metadata
            .take_if(|metadata| metadata.is_whole(next, header_bytes));
        let Some(metadata) = whole else {
            return Ok(());
        };
        // If whole sets were lost, those that are left may well parse, and lack the flags.
        if self.options.is_unnumbered && self.essence.is_some() && metadata.bytes < header_bytes {
            return Err(Cause::Lost);
        }
        let previous = match &self.essence {
            Some(essence) if self.partition.kind == PartitionKind::Body => Some(essence.header()),
            _ => None,
        };
        let parsed = Header::parse_after(&metadata.triplets, previous);
        if let Err(Cause::Unsupported(_)) = parsed {
            self.end_segment(None);
            self.essence = None;
        }
        self.take_header(Arc::new(parsed?), arrival);
        Ok(())
    }

    fn open_partition(&mut self, pack: Partition, offset: u64) {
        self.check_offset(pack.this, offset);
        match (&mut self.essence, pack.kind) {
            (Some(essence), PartitionKind::Footer) => essence.flush(&mut self.events),
            (_, PartitionKind::Header) => self.end_segment(None),
            _ => {}
        }
        self.partition = pack.clone();
        self.content_klvs = 0;
        self.is_partition_unknown = false;
        self.events.layout(LayoutItem::Partition {
            pack,
            offset,
            units_before: self.events.units,
        });
        if self.partition.kind == PartitionKind::Footer && self.partition.header_bytes == 0 {
            self.end_segment(None);
        }
    }

    /// A pack states its own offset, so it shows whether bytes have been lost since the last.
    fn check_offset(&mut self, stated: u64, counted: u64) {
        let lead = stated.wrapping_sub(counted);
        let last = self.offset_lead;
        let is_steady = last.is_some_and(|last| last.is_steady || last.bytes == lead);
        let has_grown = last.is_some_and(|last| lead.wrapping_sub(last.bytes) as i64 > 0);
        if !is_steady {
            self.byte_loss = self.byte_loss.max(ByteLoss::Possible);
        } else if has_grown {
            self.byte_loss = ByteLoss::Certain;
        }
        self.offset_lead = Some(OffsetLead {
            bytes: lead,
            is_steady,
        });
    }

    fn take_header(&mut self, header: Arc<Header>, arrival: SystemTime) {
        // Of a live stream's headers only the footer's has a duration, so a footer is recognised
        // even if its pack was lost.
        if self.is_partition_unknown
            && header.duration().is_some()
            && let Some(essence) = &self.essence
            && essence.header().duration().is_none()
        {
            self.partition.kind = PartitionKind::Footer;
        }
        if self.partition.kind == PartitionKind::Footer {
            self.end_segment(Some(header));
            return;
        }
        self.headers_read += 1;
        let opens_segment = self.partition.kind == PartitionKind::Header;
        let byte_loss = std::mem::take(&mut self.byte_loss);
        match &mut self.essence {
            Some(essence) if essence.header().same_format(&header) => {
                essence.take_header(header.clone(), opens_segment, byte_loss, &mut self.events);
                self.events.push(Event::Header(header));
            }
            _ => self.start_format(header, opens_segment, arrival),
        }
    }

    /// `header` is the first, or describes other essence than the last did.
    fn start_format(&mut self, header: Arc<Header>, opens_segment: bool, arrival: SystemTime) {
        self.end_segment(None);
        self.events.push(Event::Header(header.clone()));
        let early = self.framer.lookback.take_packages();
        let mut essence = EssenceReader::new(header, opens_segment, &self.options);
        if let Some(former) = self.essence.take() {
            essence.take_over_from(former);
        }
        if !opens_segment {
            essence.add_early(early, arrival, &mut self.events);
        }
        self.essence = Some(essence);
    }

    fn end_segment(&mut self, footer: Option<Arc<Header>>) {
        self.metadata = None;
        if let Some(essence) = &mut self.essence {
            let footer = footer.filter(|footer| footer.same_format(essence.header()));
            let ending = if self.partition.kind == PartitionKind::Footer {
                Ending::Footer(footer)
            } else {
                Ending::BrokenOff
            };
            essence.end_segment(ending, self.byte_loss, &mut self.events);
        }
    }
}
