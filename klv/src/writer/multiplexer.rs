//! Lays out partitions and index for one file or segment, in the order of MXF Live 5.1.1.

use std::time::Duration;

use super::indexer::Indexer;
use crate::generic::GenericStreams;
use crate::index::IndexTable;
use crate::metadata::{Header, Identity, LiveFlags, UnitSpan};
use crate::partition::{Partition, PartitionKind, RandomIndexEntry, random_index, status};
use crate::time::Timecode;
use crate::triplet::{Klv, total_size};
use crate::unit::Unit;

/// A stream without key frames is cut all the same after this long.
const LONGEST_PARTITION: Duration = Duration::from_secs(60);
/// For a sender that names none. Generic streams count up from 2, so this is clear of them.
const SPARE_INDEX_SID: u32 = 0x4d58;
const SPARE_BODY_SID: u32 = 1;

pub(super) struct Multiplexer {
    identity: Identity,
    table: IndexTable,
    /// The fields that all partitions share.
    pack_template: Partition,
    span: UnitSpan,
    /// Written and not yet taken.
    output: Vec<Klv>,
    offset: u64,
    body_offset: u64,
    partitions: Vec<RandomIndexEntry>,
    indexer: Indexer,
    order_is_complete: bool,
    /// Units from the last key frame on.
    units_since_key: i64,
    /// Every segment so far, for the footer; `None` once they have outgrown `index_room`.
    whole_index: Option<Vec<Klv>>,
    index_room: usize,
    segments_made: u32,
}

impl Multiplexer {
    pub(super) fn new(first: &Unit, identity: Identity, index_room: usize) -> Multiplexer {
        let header = &first.header;
        let body_sid = header.body_sid().unwrap_or(SPARE_BODY_SID);
        let index_sid = header
            .index_sid()
            .filter(|&sid| sid != body_sid)
            .unwrap_or(SPARE_INDEX_SID);
        Multiplexer {
            identity,
            table: IndexTable {
                rate: header.format().rate,
                index_sid,
                body_sid,
            },
            pack_template: Partition {
                status: status::OPEN_INCOMPLETE,
                pattern: header.pattern(),
                containers: header.containers(),
                ..Partition::default()
            },
            span: UnitSpan {
                first: first.timecode,
                precharge: first.picture.precharge(),
                rollout: 0,
                length: None,
            },
            output: Vec::new(),
            offset: 0,
            body_offset: 0,
            partitions: Vec::new(),
            indexer: Indexer::default(),
            order_is_complete: true,
            units_since_key: 0,
            whole_index: Some(Vec::new()),
            index_room,
            segments_made: 0,
        }
    }

    /// What has been written since the last call.
    pub(super) fn take(&mut self) -> Vec<Klv> {
        std::mem::take(&mut self.output)
    }

    /// `header`'s metadata for the units still to come.
    pub(super) fn open_metadata(&self, header: &Header, flags: Option<LiveFlags>) -> Vec<Klv> {
        let span = UnitSpan {
            first: self.span.first.plus(self.indexer.position()),
            ..self.span
        };
        header.rebased(span, &self.identity, &self.table, flags)
    }

    /// `header`'s metadata for the units written.
    pub(super) fn final_metadata(&self, header: &Header, flags: Option<LiveFlags>) -> Vec<Klv> {
        let span = UnitSpan {
            length: Some(self.indexer.position()),
            ..self.span
        };
        header.rebased(span, &self.identity, &self.table, flags)
    }

    /// The next unit is at `timecode`, whatever the last was at.
    pub(super) fn jam(&mut self, timecode: Timecode) {
        self.span.first = timecode.plus(-self.indexer.position());
    }

    /// Whether a partition of `length` is full, and `unit` may start the next.
    pub(super) fn is_due(&self, unit: &Unit, length: Duration) -> bool {
        if !self.order_is_complete {
            return false;
        }
        let pending = self.indexer.pending();
        let units_in = |time| self.table.rate.count_in(time).max(1);
        if !unit.picture.is_key() {
            return pending >= units_in(LONGEST_PARTITION);
        }
        // The next GOP is taken to be as long as the last.
        let is_last_chance =
            pending > 0 && pending + self.units_since_key > units_in(LONGEST_PARTITION);
        is_last_chance || pending >= units_in(length)
    }

    /// Whether a partition could start here, but for the want of a key frame.
    pub(super) fn is_between_runs(&self) -> bool {
        self.order_is_complete
    }

    pub(super) fn write_metadata(&mut self, kind: PartitionKind, metadata: Vec<Klv>) {
        let pack = Partition {
            kind,
            header_bytes: total_size(&metadata) as u64,
            ..self.pack_template.clone()
        };
        self.write_partition(pack, metadata);
    }

    /// Goes on after a header partition that is in the file already.
    pub(super) fn skip_header(&mut self, header_bytes: u64) {
        self.write_partition(self.pack_template.clone(), Vec::new());
        self.offset += header_bytes;
    }

    pub(super) fn offset(&self) -> u64 {
        self.offset
    }

    pub(super) fn write_unit(&mut self, unit: &Unit) {
        if self.indexer.pending() == 0 {
            let pack = Partition {
                body_sid: self.table.body_sid,
                body_offset: self.body_offset,
                ..self.pack_template.clone()
            };
            self.write_partition(pack, Vec::new());
        }
        self.indexer.add(unit, self.body_offset);
        if unit.picture.is_rollout {
            self.span.rollout += 1;
        } else {
            self.span.rollout = 0;
        }
        self.order_is_complete = unit.picture.completes_order;
        if unit.picture.is_key() {
            self.units_since_key = 0;
        }
        self.units_since_key += 1;
        self.body_offset += unit.size() as u64;
        self.write(unit.elements.iter().cloned());
    }

    /// Ends the essence partition with one that indexes it.
    pub(super) fn write_index(&mut self) {
        let (start, entries) = self.indexer.take();
        if entries.is_empty() {
            return;
        }
        let segments = self.table.segments(start, &entries, || {
            self.segments_made += 1;
            self.identity.index_uid(self.segments_made)
        });
        let size = total_size(&segments);
        match (self.index_room.checked_sub(size), &mut self.whole_index) {
            (Some(room), Some(whole)) => {
                self.index_room = room;
                whole.extend(segments.iter().cloned());
            }
            _ => self.whole_index = None,
        }
        let pack = Partition {
            index_sid: self.table.index_sid,
            index_bytes: size as u64,
            ..self.pack_template.clone()
        };
        self.write_partition(pack, segments);
    }

    /// Ends the essence partition, and writes a partition for each stream (ST 410).
    pub(super) fn write_generic(&mut self, generic: &GenericStreams) {
        self.write_index();
        for (&body_sid, triplets) in &generic.streams {
            let pack = Partition {
                status: status::GENERIC_STREAM,
                body_sid,
                ..self.pack_template.clone()
            };
            self.write_partition(pack, triplets.clone());
        }
    }

    /// Writes the footer and the RIP, and gives the pack for a header partition that is closed and
    /// complete.
    pub(super) fn write_footer(&mut self, mut metadata: Vec<Klv>) -> Partition {
        self.write_index();
        let index = self.whole_index.take().unwrap_or_default();
        let closed = Partition {
            status: status::CLOSED_COMPLETE,
            footer: self.offset,
            ..self.pack_template.clone()
        };
        let pack = Partition {
            kind: PartitionKind::Footer,
            header_bytes: total_size(&metadata) as u64,
            index_bytes: total_size(&index) as u64,
            index_sid: if index.is_empty() {
                0
            } else {
                self.table.index_sid
            },
            ..closed.clone()
        };
        metadata.extend(index);
        self.write_partition(pack, metadata);
        self.write([random_index(&self.partitions)]);
        Partition {
            kind: PartitionKind::Header,
            ..closed
        }
    }

    fn write_partition(&mut self, mut pack: Partition, contents: Vec<Klv>) {
        pack.this = self.offset;
        pack.previous = self.partitions.last().map_or(0, |last| last.offset);
        self.partitions.push(RandomIndexEntry {
            body_sid: pack.body_sid,
            offset: self.offset,
        });
        self.write([pack.to_klv()].into_iter().chain(contents));
    }

    fn write(&mut self, triplets: impl IntoIterator<Item = Klv>) {
        for klv in triplets {
            self.offset += klv.size() as u64;
            self.output.push(klv);
        }
    }
}
