//! Index table segments (ST 377-1 clause 11).

use bytes::{Buf, BufMut};

use crate::fields::{SHORT_LENGTHS, batch, batch_items, local_items, put_local_item, unsigned};
use crate::label;
use crate::time::Rate;
use crate::triplet::Klv;

const INSTANCE_UID: u16 = 0x3c0a;
const UNIT_BYTES: u16 = 0x3f05;
const INDEX_SID: u16 = 0x3f06;
const BODY_SID: u16 = 0x3f07;
const SLICE_COUNT: u16 = 0x3f08;
const DELTA_ENTRIES: u16 = 0x3f09;
const INDEX_ENTRIES: u16 = 0x3f0a;
const EDIT_RATE: u16 = 0x3f0b;
const START: u16 = 0x3f0c;
const DURATION: u16 = 0x3f0d;
const POSITION_TABLE_COUNT: u16 = 0x3f0e;
const FIXED_ENTRY_BYTES: usize = 11;

/// The bits of [`IndexEntry::flags`].
pub(crate) mod flag {
    pub(crate) const RANDOM_ACCESS: u8 = 0x80;
    pub(crate) const SEQUENCE_HEADER: u8 = 0x40;
    pub(crate) const OFFSET_OVERFLOW: u8 = 0x08;
    pub(crate) const IDR: u8 = 0x04;
    pub(crate) const P_PICTURE: u8 = 0x22;
    pub(crate) const B_PICTURE: u8 = 0x33;
    pub(crate) const FORWARD_PREDICTION: u8 = 0x20;
}

#[derive(Clone, Debug, PartialEq, Eq, Default)]
pub(crate) struct IndexEntry {
    /// From this position in display order to where that picture is stored.
    pub temporal_offset: i8,
    pub key_frame_offset: i8,
    pub flags: u8,
    pub stream_offset: u64,
    /// Where each element after the first starts in the unit.
    pub slices: Vec<u32>,
    /// Which elements are the pictures that the temporal offset applies to.
    pub reordered_elements: Vec<usize>,
}

/// A sender's segment, as far as the reader has use for it.
#[derive(Clone, Debug)]
pub(crate) struct IndexSegment {
    pub start: i64,
    /// Zero, in a segment without entries, for all units.
    pub duration: i64,
    /// None if all units have one size.
    pub entries: Vec<IndexEntry>,
}

impl IndexSegment {
    pub(crate) fn parse(klv: &Klv) -> Option<IndexSegment> {
        let items = local_items(klv.key.0[5], &klv.value)?;
        let item = |wanted| {
            items
                .iter()
                .find(|(tag, _)| *tag == wanted)
                .map(|(_, value)| &value[..])
        };
        let entries = batch_items(item(INDEX_ENTRIES).unwrap_or_default());
        Some(IndexSegment {
            start: unsigned(item(START)?)? as i64,
            duration: unsigned(item(DURATION)?)? as i64,
            entries: entries.filter_map(parse_entry).collect(),
        })
    }
}

/// What all segments of one table share.
#[derive(Clone, Copy)]
pub(crate) struct IndexTable {
    pub rate: Rate,
    pub index_sid: u32,
    pub body_sid: u32,
}

impl IndexTable {
    /// Segments for `entries`, the first of which is at position `start`.
    pub(crate) fn segments(
        &self,
        mut start: i64,
        entries: &[IndexEntry],
        mut new_uid: impl FnMut() -> [u8; 16],
    ) -> Vec<Klv> {
        let mut segments = Vec::new();
        let same_shape = |a: &IndexEntry, b: &IndexEntry| {
            a.slices.len() == b.slices.len() && a.reordered_elements == b.reordered_elements
        };
        for alike in entries.chunk_by(same_shape) {
            // A local item's length has two bytes.
            let max_entries = (usize::from(u16::MAX) - 8) / entry_size(&alike[0]);
            for part in alike.chunks(max_entries) {
                segments.push(self.segment(start, part, new_uid()));
                start += part.len() as i64;
            }
        }
        segments
    }

    fn segment(&self, start: i64, entries: &[IndexEntry], uid: [u8; 16]) -> Klv {
        let first = &entries[0];
        let deltas = (0..=first.slices.len()).map(|slice| {
            let position_table = if first.reordered_elements.contains(&slice) {
                0xff
            } else {
                0
            };
            [position_table, slice as u8, 0, 0, 0, 0]
        });
        let mut value = Vec::new();
        let mut put = |tag, item: &[u8]| put_local_item(&mut value, SHORT_LENGTHS, tag, item);
        put(INSTANCE_UID, &uid);
        put(EDIT_RATE, &self.rate.to_bytes());
        put(START, &start.to_be_bytes());
        put(DURATION, &(entries.len() as i64).to_be_bytes());
        put(UNIT_BYTES, &[0; 4]);
        put(INDEX_SID, &self.index_sid.to_be_bytes());
        put(BODY_SID, &self.body_sid.to_be_bytes());
        put(SLICE_COUNT, &[first.slices.len() as u8]);
        put(POSITION_TABLE_COUNT, &[0]);
        put(DELTA_ENTRIES, &batch(6, deltas));
        put(
            INDEX_ENTRIES,
            &batch(entry_size(first), entries.iter().map(entry_bytes)),
        );
        Klv::new(label::INDEX_SEGMENT, value)
    }
}

fn parse_entry(mut bytes: &[u8]) -> Option<IndexEntry> {
    if bytes.len() < FIXED_ENTRY_BYTES {
        return None;
    }
    Some(IndexEntry {
        temporal_offset: bytes.get_i8(),
        key_frame_offset: bytes.get_i8(),
        flags: bytes.get_u8(),
        stream_offset: bytes.get_u64(),
        ..IndexEntry::default()
    })
}

fn entry_size(entry: &IndexEntry) -> usize {
    FIXED_ENTRY_BYTES + 4 * entry.slices.len()
}

fn entry_bytes(entry: &IndexEntry) -> Vec<u8> {
    let mut bytes = vec![
        entry.temporal_offset as u8,
        entry.key_frame_offset as u8,
        entry.flags,
    ];
    bytes.put_u64(entry.stream_offset);
    for &slice in &entry.slices {
        bytes.put_u32(slice);
    }
    bytes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_table_splits_when_an_item_would_overflow_or_the_shape_changes() {
        let table = IndexTable {
            rate: Rate::new(25, 1).unwrap(),
            index_sid: 2,
            body_sid: 1,
        };
        let mut entries = vec![IndexEntry::default(); 6000];
        entries.push(IndexEntry {
            slices: vec![9],
            stream_offset: 77,
            ..IndexEntry::default()
        });
        let read: Vec<_> = table
            .segments(10, &entries, || [0; 16])
            .iter()
            .filter_map(IndexSegment::parse)
            .collect();
        let spans: Vec<_> = read
            .iter()
            .map(|segment| (segment.start, segment.entries.len()))
            .collect();
        assert_eq!(spans, [(10, 5957), (5967, 43), (6010, 1)]);
        assert_eq!(read[2].entries[0].stream_offset, 77);
    }
}
