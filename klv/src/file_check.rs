//! Whether a file is a finished OP1a file: closed, complete and wholly indexed.

use std::ops::Range;

use crate::label::{self, Ul};
use crate::partition::{PartitionKind, status};
use crate::picture::Decodability;
use crate::reader::{Event, Layout, LayoutItem};

/// Judges a file by a [`Reader`](crate::Reader)'s events.
#[derive(Default)]
pub struct FileCheck {
    problem: Option<String>,
    units: u64,
    stated_units: Option<i64>,
    /// Where the header says that the footer is.
    footer_at: Option<u64>,
    /// Where the first and the latest partition start.
    partitions: Option<(u64, u64)>,
    /// The units from the first that the index covers without a hole.
    indexed: u64,
    has_footer: bool,
    has_random_index: bool,
    decodability: Decodability,
    undecodable: Vec<Range<u64>>,
}

impl FileCheck {
    /// A quick look at a file of `size` bytes: whether it starts with a closed header and ends with a RIP.
    pub fn looks_finished(size: u64, read_at: impl Fn(u64, &mut [u8]) -> bool) -> bool {
        let (mut first, mut last, mut length) = (Ul::default(), Ul::default(), [0; 4]);
        let has_ends = read_at(0, &mut first.0)
            && size.checked_sub(4).is_some_and(|at| read_at(at, &mut length))
            && size.checked_sub(u32::from_be_bytes(length).into()).is_some_and(|at| read_at(at, &mut last.0));
        has_ends && first.is_partition() && first.0[14] == status::CLOSED_COMPLETE && last.is(&label::RANDOM_INDEX)
    }

    /// Takes the reader's next event.
    pub fn add(&mut self, event: &Event) {
        match event {
            Event::Unit(unit) => {
                let shown = self.decodability.undecodable(unit);
                if shown.is_some_and(|shown| shown >= unit.header.precharge().into()) {
                    match self.undecodable.last_mut().filter(|run| run.end == self.units) {
                        Some(run) => run.end += 1,
                        None => self.undecodable.push(self.units..self.units + 1),
                    }
                }
                self.units += 1;
            }
            Event::Header(header) => self.stated_units = self.stated_units.or(header.duration()),
            // Stand-ins and the pictures after them need not make sense to a decoder.
            Event::Fault(fault) if fault.kind() != "picture" => self.require(false, || fault.to_string()),
            Event::Layout(Layout(LayoutItem::Partition { pack, offset, .. })) => {
                let (zero, previous) = self.partitions.unwrap_or((*offset, *offset));
                if self.partitions.replace((zero, *offset)).is_none() {
                    self.footer_at = Some(pack.footer);
                    let is_closed = (pack.kind, pack.status) == (PartitionKind::Header, status::CLOSED_COMPLETE);
                    self.require(is_closed, || {
                        "it does not start with a closed, complete header; it may be unfinished".into()
                    });
                }
                self.has_footer = pack.kind == PartitionKind::Footer;
                let is_placed = (pack.this, pack.previous) == (offset - zero, previous - zero)
                    && (!self.has_footer || self.footer_at == Some(pack.this));
                self.require(is_placed, || format!("the partition at byte {offset} is not where the file says"));
            }
            Event::Layout(Layout(LayoutItem::Index(segment))) => {
                let covers_all = segment.duration == 0 && segment.entries.is_empty();
                let end =
                    if covers_all { u64::MAX } else { segment.start.saturating_add(segment.duration).max(0) as u64 };
                if segment.start.max(0) as u64 <= self.indexed {
                    self.indexed = self.indexed.max(end);
                }
            }
            Event::Layout(Layout(LayoutItem::RandomIndex)) => self.has_random_index = true,
            _ => {}
        }
    }

    /// The positions of the units so far whose pictures cannot be decoded, and are not precharge.
    pub fn undecodable(&self) -> &[Range<u64>] {
        &self.undecodable
    }

    /// The count of units, or the first thing that is wrong.
    pub fn finish(mut self) -> Result<u64, String> {
        let FileCheck { units, indexed, stated_units, .. } = self;
        self.require(self.partitions.is_some(), || "it is not MXF".into());
        self.require(self.has_footer && self.has_random_index, || "it does not end with a footer and a RIP".into());
        self.require(stated_units == Some(units as i64), || {
            format!("it holds {units} edit units, which is not its stated duration")
        });
        self.require(indexed >= units, || format!("its index covers {indexed} of {units} edit units"));
        self.problem.map_or(Ok(units), Err)
    }

    fn require(&mut self, holds: bool, otherwise: impl FnOnce() -> String) {
        if !holds {
            self.problem.get_or_insert_with(otherwise);
        }
    }
}
