//! The primer and the sets of one header, and the references between them (ST 377-1 clause 9).

use std::collections::{BTreeMap, HashMap, HashSet};

use super::model::{Class, Property, class, property};
use super::set::{LocalSet, Uid};
use crate::fault::{Cause, check_limit};
use crate::fields::{batch, batch_items};
use crate::label::{self, Ul};
use crate::limits;
use crate::triplet::Klv;

pub(super) const FIRST_DYNAMIC_TAG: u16 = 0x8000;
/// As many 16-byte items as fit a local item, whose length has two bytes.
const MAX_BATCH_ITEMS: usize = 4095;

/// A set's place in [`MetadataGraph::sets`].
pub(super) type SetId = usize;

#[derive(Clone, Debug, Default)]
pub(super) struct MetadataGraph {
    pub primer: BTreeMap<u16, Ul>,
    pub sets: Vec<LocalSet>,
    /// Triplets that are not local sets. They are written back untouched.
    pub dark: Vec<Klv>,
    by_uid: HashMap<Uid, SetId>,
    pub preface: SetId,
    pub material: SetId,
    /// The source package that describes the essence.
    pub file: SetId,
}

impl MetadataGraph {
    pub(super) fn parse(triplets: &[Klv]) -> Result<MetadataGraph, Cause> {
        let (primer, rest) = match triplets {
            [primer, rest @ ..] if primer.key.is(&label::PRIMER) => (primer, rest),
            _ => return Err(Cause::BadHeader("it does not start with a primer pack")),
        };
        let mut metadata = MetadataGraph::default();
        for entry in batch_items(&primer.value) {
            if let Some((tag, label)) = entry.split_first_chunk()
                && let Some(label) = Ul::from_slice(label)
            {
                metadata.primer.insert(u16::from_be_bytes(*tag), label);
            }
        }
        let mut items = 0;
        for klv in rest {
            match LocalSet::parse(klv) {
                Some(set) => {
                    items += set.items.len();
                    check_limit(
                        "the count of items in the header metadata",
                        items as u64,
                        limits::HEADER_ITEMS as u64,
                    )?;
                    metadata.insert(set);
                }
                None if klv.key.shares(&label::STRUCTURAL_SET, 14) => {
                    return Err(Cause::BadHeader("an item runs past the end of its set"));
                }
                None => metadata.dark.push(Klv::new(klv.key, klv.value.to_vec())),
            }
        }
        metadata.find_packages()?;
        metadata.check_depth()?;
        Ok(metadata)
    }

    /// Strong references form a tree (clause 9.3). They are followed a level at a time, so that a
    /// circle costs no more than the limit.
    fn check_depth(&self) -> Result<(), Cause> {
        let mut level = HashSet::from([self.material, self.file]);
        for _ in 0..limits::REFERENCE_DEPTH {
            let sets = level.iter().map(|&id| &self.sets[id]);
            level = sets.flat_map(|set| self.owned_ids(set)).collect();
        }
        if level.is_empty() {
            Ok(())
        } else {
            Err(Cause::BadHeader(
                "its sets refer to each other in a circle, or too deeply",
            ))
        }
    }

    /// The tracks, components and descriptors that `set` refers to strongly.
    fn owned_ids(&self, set: &LocalSet) -> impl Iterator<Item = SetId> {
        let batches = [
            property::TRACKS,
            property::COMPONENTS,
            property::FILE_DESCRIPTORS,
        ];
        let singles = [property::SEQUENCE, property::DESCRIPTOR];
        let in_batches = batches
            .into_iter()
            .flat_map(|batch| self.child_ids(set, batch));
        let alone = singles
            .into_iter()
            .filter_map(|single| self.child_id(set, single));
        in_batches.chain(alone)
    }

    pub(super) fn find_packages(&mut self) -> Result<(), Cause> {
        let first = |class, missing| self.ids(class).next().ok_or(Cause::BadHeader(missing));
        let preface = first(class::PREFACE, "it has no Preface")?;
        let material = first(class::MATERIAL_PACKAGE, "it has no material package")?;
        let linked = self
            .all(class::CONTAINER_DATA)
            .find_map(|data| data.get(property::LINKED_PACKAGE));
        let described = || {
            self.ids(class::SOURCE_PACKAGE)
                .filter(|&id| self.sets[id].get(property::DESCRIPTOR).is_some())
        };
        let file = described()
            .find(|&id| self.sets[id].get(property::PACKAGE_UID) == linked)
            .or(described().next());
        self.preface = preface;
        self.material = material;
        self.file = file.ok_or(Cause::BadHeader("it has no file package"))?;
        for package in [self.material, self.file] {
            let tracks =
                batch_items(self.sets[package].get(property::TRACKS).unwrap_or_default()).len();
            check_limit(
                "the count of tracks in a package",
                tracks as u64,
                limits::TRACKS as u64,
            )?;
        }
        Ok(())
    }

    pub(super) fn to_triplets(&self) -> Vec<Klv> {
        let entries = self
            .primer
            .iter()
            .map(|(tag, label)| [&tag.to_be_bytes()[..], &label.0].concat());
        let primer = Klv::new(label::PRIMER, batch(18, entries));
        [primer]
            .into_iter()
            .chain(self.sets.iter().map(LocalSet::to_klv))
            .chain(self.dark.iter().cloned())
            .collect()
    }

    pub(super) fn preface(&self) -> &LocalSet {
        &self.sets[self.preface]
    }

    pub(super) fn material_package(&self) -> &LocalSet {
        &self.sets[self.material]
    }

    pub(super) fn ids(&self, class: Class) -> impl Iterator<Item = SetId> {
        (0..self.sets.len()).filter(move |&id| self.sets[id].is(class))
    }

    pub(super) fn all(&self, class: Class) -> impl Iterator<Item = &LocalSet> {
        self.ids(class).map(|id| &self.sets[id])
    }

    pub(super) fn find(&self, uid: &[u8]) -> Option<SetId> {
        self.by_uid.get(uid).copied()
    }

    pub(super) fn child_id(&self, parent: &LocalSet, reference: Property) -> Option<SetId> {
        self.find(parent.get(reference)?)
    }

    pub(super) fn child(&self, parent: &LocalSet, reference: Property) -> Option<&LocalSet> {
        self.child_id(parent, reference).map(|id| &self.sets[id])
    }

    /// The sets that a batch of references names. One that leads nowhere is passed over.
    pub(super) fn child_ids(&self, parent: &LocalSet, references: Property) -> Vec<SetId> {
        batch_items(parent.get(references).unwrap_or_default())
            .filter_map(|uid| self.find(uid))
            .collect()
    }

    pub(super) fn children(
        &self,
        parent: &LocalSet,
        references: Property,
    ) -> impl Iterator<Item = &LocalSet> + use<'_> {
        self.child_ids(parent, references)
            .into_iter()
            .map(|id| &self.sets[id])
    }

    /// A track's components. Some writers put a lone one in the place of the sequence.
    pub(super) fn component_ids(&self, track: &LocalSet) -> Vec<SetId> {
        match self.child_id(track, property::SEQUENCE) {
            Some(id) if self.sets[id].is(class::SEQUENCE) => {
                self.child_ids(&self.sets[id], property::COMPONENTS)
            }
            lone => lone.into_iter().collect(),
        }
    }

    /// The file package's descriptor, or the ones that it gathers.
    pub(super) fn descriptor_ids(&self) -> Vec<SetId> {
        match self.child_id(&self.sets[self.file], property::DESCRIPTOR) {
            Some(id) if self.sets[id].is(class::MULTIPLE_DESCRIPTOR) => {
                self.child_ids(&self.sets[id], property::FILE_DESCRIPTORS)
            }
            lone => lone.into_iter().collect(),
        }
    }

    pub(super) fn insert(&mut self, set: LocalSet) -> SetId {
        let id = self.sets.len();
        if let Some(uid) = set.uid() {
            self.by_uid.insert(uid, id);
        }
        self.sets.push(set);
        id
    }

    /// Adds a set with the given properties.
    pub(super) fn add(&mut self, key: Ul, uid: Uid, items: &[(Property, &[u8])]) -> SetId {
        let id = self.insert(LocalSet {
            key,
            items: Vec::new(),
        });
        self.by_uid.insert(uid, id);
        self.put(id, property::INSTANCE_UID, &uid);
        for &(property, value) in items {
            self.put(id, property, value);
        }
        id
    }

    pub(super) fn put(&mut self, id: SetId, property: Property, value: &[u8]) {
        self.primer.entry(property.tag).or_insert(property.label);
        self.sets[id].put_tag(property.tag, value);
    }

    /// Adds a reference or a label to a batch, unless it is there or the batch is as long as an
    /// item can be.
    pub(super) fn append(&mut self, id: SetId, property: Property, item: [u8; 16]) {
        let items: Vec<&[u8]> =
            batch_items(self.sets[id].get(property).unwrap_or_default()).collect();
        if items.contains(&&item[..]) || items.len() >= MAX_BATCH_ITEMS {
            return;
        }
        let well_formed = items.into_iter().filter(|item| item.len() == 16);
        let longer = batch(16, well_formed.chain([&item[..]]));
        self.put(id, property, &longer);
    }

    /// The tag that the primer gives `label`.
    pub(super) fn tag_of(&self, label: &Ul) -> Option<u16> {
        self.primer
            .iter()
            .find(|(_, known)| known.is(label))
            .map(|(&tag, _)| tag)
    }

    /// The tag of `label`, which takes a free dynamic one if it has none.
    pub(super) fn assign_tag(&mut self, label: Ul) -> Option<u16> {
        let free = || (FIRST_DYNAMIC_TAG..=u16::MAX).find(|tag| !self.primer.contains_key(tag));
        let tag = self.tag_of(&label).or_else(free)?;
        self.primer.entry(tag).or_insert(label);
        Some(tag)
    }

    pub(super) fn definition(&self, track: &LocalSet) -> Ul {
        let sequence = self.child(track, property::SEQUENCE);
        sequence
            .and_then(|sequence| sequence.label(property::DATA_DEFINITION))
            .unwrap_or_default()
    }

    /// The file package's picture, sound and data tracks.
    pub(super) fn essence_track_ids(&self) -> Vec<SetId> {
        let mut ids = self.child_ids(&self.sets[self.file], property::TRACKS);
        ids.retain(|&id| {
            let track = &self.sets[id];
            track.is(class::TIMELINE_TRACK)
                && !self
                    .definition(track)
                    .shares(&label::TIMECODE_DEFINITION, 12)
        });
        ids
    }

    pub(super) fn descriptor_of(&self, track: &LocalSet, descriptors: &[SetId]) -> Option<SetId> {
        if let [only] = descriptors {
            return Some(*only);
        }
        let track_id = track.get(property::TRACK_ID);
        descriptors
            .iter()
            .copied()
            .find(|&id| self.sets[id].get(property::LINKED_TRACK) == track_id)
    }
}
