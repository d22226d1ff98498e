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
use framer::{FramedKlv, Framer, FramerOutput, InputState, ReceiveTime, TornKlv};
use join::{continues_header, ends_header};
use timeline::ByteLoss;

/// Header metadata that is still arriving.
struct PartialMetadata {
    triplets: Vec<Klv>,
    bytes: u64,
}

/// Reads MXF Live, or plain OP1a, from any byte on. No input makes it panic or stop.
#[derive(Default)]
pub struct Reader {
    options: Options,
    framer: Framer,
    partition: Partition,
    /// Whether a break has left it unknown what partition this is.
    is_lost: bool,
    /// How far the sender's offsets were ahead of ours at the last partition, and whether they have kept pace.
    offset_lead: Option<(u64, bool)>,
    /// What the partitions since the last header have shown.
    bytes: ByteLoss,
    /// KLVs of essence or of a generic stream so far in this partition.
    contents: u64,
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
        reader.framer.lookback.reach = options.lookback;
        reader
    }

    /// Takes the next bytes of the stream, which came at time `now`.
    pub fn push(&mut self, bytes: &[u8], now: SystemTime) {
        self.framer.now.arrival = now;
        if self.framer.extend(bytes) {
            self.drain(InputState::Running);
        }
    }

    /// The bytes pushed from now on have this time by the transport's clock, which helps to place them after a loss.
    pub fn set_media_time(&mut self, time: Duration) {
        self.framer.now.media_time = Some(time);
    }

    /// The sender has paused. A unit is otherwise held until the next one shows that it is whole.
    pub fn rest(&mut self) {
        self.drain(InputState::Resting);
    }

    /// No more bytes are at hand. If they end where a unit usually does, and the options ask for it, it is foreseen.
    pub fn foresee(&mut self) {
        let is_in_essence = !self.is_lost
            && self.metadata.is_none()
            && self.partition.status != status::GENERIC_STREAM;
        if let Some(essence) = self
            .essence
            .as_mut()
            .filter(|_| self.options.foresees && is_in_essence)
        {
            essence.foresee(self.framer.unconfirmed(), &mut self.events);
        }
    }

    /// The transport knows that bytes are missing here.
    pub fn gap(&mut self) {
        let (_, torn) = self.discard();
        self.take_break(Cause::Lost, torn);
    }

    /// The sender has been silent so long that its segment is over. If it goes on, it is read without a new header.
    pub fn lapse(&mut self) {
        let (inside_klv, _) = self.discard();
        if self
            .essence
            .as_ref()
            .is_some_and(|essence| essence.is_open() && (inside_klv || essence.is_inside_unit()))
        {
            self.events.fault(Cause::Truncated);
        }
        self.end_segment(None);
        self.is_lost = true;
    }

    /// The stream has ended. Bytes pushed later are a new stream.
    pub fn finish(&mut self) {
        self.lapse();
        (self.essence, self.offset_lead) = (None, None);
    }

    /// The next event. Take them all after each other call, or they pile up.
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

    fn discard(&mut self) -> (bool, Option<TornKlv>) {
        self.drain(InputState::Ended);
        self.events.offset = self.framer.offset();
        self.framer.discard(self.essence.as_ref())
    }

    fn drain(&mut self, input: InputState) {
        while let Some(piece) = self.framer.next(input, self.essence.as_ref()) {
            match piece {
                FramerOutput::Break(fault, torn) => {
                    self.events.offset = fault.offset;
                    self.take_break(fault.cause, torn);
                }
                FramerOutput::Whole(framed) => {
                    if let Err(cause) = self.take(framed) {
                        self.essence
                            .iter_mut()
                            .for_each(EssenceReader::drop_package);
                        self.take_break(cause, None);
                        self.framer.search(self.essence.is_some());
                    }
                }
            }
        }
    }

    fn take_break(&mut self, cause: Cause, torn: Option<TornKlv>) {
        // A loss matters only within a segment, and is told once however often the place is lost in it.
        let is_loss = matches!(cause, Cause::Lost | Cause::NoKey);
        if !is_loss || (!self.is_lost && self.essence.as_ref().is_some_and(EssenceReader::is_open))
        {
            self.events.fault(cause);
        }
        self.bytes = ByteLoss::Certain;
        let is_outside_essence =
            self.metadata.take().is_some() || (!self.is_lost && self.partition.body_sid == 0);
        match (&mut self.essence, self.partition.kind) {
            (Some(_), PartitionKind::Footer) if !self.is_lost => self.end_segment(None),
            (Some(essence), PartitionKind::Header)
                if !self.is_lost && is_outside_essence && self.contents == 0 =>
            {
                essence.await_header(&mut self.events);
            }
            (Some(essence), _) => essence.take_break(torn, is_outside_essence, &mut self.events),
            (None, _) => {}
        }
        (self.is_lost, self.partition) = (true, Partition::default());
    }

    fn take(
        &mut self,
        FramedKlv {
            klv,
            offset,
            size,
            received,
            next,
        }: FramedKlv,
    ) -> Result<(), Cause> {
        self.events.offset = offset;
        if let Some(metadata) = &mut self.metadata {
            metadata.bytes += size;
            metadata
                .triplets
                .extend(Some(klv).filter(|klv| !klv.key.is_fill()));
            check_limit(
                "the size of the header metadata",
                metadata.bytes,
                limits::HEADER_BYTES,
            )?;
            check_limit(
                "the count of sets in the header metadata",
                metadata.triplets.len() as u64,
                limits::HEADER_SETS as u64,
            )?;
        } else if klv.key.is_partition() {
            self.open_partition(
                Partition::parse(&klv.key, &klv.value).ok_or(Cause::NoKey)?,
                offset,
            );
        } else if klv.key.is(&label::PRIMER) {
            self.metadata = Some(PartialMetadata {
                triplets: vec![klv],
                bytes: size,
            });
        } else if klv.key.is(&label::INDEX_SEGMENT) {
            if let Some(segment) = IndexSegment::parse(&klv) {
                self.essence.iter_mut().for_each(|essence| {
                    essence.take_index(segment.entries.iter().map(|entry| entry.stream_offset))
                });
                self.events.layout(LayoutItem::Index(segment));
            }
        } else if klv.key.is(&label::RANDOM_INDEX) {
            self.events.layout(LayoutItem::RandomIndex);
            self.partition.kind = PartitionKind::Footer;
            self.end_segment(None);
            (self.is_lost, self.partition) = (true, Partition::default());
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
        if self.is_lost && essence.is_content(&klv.key) {
            (self.is_lost, self.partition.body_sid) = (false, essence.body_sid());
        }
        let (sid, is_first) = (
            self.partition.body_sid,
            self.contents == 0 && self.partition.body_offset == 0,
        );
        self.contents += 1;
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
        let is_whole = |metadata: &mut PartialMetadata| match next {
            Some(key) => {
                ends_header(&key) || (metadata.bytes >= header_bytes && !continues_header(&key))
            }
            None => metadata.bytes >= header_bytes && header_bytes > 0,
        };
        let Some(metadata) = self.metadata.take_if(is_whole) else {
            return Ok(());
        };
        // If whole sets were lost, those that are left may well parse, and lack the flags.
        if self.options.is_unnumbered && self.essence.is_some() && metadata.bytes < header_bytes {
            return Err(Cause::Lost);
        }
        let previous = self
            .essence
            .as_ref()
            .map(EssenceReader::header)
            .filter(|_| self.partition.kind == PartitionKind::Body);
        let header = Header::parse_after(&metadata.triplets, previous).inspect_err(|cause| {
            if let Cause::Unsupported(_) = cause {
                self.end_segment(None);
                self.essence = None;
            }
        });
        self.take_header(Arc::new(header?), arrival);
        Ok(())
    }

    fn open_partition(&mut self, pack: Partition, offset: u64) {
        // A pack states its own offset, so it shows whether bytes have been lost since the last.
        let lead = pack.this.wrapping_sub(offset);
        let growth = self
            .offset_lead
            .map(|(before, is_steady)| (lead.wrapping_sub(before) as i64, is_steady));
        let is_steady = growth.is_some_and(|(growth, was_steady)| was_steady || growth == 0);
        if !is_steady {
            self.bytes = self.bytes.max(ByteLoss::Possible);
        } else if growth.is_some_and(|(growth, _)| growth > 0) {
            self.bytes = ByteLoss::Certain;
        }
        self.offset_lead = Some((lead, is_steady));
        match (&mut self.essence, pack.kind) {
            (Some(essence), PartitionKind::Footer) => essence.flush(&mut self.events),
            (_, PartitionKind::Header) => self.end_segment(None),
            _ => {}
        }
        (self.partition, self.contents, self.is_lost) = (pack.clone(), 0, false);
        self.events.layout(LayoutItem::Partition {
            pack,
            offset,
            units_before: self.events.units,
        });
        if self.partition.kind == PartitionKind::Footer && self.partition.header_bytes == 0 {
            self.end_segment(None);
        }
    }

    fn take_header(&mut self, header: Arc<Header>, arrival: SystemTime) {
        // Of a live stream's headers only the footer's has a duration, which tells it even without its pack.
        if self.is_lost
            && header.duration().is_some()
            && self
                .essence
                .as_ref()
                .is_some_and(|essence| essence.header().duration().is_none())
        {
            self.partition.kind = PartitionKind::Footer;
        }
        if self.partition.kind == PartitionKind::Footer {
            return self.end_segment(Some(header));
        }
        self.headers_read += 1;
        let (opens_segment, bytes) = (
            self.partition.kind == PartitionKind::Header,
            std::mem::take(&mut self.bytes),
        );
        match &mut self.essence {
            Some(essence) if essence.header().same_format(&header) => {
                essence.take_header(header.clone(), opens_segment, bytes, &mut self.events);
                self.events.push(Event::Header(header));
            }
            _ => {
                self.end_segment(None);
                self.events.push(Event::Header(header.clone()));
                let early = self.framer.lookback.take_packages();
                let mut essence = EssenceReader::new(header, opens_segment, &self.options);
                if let Some(former) = self.essence.take() {
                    essence.take_over_from(former);
                }
                let essence = self.essence.insert(essence);
                if !opens_segment {
                    essence.add_early(early, arrival, &mut self.events);
                }
            }
        }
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
            essence.end_segment(ending, self.bytes, &mut self.events);
        }
    }
}
