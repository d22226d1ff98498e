//! The essence that came before the first repeated header. It can be read only once that header is known.

use std::collections::VecDeque;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use memchr::memmem;

use crate::label::{self, Ul};
use crate::partition::{Partition, PartitionKind, status};
use crate::triplet::{Klv, KlvHead};

const KEPT_BYTES: usize = 256 << 20;
const ELEMENT_CATEGORY: u8 = 0x01;
const PIECE_BYTES: usize = 1 << 20;

/// The bytes passed over while looking for a header.
#[derive(Default)]
pub(super) struct Lookback {
    /// How long they are kept. Zero keeps none.
    pub reach: Duration,
    pieces: VecDeque<(SystemTime, Vec<u8>)>,
}

impl Lookback {
    pub(super) fn keep(&mut self, bytes: &[u8], now: SystemTime) {
        if self.reach.is_zero() {
            return;
        }
        match self
            .pieces
            .back_mut()
            .filter(|(_, piece)| piece.len() < PIECE_BYTES)
        {
            Some((last_added, piece)) => {
                *last_added = now;
                piece.extend_from_slice(bytes);
            }
            None => self.pieces.push_back((now, bytes.to_vec())),
        }
        let is_stale = |(added, _): &(SystemTime, _)| {
            now.duration_since(*added).is_ok_and(|age| age > self.reach)
        };
        while self.pieces.front().is_some_and(is_stale)
            || self
                .pieces
                .iter()
                .map(|(_, piece)| piece.len())
                .sum::<usize>()
                > KEPT_BYTES
        {
            self.pieces.pop_front();
        }
    }

    pub(super) fn clear(&mut self) {
        self.pieces.clear();
    }

    /// The whole content packages that lead, without a break, up to the end of what was kept.
    pub(super) fn take_packages(&mut self) -> Vec<Vec<Klv>> {
        let bytes: Bytes = self.pieces.drain(..).flat_map(|(_, piece)| piece).collect();
        let (mut elements, mut is_essence) = (Vec::new(), true);
        for klv in unbroken_tail(&bytes) {
            match Partition::parse(&klv.key, &klv.value) {
                Some(pack) if pack.kind != PartitionKind::Body => elements.clear(),
                Some(pack) => {
                    is_essence = pack.body_sid != 0 && pack.status != status::GENERIC_STREAM
                }
                None if is_essence && is_content(&klv.key) => elements.push(klv),
                None => {}
            }
        }
        // A partition ends with a whole package, so the last key here is the one that ends each.
        let keys = |package: &[Klv]| {
            package
                .iter()
                .map(|element| element.key)
                .collect::<Vec<Ul>>()
        };
        let Some(last) = elements.last().map(|element| element.key) else {
            return Vec::new();
        };
        let is_lone = elements.iter().all(|element| element.key == last);
        let packages: Vec<_> = elements
            .chunk_by(|a, b| !is_lone && (a.key != last || b.key == last))
            .collect();
        let pattern = packages.last().map(|package| keys(package));
        let whole = packages
            .iter()
            .rev()
            .take_while(|package| Some(keys(package)) == pattern)
            .count();
        packages[packages.len() - whole..]
            .iter()
            .map(|package| package.to_vec())
            .collect()
    }
}

/// The partition's pack may be cut off, so header metadata and index have to be told from essence by their keys.
fn is_content(key: &Ul) -> bool {
    (key.0[4] == ELEMENT_CATEGORY && !key.is_fill())
        || key.is_system_item()
        || key.is_acquisition_set()
}

/// The longest chain of KLVs that ends exactly where `bytes` do.
fn unbroken_tail(bytes: &Bytes) -> Vec<Klv> {
    let (mut chain, mut at, mut last_start) = (Vec::new(), 0, 0);
    while at < bytes.len() {
        match KlvHead::parse(&bytes[at..])
            .ok()
            .filter(|head| head.size() <= (bytes.len() - at) as u64)
        {
            Some(head) => {
                last_start = at;
                at += head.size() as usize;
                chain.push(Klv {
                    key: head.key,
                    value: bytes.slice(last_start + head.head_size..at),
                });
            }
            None => {
                chain.clear();
                let Some(next) = memmem::find(&bytes[last_start + 1..], &label::PREFIX) else {
                    break;
                };
                last_start += 1 + next;
                at = last_start;
            }
        }
    }
    chain
}
