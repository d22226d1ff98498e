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
        let Some((primer, rest)) = triplets.split_first().filter(|(first, _)| first.key.is(&label::PRIMER)) else {
            return Err(Cause::BadHeader("it does not start with a primer pack"));
        };
        let mut metadata = MetadataGraph::default();
        for entry in batch_items(&primer.value) {
            if let Some((tag, label)) = entry.split_first_chunk() {
                metadata.primer.extend(Ul::from_slice(label).map(|label| (u16::from_be_bytes(*tag), label)));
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

    /// Strong references form a tree (clause 9.3). A level at a time, so that a circle costs no more than the limit.
    fn check_depth(&self) -> Result<(), Cause> {
        let mut level = HashSet::from([self.material, self.file]);
        for _ in 0..limits::REFERENCE_DEPTH {
            let owned = level.iter().map(|&id| &self.sets[id]).flat_map(|set| {
                let single = [property::SEQUENCE, property::DESCRIPTOR].map(|reference| self.child_id(set, reference));
                let batches = [property::TRACKS, property::COMPONENTS, property::FILE_DESCRIPTORS];
                batches.into_iter().flat_map(|batch| self.child_ids(set, batch)).chain(single.into_iter().flatten())
            });
            level = owned.collect();
        }
        if level.is_empty() {
            Ok(())
        } else {
            Err(Cause::BadHeader("its sets refer to each other in a circle, or too deeply"))
        }
    }

    pub(super) fn find_packages(&mut self) -> Result<(), Cause> {
        let first = |class, missing| self.ids(class).next().ok_or(Cause::BadHeader(missing));
        let preface = first(class::PREFACE, "it has no Preface")?;
        let material = first(class::MATERIAL_PACKAGE, "it has no material package")?;
        let linked = self.all(class::CONTAINER_DATA).find_map(|data| data.get(property::LINKED_PACKAGE));
        let described =
            || self.ids(class::SOURCE_PACKAGE).filter(|&id| self.sets[id].get(property::DESCRIPTOR).is_some());
        let file = described().find(|&id| self.sets[id].get(property::PACKAGE_UID) == linked).or(described().next());
        (self.preface, self.material) = (preface, material);
        self.file = file.ok_or(Cause::BadHeader("it has no file package"))?;
        for package in [self.material, self.file] {
            let tracks = batch_items(self.sets[package].get(property::TRACKS).unwrap_or_default()).len();
            check_limit("the count of tracks in a package", tracks as u64, limits::TRACKS as u64)?;
        }
        Ok(())
    }

    pub(super) fn to_triplets(&self) -> Vec<Klv> {
        let entries = self.primer.iter().map(|(tag, label)| [&tag.to_be_bytes()[..], &label.0].concat());
        let primer = Klv::new(label::PRIMER, batch(18, entries));
        [primer].into_iter().chain(self.sets.iter().map(LocalSet::to_klv)).chain(self.dark.iter().cloned()).collect()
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
        batch_items(parent.get(references).unwrap_or_default()).filter_map(|uid| self.find(uid)).collect()
    }

    pub(super) fn children(
        &self,
        parent: &LocalSet,
        references: Property,
    ) -> impl Iterator<Item = &LocalSet> + use<'_> {
        self.child_ids(parent, references).into_iter().map(|id| &self.sets[id])
    }

    /// A track's components. Some writers put a lone one in the place of the sequence.
    pub(super) fn component_ids(&self, track: &LocalSet) -> Vec<SetId> {
        match self.child_id(track, property::SEQUENCE) {
            Some(id) if self.sets[id].is(class::SEQUENCE) => self.child_ids(&self.sets[id], property::COMPONENTS),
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
        self.by_uid.extend(set.uid().map(|uid| (uid, id)));
        self.sets.push(set);
        id
    }

    /// Adds a set with the given properties.
    pub(super) fn add(&mut self, key: Ul, uid: Uid, items: &[(Property, &[u8])]) -> SetId {
        let id = self.insert(LocalSet { key, items: Vec::new() });
        self.by_uid.insert(uid, id);
        self.put(id, property::INSTANCE_UID, &uid);
        items.iter().for_each(|(property, value)| self.put(id, *property, value));
        id
    }

    pub(super) fn put(&mut self, id: SetId, property: Property, value: &[u8]) {
        self.primer.entry(property.tag).or_insert(property.label);
        self.sets[id].put_tag(property.tag, value);
    }

    /// Adds a reference or a label to a batch, unless it is there or the batch is as long as an item can be.
    pub(super) fn append(&mut self, id: SetId, property: Property, item: [u8; 16]) {
        let items: Vec<&[u8]> = batch_items(self.sets[id].get(property).unwrap_or_default()).collect();
        if !items.contains(&&item[..]) && items.len() < 4095 {
            let longer = batch(16, items.into_iter().filter(|item| item.len() == 16).chain([&item[..]]));
            self.put(id, property, &longer);
        }
    }

    /// The tag that the primer gives `label`.
    pub(super) fn tag_of(&self, label: &Ul) -> Option<u16> {
        self.primer.iter().find(|(_, known)| known.is(label)).map(|(&tag, _)| tag)
    }

    /// The tag of `label`, which takes a free dynamic one if it has none.
    pub(super) fn assign_tag(&mut self, label: Ul) -> Option<u16> {
        let free = || (FIRST_DYNAMIC_TAG..=u16::MAX).find(|tag| !self.primer.contains_key(tag));
        let tag = self.tag_of(&label).or_else(free)?;
        self.primer.entry(tag).or_insert(label);
        Some(tag)
    }

    pub(super) fn free_track_id(&self, package: SetId) -> u32 {
        let tracks = self.children(&self.sets[package], property::TRACKS);
        let taken: HashSet<u32> = tracks.filter_map(|track| track.number(property::TRACK_ID)).collect();
        (1..).find(|id| !taken.contains(id)).unwrap_or_default()
    }

    /// Adds a track, with a sequence of one component, to a package. `uids` name the three sets.
    pub(super) fn add_track(
        &mut self,
        package: SetId,
        classes: (Class, Class),
        definition: Ul,
        uids: [Uid; 3],
    ) -> NewTrack {
        let [track_uid, sequence_uid, component_uid] = uids;
        let id = self.free_track_id(package);
        let definition = (property::DATA_DEFINITION, &definition.0[..]);
        let track = self.add(
            classes.0.key(),
            track_uid,
            &[
                (property::TRACK_ID, &u32::to_be_bytes(id)),
                (property::TRACK_NUMBER, &[0; 4]),
                (property::SEQUENCE, &sequence_uid),
            ],
        );
        self.add(
            class::SEQUENCE.key(),
            sequence_uid,
            &[definition, (property::COMPONENTS, &batch(16, [component_uid]))],
        );
        let component = self.add(classes.1.key(), component_uid, &[definition]);
        self.append(package, property::TRACKS, track_uid);
        NewTrack { id, track, component }
    }
}

pub(super) struct NewTrack {
    /// The TrackID.
    pub id: u32,
    pub track: SetId,
    pub component: SetId,
}
