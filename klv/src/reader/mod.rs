//! The live reader: bytes in, headers and edit units out.

mod clues;
mod essence;
mod framer;
mod join;
mod lookback;
mod package;
mod patch;
mod stamps;
mod timeline;
mod unpatched;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use crate::fault::{Cause, Fault, cap};
use crate::generic::GenericPiece;
use crate::index::Segment;
use crate::label::{self, Ul};
use crate::limits;
use crate::metadata::Header;
use crate::partition::{Kind, Partition, status};
use crate::time::Timecode;
use crate::triplet::Klv;
use crate::unit::Unit;
use essence::Essence;
use framer::{Flow, Framed, Framer, Moment, Piece, Torn};
use timeline::Bytes;

/// What the reader found, in stream order, except that a unit waits until its display order is known.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    /// Header metadata in a header or a body partition.
    Header(Arc<Header>),
    /// An edit unit, or a stand-in for one.
    Unit(Arc<Unit>),
    /// A unit as it will most likely be yielded, for viewers: it may yet get another element, or prove damaged.
    /// These and the units that were not foreseen come in stream order.
    Foreseen(Arc<Unit>),
    /// So many units from this timecode on, which have been yielded or soon will be, may be wrong or in the wrong place.
    Doubt(Timecode, u64),
    /// A unit that arrived at this time waits, after a loss, for the header that will place it.
    Held(SystemTime),
    /// A KLV of a generic stream.
    Generic(GenericPiece),
    /// No more units follow on from the last.
    End(Ending),
    /// A partition, an index or a RIP went by; of use to a [`Survey`](crate::Survey).
    Layout(Layout),
    /// Something is wrong.
    Fault(Fault),
}

/// How a segment ended.
#[derive(Clone, Debug)]
pub enum Ending {
    /// With a footer, and its metadata if it had any.
    Footer(Option<Arc<Header>>),
    /// Without one.
    BrokenOff,
}

/// See [`Event::Layout`].
#[derive(Clone, Debug)]
pub struct Layout(pub(crate) Part);

#[derive(Clone, Debug)]
pub(crate) enum Part {
    Partition {
        pack: Partition,
        offset: u64,
        units_before: u64,
    },
    Index(Segment),
    RandomIndex,
}

/// The events that wait to be taken, and the place in the stream that a fault is laid to.
#[derive(Default)]
struct Outbox {
    events: VecDeque<Event>,
    offset: u64,
    units: u64,
}

impl Outbox {
    fn fault(&mut self, cause: Cause) {
        self.events.push_back(Event::Fault(Fault {
            offset: self.offset,
            cause,
        }));
    }

    fn layout(&mut self, part: Part) {
        self.events.push_back(Event::Layout(Layout(part)));
    }
}

/// Header metadata that is still arriving.
struct Collected {
    triplets: Vec<Klv>,
    bytes: u64,
}

/// What the reader needs to know of the link, and of the user's wishes.
#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// Whether bytes can go missing without a call to [`Reader::gap`], as over plain UDP.
    pub is_unnumbered: bool,
    /// A loss up to this long is filled with stand-ins. A longer one is a jump.
    pub max_gap: Duration,
    /// On joining late, the units of this long before the header are yielded too.
    pub lookback: Duration,
    /// Whether [`Event::Foreseen`] is wanted.
    pub foresees: bool,
}

impl Default for Options {
    fn default() -> Options {
        Options {
            is_unnumbered: false,
            max_gap: Duration::from_secs(10),
            lookback: Duration::ZERO,
            foresees: false,
        }
    }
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
    bytes: Bytes,
    /// KLVs of essence or of a generic stream so far in this partition.
    contents: u64,
    metadata: Option<Collected>,
    /// `None` until a header is read.
    essence: Option<Essence>,
    headers_read: u64,
    out: Outbox,
}

/// Keys that cannot be header metadata, whatever the partition's byte count says.
fn ends_header(key: &Ul) -> bool {
    key.is_partition()
        || key.is(&label::INDEX_SEGMENT)
        || key.is(&label::RANDOM_INDEX)
        || key.is_generic_container()
}

/// Keys that are header metadata even beyond the byte count, which FFmpeg leaves at zero over UDP.
fn continues_header(key: &Ul) -> bool {
    key.is_fill() || key.shares(&label::STRUCTURAL_SET, 10) || key.is(&label::LIVE_SET)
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
            self.drain(Flow::Running);
        }
    }

    /// The bytes pushed from now on have this time by the transport's clock, which helps to place them after a loss.
    pub fn set_media_time(&mut self, time: Duration) {
        self.framer.now.media_time = Some(time);
    }

    /// The sender has paused. A unit is otherwise held until the next one shows that it is whole.
    pub fn rest(&mut self) {
        self.drain(Flow::Resting);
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
            essence.foresee(self.framer.unconfirmed(), &mut self.out);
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
            self.out.fault(Cause::Truncated);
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
        self.out.events.pop_front()
    }

    /// How many usable headers there have been, repetitions included.
    pub fn headers_read(&self) -> u64 {
        self.headers_read
    }

    /// The fewest bytes that could complete the KLV that the stream stops in.
    pub(crate) fn missing(&self) -> usize {
        self.framer.missing()
    }

    fn discard(&mut self) -> (bool, Option<Torn>) {
        self.drain(Flow::Ended);
        self.out.offset = self.framer.offset();
        self.framer.discard(self.essence.as_ref())
    }

    fn drain(&mut self, flow: Flow) {
        while let Some(piece) = self.framer.next(flow, self.essence.as_ref()) {
            match piece {
                Piece::Break(fault, torn) => {
                    self.out.offset = fault.offset;
                    self.take_break(fault.cause, torn);
                }
                Piece::Whole(framed) => {
                    if let Err(cause) = self.take(framed) {
                        self.essence.iter_mut().for_each(Essence::drop_package);
                        self.take_break(cause, None);
                        self.framer.search(self.essence.is_some());
                    }
                }
            }
        }
    }

    fn take_break(&mut self, cause: Cause, torn: Option<Torn>) {
        // A loss matters only within a segment, and is told once however often the place is lost in it.
        let is_loss = matches!(cause, Cause::Lost | Cause::NoKey);
        if !is_loss || (!self.is_lost && self.essence.as_ref().is_some_and(Essence::is_open)) {
            self.out.fault(cause);
        }
        self.bytes = Bytes::Lost;
        let is_outside_essence =
            self.metadata.take().is_some() || (!self.is_lost && self.partition.body_sid == 0);
        match (&mut self.essence, self.partition.kind) {
            (Some(_), Kind::Footer) if !self.is_lost => self.end_segment(None),
            (Some(essence), Kind::Header)
                if !self.is_lost && is_outside_essence && self.contents == 0 =>
            {
                essence.await_header(&mut self.out);
            }
            (Some(essence), _) => essence.take_break(torn, is_outside_essence, &mut self.out),
            (None, _) => {}
        }
        (self.is_lost, self.partition) = (true, Partition::default());
    }

    fn take(
        &mut self,
        Framed {
            klv,
            offset,
            size,
            moment,
            next,
        }: Framed,
    ) -> Result<(), Cause> {
        self.out.offset = offset;
        if let Some(metadata) = &mut self.metadata {
            metadata.bytes += size;
            metadata
                .triplets
                .extend(Some(klv).filter(|klv| !klv.key.is_fill()));
            cap(
                "the size of the header metadata",
                metadata.bytes,
                limits::HEADER_BYTES,
            )?;
            cap(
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
            self.metadata = Some(Collected {
                triplets: vec![klv],
                bytes: size,
            });
        } else if klv.key.is(&label::INDEX_SEGMENT) {
            if let Some(segment) = Segment::parse(&klv) {
                self.essence.iter_mut().for_each(|essence| {
                    essence.take_index(segment.entries.iter().map(|entry| entry.stream_offset))
                });
                self.out.layout(Part::Index(segment));
            }
        } else if klv.key.is(&label::RANDOM_INDEX) {
            self.out.layout(Part::RandomIndex);
            self.partition.kind = Kind::Footer;
            self.end_segment(None);
            (self.is_lost, self.partition) = (true, Partition::default());
            self.framer.search(self.essence.is_some());
        } else {
            self.take_content(klv, size, moment)?;
        }
        self.close_what_ends_before(next, moment.arrival)
    }

    fn take_content(&mut self, klv: Klv, size: u64, moment: Moment) -> Result<(), Cause> {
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
            essence.add(klv, size, moment)?;
        } else if sid != 0 {
            self.out
                .events
                .push_back(Event::Generic(GenericPiece { sid, is_first, klv }));
        }
        Ok(())
    }

    fn close_what_ends_before(
        &mut self,
        next: Option<Ul>,
        arrival: SystemTime,
    ) -> Result<(), Cause> {
        if let Some(essence) = &mut self.essence {
            essence.close_package_before(next, &mut self.out);
        }
        let header_bytes = self.partition.header_bytes;
        let is_whole = |metadata: &mut Collected| match next {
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
            .map(Essence::header)
            .filter(|_| self.partition.kind == Kind::Body);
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
            self.bytes = self.bytes.max(Bytes::MayBeLost);
        } else if growth.is_some_and(|(growth, _)| growth > 0) {
            self.bytes = Bytes::Lost;
        }
        self.offset_lead = Some((lead, is_steady));
        match (&mut self.essence, pack.kind) {
            (Some(essence), Kind::Footer) => essence.flush(&mut self.out),
            (_, Kind::Header) => self.end_segment(None),
            _ => {}
        }
        (self.partition, self.contents, self.is_lost) = (pack.clone(), 0, false);
        self.out.layout(Part::Partition {
            pack,
            offset,
            units_before: self.out.units,
        });
        if self.partition.kind == Kind::Footer && self.partition.header_bytes == 0 {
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
            self.partition.kind = Kind::Footer;
        }
        if self.partition.kind == Kind::Footer {
            return self.end_segment(Some(header));
        }
        self.headers_read += 1;
        let (opens_segment, bytes) = (
            self.partition.kind == Kind::Header,
            std::mem::take(&mut self.bytes),
        );
        match &mut self.essence {
            Some(essence) if essence.header().same_format(&header) => {
                essence.take_header(header.clone(), opens_segment, bytes, &mut self.out);
                self.out.events.push_back(Event::Header(header));
            }
            _ => {
                self.end_segment(None);
                self.out.events.push_back(Event::Header(header.clone()));
                let early = self.framer.lookback.take_packages();
                let mut essence = Essence::new(header, opens_segment, &self.options);
                if let Some(former) = self.essence.take() {
                    essence.take_over_from(former);
                }
                let essence = self.essence.insert(essence);
                if !opens_segment {
                    essence.add_early(early, arrival, &mut self.out);
                }
            }
        }
    }

    fn end_segment(&mut self, footer: Option<Arc<Header>>) {
        self.metadata = None;
        if let Some(essence) = &mut self.essence {
            let footer = footer.filter(|footer| footer.same_format(essence.header()));
            let ending = if self.partition.kind == Kind::Footer {
                Ending::Footer(footer)
            } else {
                Ending::BrokenOff
            };
            essence.end_segment(ending, self.bytes, &mut self.out);
        }
    }
}
