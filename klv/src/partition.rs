//! Partition packs and the random index pack (ST 377-1 clauses 7 and 12).

use bytes::{Buf, BufMut};

use crate::fields::{batch, batch_items};
use crate::label::{self, Ul};
use crate::triplet::{Klv, SHORT_HEAD};

const FIXED_FIELDS: usize = 88;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Default)]
pub(crate) enum PartitionKind {
    Header = 2,
    #[default]
    Body = 3,
    Footer = 4,
}

/// Byte 15 of a partition's key.
pub(crate) mod status {
    pub(crate) const OPEN_INCOMPLETE: u8 = 1;
    pub(crate) const CLOSED_INCOMPLETE: u8 = 2;
    pub(crate) const CLOSED_COMPLETE: u8 = 4;
    /// ST 410.
    pub(crate) const GENERIC_STREAM: u8 = 0x11;
}

#[derive(Clone, Debug, PartialEq, Eq, Default)]
pub(crate) struct Partition {
    pub kind: PartitionKind,
    pub status: u8,
    pub this: u64,
    pub previous: u64,
    pub footer: u64,
    pub header_bytes: u64,
    pub index_bytes: u64,
    pub index_sid: u32,
    pub body_offset: u64,
    pub body_sid: u32,
    pub pattern: Ul,
    pub containers: Vec<Ul>,
}

impl Partition {
    pub(crate) fn parse(key: &Ul, mut value: &[u8]) -> Option<Partition> {
        if !key.is_partition() || value.len() < FIXED_FIELDS || value.get_u16() != 1 {
            return None;
        }
        value.advance(6); // the minor version and the KAG
        Some(Partition {
            kind: [
                PartitionKind::Header,
                PartitionKind::Body,
                PartitionKind::Footer,
            ][usize::from(key.0[13] - 2)],
            status: key.0[14],
            this: value.get_u64(),
            previous: value.get_u64(),
            footer: value.get_u64(),
            header_bytes: value.get_u64(),
            index_bytes: value.get_u64(),
            index_sid: value.get_u32(),
            body_offset: value.get_u64(),
            body_sid: value.get_u32(),
            pattern: Ul::new(value.get_u128()),
            containers: batch_items(value).filter_map(Ul::from_slice).collect(),
        })
    }

    pub(crate) fn is_closed(&self) -> bool {
        matches!(
            self.status,
            status::CLOSED_INCOMPLETE | status::CLOSED_COMPLETE
        )
    }

    /// Whether it holds an essence container, and not a generic stream.
    pub(crate) fn has_essence(&self) -> bool {
        self.body_sid != 0 && self.status != status::GENERIC_STREAM
    }

    /// Version 1.3 with a KAG of 1.
    pub(crate) fn to_klv(&self) -> Klv {
        let mut key = label::PARTITION;
        key.0[13] = self.kind as u8;
        key.0[14] = self.status;
        let mut value = vec![0, 1, 0, 3, 0, 0, 0, 1];
        for field in [
            self.this,
            self.previous,
            self.footer,
            self.header_bytes,
            self.index_bytes,
        ] {
            value.put_u64(field);
        }
        value.put_u32(self.index_sid);
        value.put_u64(self.body_offset);
        value.put_u32(self.body_sid);
        value.extend(self.pattern.0);
        let containers = self.containers.iter().map(|container| container.0);
        value.extend(batch(16, containers));
        Klv::new(key, value)
    }
}

pub(crate) struct RandomIndexEntry {
    pub body_sid: u32,
    pub offset: u64,
}

/// The pack that lists each partition's BodySID and offset.
pub(crate) fn random_index(partitions: &[RandomIndexEntry]) -> Klv {
    let mut value = Vec::with_capacity(12 * partitions.len() + 4);
    for &RandomIndexEntry { body_sid, offset } in partitions {
        value.put_u32(body_sid);
        value.put_u64(offset);
    }
    value.put_u32((SHORT_HEAD + value.len() + 4) as u32);
    Klv::new(label::RANDOM_INDEX, value)
}
