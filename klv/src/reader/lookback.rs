//! The essence that came before the first repeated header. It can be read only once that header is
//! known.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use memchr::memmem;

use crate::label::{self, Ul};
use crate::partition::{Partition, PartitionKind};
use crate::triplet::{Klv, KlvHead};

const KEPT_BYTES: usize = 256 << 20;
const ELEMENT_CATEGORY: u8 = 0x01;
const CHUNK_BYTES: usize = 1 << 20;

/// The bytes passed over while looking for a header.
#[derive(Default)]
pub(super) struct Lookback {
    /// How long they are kept. Zero keeps none.
    pub max_age: Duration,
    chunks: VecDeque<LookbackChunk>,
}

struct LookbackChunk {
    last_added: SystemTime,
    bytes: Vec<u8>,
}

impl Lookback {
    pub(super) fn keep(&mut self, bytes: &[u8], now: SystemTime) {
        if self.max_age.is_zero() {
            return;
        }
        match self.chunks.back_mut() {
            Some(chunk) if chunk.bytes.len() < CHUNK_BYTES => {
                chunk.last_added = now;
                chunk.bytes.extend_from_slice(bytes);
            }
            _ => self.chunks.push_back(LookbackChunk {
                last_added: now,
                bytes: bytes.to_vec(),
            }),
        }
        let is_stale = |chunk: &LookbackChunk| {
            now.duration_since(chunk.last_added)
                .is_ok_and(|age| age > self.max_age)
        };
        while self.chunks.front().is_some_and(is_stale) || self.size() > KEPT_BYTES {
            self.chunks.pop_front();
        }
    }

    fn size(&self) -> usize {
        self.chunks.iter().map(|chunk| chunk.bytes.len()).sum()
    }

    pub(super) fn clear(&mut self) {
        self.chunks.clear();
    }

    /// The whole content packages that lead, without a break, up to the end of what was kept.
    pub(super) fn take_packages(&mut self) -> Vec<Vec<Klv>> {
        let bytes: Bytes = self
            .chunks
            .drain(..)
            .flat_map(|chunk| chunk.bytes)
            .collect();
        let elements = essence_elements(unbroken_tail(&bytes));
        // A partition ends with a whole package, so the last key here is the one that ends each.
        let Some(last_key) = elements.last().map(|element| element.key) else {
            return Vec::new();
        };
        let has_one_key = elements.iter().all(|element| element.key == last_key);
        let share_package =
            |a: &Klv, b: &Klv| !has_one_key && (a.key != last_key || b.key == last_key);
        let packages: Vec<_> = elements.chunk_by(share_package).collect();

        let keys =
            |package: &[Klv]| -> Vec<Ul> { package.iter().map(|element| element.key).collect() };
        let pattern = packages.last().map(|package| keys(package));
        let latest_first = packages.iter().rev();
        let whole_count = latest_first
            .take_while(|package| Some(keys(package)) == pattern)
            .count();
        let whole = &packages[packages.len() - whole_count..];
        whole.iter().map(|package| package.to_vec()).collect()
    }
}

/// The elements among `triplets` that come after the last header or footer partition.
fn essence_elements(triplets: Vec<Klv>) -> Vec<Klv> {
    let mut elements = Vec::new();
    let mut is_essence = true;
    for klv in triplets {
        match Partition::parse(&klv.key, &klv.value) {
            Some(pack) if pack.kind != PartitionKind::Body => elements.clear(),
            Some(pack) => is_essence = pack.has_essence(),
            None if is_essence && is_content(&klv.key) => elements.push(klv),
            None => {}
        }
    }
    elements
}

/// The partition's pack may be cut off, so header metadata and index have to be told from essence
/// by their keys.
fn is_content(key: &Ul) -> bool {
    (key.0[4] == ELEMENT_CATEGORY && !key.is_fill())
        || key.is_system_item()
        || key.is_acquisition_set()
}

/// The longest chain of KLVs that ends exactly where `bytes` do.
fn unbroken_tail(bytes: &Bytes) -> Vec<Klv> {
    let mut chain = Vec::new();
    let mut offset = 0;
    let mut last_start = 0;
    while offset < bytes.len() {
        match KlvHead::parse(&bytes[offset..]) {
            Ok(head) if head.size() <= (bytes.len() - offset) as u64 => {
                last_start = offset;
                offset += head.size() as usize;
                chain.push(Klv {
                    key: head.key,
                    value: bytes.slice(last_start + head.head_size..offset),
                });
            }
            _ => {
                chain.clear();
                let Some(next) = memmem::find(&bytes[last_start + 1..], &label::PREFIX) else {
                    break;
                };
                last_start += 1 + next;
                offset = last_start;
            }
        }
    }
    chain
}
