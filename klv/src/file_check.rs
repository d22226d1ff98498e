//! Whether a file is a finished OP1a file: closed, complete and wholly indexed.

use std::ops::Range;

use crate::index::IndexSegment;
use crate::label::{self, Ul};
use crate::partition::{Partition, PartitionKind, status};
use crate::picture::Decodability;
use crate::reader::{Event, Layout, LayoutItem};
use crate::unit::Unit;

/// Judges a file by a [`Reader`](crate::Reader)'s events.
#[derive(Default)]
pub struct FileCheck {
    problem: Option<String>,
    units: u64,
    stated_units: Option<i64>,
    /// Where the header says that the footer is.
    footer_offset: Option<u64>,
    first_partition_offset: Option<u64>,
    last_partition_offset: Option<u64>,
    /// The units from the first that the index covers without a hole.
    indexed_units: u64,
    has_footer: bool,
    has_random_index: bool,
    decodability: Decodability,
    undecodable: Vec<Range<u64>>,
}

impl FileCheck {
    /// A quick look at a file of `size` bytes: whether it starts with a closed header and ends with
    /// a RIP.
    pub fn looks_finished(size: u64, read_at: impl Fn(u64, &mut [u8]) -> bool) -> bool {
        let mut first_key = Ul::default();
        if !read_at(0, &mut first_key.0) {
            return false;
        }
        let read_before_end = |distance: u64, bytes: &mut [u8]| {
            size.checked_sub(distance)
                .is_some_and(|offset| read_at(offset, bytes))
        };
        // A RIP ends with its own length.
        let mut length = [0; 4];
        if !read_before_end(4, &mut length) {
            return false;
        }
        let mut last_key = Ul::default();
        if !read_before_end(u32::from_be_bytes(length).into(), &mut last_key.0) {
            return false;
        }
        first_key.is_partition()
            && first_key.0[14] == status::CLOSED_COMPLETE
            && last_key.is(&label::RANDOM_INDEX)
    }

    /// Takes the reader's next event.
    pub fn add(&mut self, event: &Event) {
        match event {
            Event::Unit(unit) => self.add_unit(unit),
            Event::Header(header) => self.stated_units = self.stated_units.or(header.duration()),
            // Stand-ins and the pictures after them need not make sense to a decoder.
            Event::Fault(fault) if fault.kind() != "picture" => {
                self.require(false, || fault.to_string())
            }
            Event::Layout(Layout(LayoutItem::Partition { pack, offset, .. })) => {
                self.add_partition(pack, *offset)
            }
            Event::Layout(Layout(LayoutItem::Index(segment))) => self.add_index(segment),
            Event::Layout(Layout(LayoutItem::RandomIndex)) => self.has_random_index = true,
            _ => {}
        }
    }

    fn add_unit(&mut self, unit: &Unit) {
        let shown = self.decodability.undecodable(unit);
        if shown.is_some_and(|shown| shown >= unit.header.precharge().into()) {
            match self.undecodable.last_mut() {
                Some(run) if run.end == self.units => run.end += 1,
                _ => self.undecodable.push(self.units..self.units + 1),
            }
        }
        self.units += 1;
    }

    fn add_partition(&mut self, pack: &Partition, offset: u64) {
        if self.first_partition_offset.is_none() {
            self.footer_offset = Some(pack.footer);
            let is_closed =
                pack.kind == PartitionKind::Header && pack.status == status::CLOSED_COMPLETE;
            self.require(is_closed, || {
                "it does not start with a closed, complete header; it may be unfinished".into()
            });
        }
        // A pack's offsets count from the first partition.
        let first = *self.first_partition_offset.get_or_insert(offset);
        let previous = self.last_partition_offset.unwrap_or(offset);
        self.last_partition_offset = Some(offset);
        self.has_footer = pack.kind == PartitionKind::Footer;
        let is_placed = pack.this == offset - first
            && pack.previous == previous - first
            && (!self.has_footer || self.footer_offset == Some(pack.this));
        self.require(is_placed, || {
            format!("the partition at byte {offset} is not where the file says")
        });
    }

    fn add_index(&mut self, segment: &IndexSegment) {
        let covers_all = segment.duration == 0 && segment.entries.is_empty();
        let end = if covers_all {
            u64::MAX
        } else {
            segment.start.saturating_add(segment.duration).max(0) as u64
        };
        if segment.start.max(0) as u64 <= self.indexed_units {
            self.indexed_units = self.indexed_units.max(end);
        }
    }

    /// The positions of the units so far whose pictures cannot be decoded, and are not precharge.
    pub fn undecodable(&self) -> &[Range<u64>] {
        &self.undecodable
    }

    /// The count of units, or the first thing that is wrong.
    pub fn finish(mut self) -> Result<u64, String> {
        let FileCheck {
            units,
            indexed_units,
            stated_units,
            ..
        } = self;
        self.require(self.first_partition_offset.is_some(), || {
            "it is not MXF".into()
        });
        self.require(self.has_footer && self.has_random_index, || {
            "it does not end with a footer and a RIP".into()
        });
        self.require(stated_units == Some(units as i64), || {
            format!("it holds {units} edit units, which is not its stated duration")
        });
        self.require(indexed_units >= units, || {
            format!("its index covers {indexed_units} of {units} edit units")
        });
        self.problem.map_or(Ok(units), Err)
    }

    fn require(&mut self, holds: bool, otherwise: impl FnOnce() -> String) {
        if !holds {
            self.problem.get_or_insert_with(otherwise);
        }
    }
}
