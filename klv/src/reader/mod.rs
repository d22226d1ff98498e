//! The live reader: bytes in, headers and edit units out.

mod essence;
mod framer;
mod join;
mod lookback;
mod package;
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
use crate::triplet::Klv;
use crate::unit::Unit;
use essence::Essence;
use framer::{Flow, Framed, Framer};

/// What the reader found, in stream order, except that a unit waits until its display order is known.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    /// Header metadata in a header or a body partition.
    Header(Arc<Header>),
    /// A whole edit unit.
    Unit(Arc<Unit>),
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
    Partition { pack: Partition, offset: u64, units_before: u64 },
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
        self.events.push_back(Event::Fault(Fault { offset: self.offset, cause }));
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

/// Reads MXF Live, or plain OP1a, from any byte on. No input makes it panic or stop.
#[derive(Default)]
pub struct Reader {
    framer: Framer,
    partition: Partition,
    /// KLVs of essence or of a generic stream so far in this partition.
    contents: u64,
    metadata: Option<Collected>,
    /// `None` until a header is read, and again after the footer.
    essence: Option<Essence>,
    headers_read: u64,
    out: Outbox,
}

/// Keys that cannot be header metadata, whatever the partition's byte count says.
fn ends_header(key: &Ul) -> bool {
    key.is_partition() || key.is(&label::INDEX_SEGMENT) || key.is(&label::RANDOM_INDEX) || key.is_generic_container()
}

/// Keys that are header metadata even beyond the byte count, which FFmpeg leaves at zero over UDP.
fn continues_header(key: &Ul) -> bool {
    key.is_fill() || key.shares(&label::STRUCTURAL_SET, 10)
}

impl Reader {
    /// A reader that, on joining late, also yields the units of the `reach` before the header that it joins at.
    pub fn looking_back(reach: Duration) -> Reader {
        let mut reader = Reader::default();
        reader.framer.lookback.reach = reach;
        reader
    }

    /// Takes the next bytes of the stream, which came at time `now`.
    pub fn push(&mut self, bytes: &[u8], now: SystemTime) {
        if self.framer.extend(bytes, now) {
            self.drain(Flow::Running);
        }
    }

    /// The sender has paused. A unit is otherwise held until the next one shows that it is whole.
    pub fn rest(&mut self) {
        self.drain(Flow::Resting);
    }

    /// The transport knows that bytes are missing here.
    pub fn gap(&mut self) {
        self.break_off(Cause::Lost);
    }

    /// The stream has ended. Bytes pushed later are a new stream.
    pub fn finish(&mut self) {
        self.break_off(Cause::Truncated);
    }

    /// The next event. Take them all after each other call, or they pile up.
    pub fn next_event(&mut self) -> Option<Event> {
        self.out.events.pop_front()
    }

    /// How many usable headers there have been, repetitions included.
    pub fn headers_read(&self) -> u64 {
        self.headers_read
    }

    fn break_off(&mut self, cause: Cause) {
        self.drain(Flow::Ended);
        self.out.offset = self.framer.offset();
        let inside_klv = self.framer.discard();
        let inside_unit = self.essence.as_mut().is_some_and(|essence| essence.settle_package(&mut self.out));
        if self.essence.is_some() && (inside_klv || inside_unit || cause == Cause::Lost) {
            self.out.fault(cause);
        }
        self.end_segment(None);
    }

    fn drain(&mut self, flow: Flow) {
        loop {
            let outcome = match self.framer.next(flow) {
                Ok(None) => return,
                Ok(Some(framed)) => self.take(framed),
                Err(fault) => {
                    self.out.offset = fault.offset;
                    Err(fault.cause)
                }
            };
            if let Err(cause) = outcome {
                // What follows a footer is no part of the segment.
                if self.partition.kind != Kind::Footer || self.essence.is_some() {
                    self.out.fault(cause);
                }
                self.end_segment(None);
                self.framer.rejoin();
            }
        }
    }

    fn take(&mut self, Framed { klv, offset, size, arrival, next }: Framed) -> Result<(), Cause> {
        self.out.offset = offset;
        if let Some(metadata) = &mut self.metadata {
            metadata.bytes += size;
            metadata.triplets.extend(Some(klv).filter(|klv| !klv.key.is_fill()));
            cap("the size of the header metadata", metadata.bytes, limits::HEADER_BYTES)?;
            cap(
                "the count of sets in the header metadata",
                metadata.triplets.len() as u64,
                limits::HEADER_SETS as u64,
            )?;
        } else if klv.key.is_partition() {
            self.open_partition(Partition::parse(&klv.key, &klv.value).ok_or(Cause::NoKey)?, offset);
        } else if klv.key.is(&label::PRIMER) {
            self.metadata = Some(Collected { triplets: vec![klv], bytes: size });
        } else if klv.key.is(&label::INDEX_SEGMENT) {
            Segment::parse(&klv).into_iter().for_each(|segment| self.out.layout(Part::Index(segment)));
        } else if klv.key.is(&label::RANDOM_INDEX) {
            self.out.layout(Part::RandomIndex);
            self.end_segment(None);
            self.framer.rejoin();
        } else if let Some(essence) = self.essence.as_mut().filter(|_| !klv.key.is_fill()) {
            let sid = self.partition.body_sid;
            if self.partition.status != status::GENERIC_STREAM && essence.is_in_stream(sid) {
                essence.add(klv, arrival)?;
            } else if sid != 0 {
                let is_first = self.contents == 0 && self.partition.body_offset == 0;
                self.out.events.push_back(Event::Generic(GenericPiece { sid, is_first, klv }));
            }
            self.contents += 1;
        }
        self.close_what_ends_before(next, arrival)
    }

    fn close_what_ends_before(&mut self, next: Option<Ul>, arrival: SystemTime) -> Result<(), Cause> {
        if let Some(essence) = &mut self.essence {
            essence.close_package_before(next, &mut self.out);
        }
        let header_bytes = self.partition.header_bytes;
        let is_whole = |metadata: &mut Collected| match next {
            Some(key) => ends_header(&key) || (metadata.bytes >= header_bytes && !continues_header(&key)),
            None => metadata.bytes >= header_bytes && header_bytes > 0,
        };
        if let Some(metadata) = self.metadata.take_if(is_whole) {
            self.take_header(Arc::new(Header::parse(&metadata.triplets)?), arrival);
        }
        Ok(())
    }

    fn open_partition(&mut self, pack: Partition, offset: u64) {
        match (&mut self.essence, pack.kind) {
            (Some(essence), Kind::Footer) => essence.flush(&mut self.out),
            (_, Kind::Header) => self.end_segment(None),
            _ => {}
        }
        (self.partition, self.contents) = (pack.clone(), 0);
        self.out.layout(Part::Partition { pack, offset, units_before: self.out.units });
        if self.partition.kind == Kind::Footer && self.partition.header_bytes == 0 {
            self.end_segment(None);
        }
    }

    fn take_header(&mut self, header: Arc<Header>, arrival: SystemTime) {
        if self.partition.kind == Kind::Footer {
            return self.end_segment(Some(header));
        }
        self.headers_read += 1;
        match &mut self.essence {
            Some(essence) if essence.header().same_format(&header) => {
                essence.repeat_header(header.clone(), &mut self.out);
                self.out.events.push_back(Event::Header(header));
            }
            _ => {
                self.end_segment(None);
                self.out.events.push_back(Event::Header(header.clone()));
                let opens_segment = self.partition.kind == Kind::Header;
                let early = self.framer.lookback.take_packages();
                let essence = self.essence.insert(Essence::new(header, opens_segment));
                if !opens_segment {
                    essence.add_early(early, arrival, &mut self.out);
                }
            }
        }
    }

    fn end_segment(&mut self, footer: Option<Arc<Header>>) {
        self.metadata = None;
        if let Some(mut essence) = self.essence.take() {
            essence.settle_package(&mut self.out);
            essence.cut(&mut self.out);
            let footer = footer.filter(|footer| footer.same_format(essence.header()));
            let is_footer = self.partition.kind == Kind::Footer;
            self.out.events.push_back(Event::End(if is_footer { Ending::Footer(footer) } else { Ending::BrokenOff }));
        }
    }
}
