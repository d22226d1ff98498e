//! Adds tracks and descriptors to header metadata.

use std::collections::HashSet;

use super::graph::{MetadataGraph, SetId};
use super::model::{Class, class, property};
use super::set::Uid;
use crate::fields::batch;
use crate::label::{self, Ul};
use crate::time::Rate;

impl MetadataGraph {
    /// Adds a track to the file package, and one that plays it to the material package. Gives the
    /// first one's TrackID.
    pub(super) fn add_essence_track(
        &mut self,
        name: &[u8],
        definition: Ul,
        number: u32,
        rate: Rate,
        new_uid: &mut impl FnMut() -> Uid,
    ) -> u32 {
        let file_umid = self.sets[self.file]
            .get(property::PACKAGE_UID)
            .unwrap_or_default()
            .to_vec();
        let file = self.file;
        let material = self.material;
        let mut add = |package, number: u32, source: &[u8], source_track: u32| {
            let added = self.add_track(
                package,
                class::TIMELINE_TRACK,
                class::SOURCE_CLIP,
                definition,
                [new_uid(), new_uid(), new_uid()],
            );
            self.put(added.track, property::TRACK_NAME, name);
            self.put(added.track, property::TRACK_NUMBER, &number.to_be_bytes());
            self.put(added.track, property::EDIT_RATE, &rate.to_bytes());
            self.put(added.track, property::ORIGIN, &[0; 8]);
            self.put(added.component, property::START_POSITION, &[0; 8]);
            self.put(added.component, property::SOURCE_PACKAGE_ID, source);
            self.put(
                added.component,
                property::SOURCE_TRACK_ID,
                &source_track.to_be_bytes(),
            );
            added.id
        };
        let track_id = add(file, number, &[0; 32], 0);
        add(material, 0, &file_umid, track_id);
        track_id
    }

    /// Makes `descriptors` the file package's. Several go into its multiple descriptor, which gets
    /// `multiple_uid` if it has to be made.
    pub(super) fn describe_with(
        &mut self,
        descriptors: &[[u8; 16]],
        multiple_uid: [u8; 16],
        rate: Rate,
    ) {
        if let [only] = descriptors {
            self.put(self.file, property::DESCRIPTOR, only);
            return;
        }
        let references = batch(16, descriptors);
        if let Some(existing) = self.child_id(&self.sets[self.file], property::DESCRIPTOR)
            && self.sets[existing].is(class::MULTIPLE_DESCRIPTOR)
        {
            self.put(existing, property::FILE_DESCRIPTORS, &references);
            return;
        }
        let items = [
            (property::SAMPLE_RATE, &rate.to_bytes()[..]),
            (property::ESSENCE_CONTAINER, &label::MULTIPLE_CONTAINERS.0),
            (property::FILE_DESCRIPTORS, &references),
        ];
        self.add(class::MULTIPLE_DESCRIPTOR.key(), multiple_uid, &items);
        self.put(self.file, property::DESCRIPTOR, &multiple_uid);
        self.append(
            self.preface,
            property::ESSENCE_CONTAINERS,
            label::MULTIPLE_CONTAINERS.0,
        );
    }
    /// Adds a track, with a sequence of one component, to a package. `uids` name the three sets.
    pub(super) fn add_track(
        &mut self,
        package: SetId,
        track_class: Class,
        component_class: Class,
        definition: Ul,
        uids: [Uid; 3],
    ) -> NewTrack {
        let [track_uid, sequence_uid, component_uid] = uids;
        let id = self.free_track_id(package);
        let definition = (property::DATA_DEFINITION, &definition.0[..]);
        let track = self.add(
            track_class.key(),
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
            &[
                definition,
                (property::COMPONENTS, &batch(16, [component_uid])),
            ],
        );
        let component = self.add(component_class.key(), component_uid, &[definition]);
        self.append(package, property::TRACKS, track_uid);
        NewTrack {
            id,
            track,
            component,
        }
    }

    pub(super) fn free_track_id(&self, package: SetId) -> u32 {
        let tracks = self.children(&self.sets[package], property::TRACKS);
        let taken: HashSet<u32> = tracks
            .filter_map(|track| track.number(property::TRACK_ID))
            .collect();
        (1..).find(|id| !taken.contains(id)).unwrap_or_default()
    }
}

pub(super) struct NewTrack {
    /// The TrackID.
    pub id: u32,
    pub track: SetId,
    pub component: SetId,
}
