//! Copies sets from one header into another, with their tags and references made to fit.

use std::collections::HashMap;

use bytes::Bytes;

use super::graph::{FIRST_DYNAMIC_TAG, MetadataGraph, SetId};
use super::model::{class, property};
use super::set::{LocalSet, Uid};
use crate::fields::batch_items;
use crate::label::Ul;

const GENERATION_UID: u16 = 0x0102;
/// The property by which a text-based set names its generic stream (RP 2057).
const GENERIC_STREAM_ID: Ul = Ul::new(0x060e2b34_0101010d_01030408_00000000);

pub(super) struct SetImporter<'a> {
    pub from: &'a MetadataGraph,
    /// Added to the id of each generic stream.
    pub sid_shift: u32,
    pub copied: HashMap<SetId, Uid>,
}

impl SetImporter<'_> {
    /// Copies `root` and all that it refers to, and gives the copy of `root`. Writers with fixed
    /// instance UIDs are common, so every copy gets a new one.
    pub(super) fn import(
        &mut self,
        root: SetId,
        into: &mut MetadataGraph,
        new_uid: &mut impl FnMut() -> Uid,
    ) -> Option<SetId> {
        let mut to_visit = vec![root];
        let mut to_copy = Vec::new();
        while let Some(id) = to_visit.pop() {
            let set = &self.from.sets[id];
            // A weak reference to a package would bring the whole header along.
            let is_container = set.is(class::PREFACE)
                || set.is(class::MATERIAL_PACKAGE)
                || set.is(class::SOURCE_PACKAGE);
            if !is_container && !self.copied.contains_key(&id) {
                self.copied.insert(id, new_uid());
                to_copy.push(id);
                let referred = set.items.iter().flat_map(|(_, value)| references(value));
                to_visit.extend(referred.filter_map(|uid| self.from.find(uid)));
            }
        }
        for id in to_copy {
            let set = &self.from.sets[id];
            let mut items = Vec::new();
            for (tag, value) in &set.items {
                if let Some(item) = self.copy_item(*tag, value, into) {
                    items.push(item);
                }
            }
            into.insert(LocalSet {
                key: set.key,
                items,
            });
        }
        into.find(self.copied.get(&root)?)
    }

    fn copy_item(&self, tag: u16, value: &Bytes, into: &mut MetadataGraph) -> Option<(u16, Bytes)> {
        if tag == GENERATION_UID {
            return None;
        }
        let label = match self.from.primer.get(&tag) {
            Some(&label) => label,
            None if tag == property::INSTANCE_UID.tag => property::INSTANCE_UID.label,
            None => return None,
        };
        let tag = if tag < FIRST_DYNAMIC_TAG {
            tag
        } else {
            into.assign_tag(label)?
        };
        into.primer.entry(tag).or_insert(label);

        let mut copy = value.to_vec();
        if label.is(&GENERIC_STREAM_ID)
            && let Some(sid) = copy.first_chunk_mut()
        {
            let shifted = u32::from_be_bytes(*sid).wrapping_add(self.sid_shift);
            *sid = shifted.to_be_bytes();
        }
        let count = references(value).count();
        for uid in copy[value.len() - 16 * count..].chunks_exact_mut(16) {
            if let Some(new) = self.from.find(uid).and_then(|id| self.copied.get(&id)) {
                uid.copy_from_slice(new);
            }
        }
        Some((tag, copy.into()))
    }
}

/// What in a value has the shape of a reference, or of a batch of them. The types of unknown items
/// are not known.
fn references(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    let is_batch = batch_items(value).len() * 16 + 8 == value.len();
    let single = (value.len() == 16).then_some(value);
    let batched = batch_items(value).filter(move |item| is_batch && item.len() == 16);
    single.into_iter().chain(batched)
}
