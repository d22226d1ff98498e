//! New tracks, and whole headers for data that did not come in MXF.

use std::time::SystemTime;

use super::graph::MetadataGraph;
use super::header::Header;
use super::identity::{Identity, UidRole};
use super::live::LiveFlags;
use super::model::{class, property};
use super::set::Uid;
use crate::fields::{batch, utf16};
use crate::label::{self, Ul};
use crate::time::{Rate, Timecode};

/// A writer replaces the UMIDs; instance UIDs need differ only within one header.
const TEMPLATE_SEED: u128 = 0x3f1b7c60_92d4_4a8e_b5c3_000000000000;

/// A frame-wrapped data track to describe.
#[derive(Clone, Debug)]
pub struct DataTrack {
    /// The track's name.
    pub name: String,
    /// The key of its elements.
    pub element: Ul,
    /// Its essence container label.
    pub container: Ul,
}

impl DataTrack {
    /// A track of [`AncPacket`](crate::AncPacket)s.
    pub fn anc(name: &str) -> DataTrack {
        DataTrack { name: name.into(), element: label::ANC_ELEMENT, container: label::ANC_CONTAINER }
    }
}

impl Header {
    /// A header for a stream of `tracks` whose first unit is at `start`; `None` without tracks, or at an absurd rate.
    pub fn for_data(tracks: &[DataTrack], rate: Rate, start: Timecode, flags: Option<LiveFlags>) -> Option<Header> {
        let identity = Identity::new(TEMPLATE_SEED.to_be_bytes(), SystemTime::UNIX_EPOCH);
        let mut count = 0;
        let mut new_uid = || {
            count += 1;
            identity.uid(UidRole::Structure, count)
        };
        let [preface, storage, material, file, whole] = [(); 5].map(|()| new_uid());
        let none = batch::<[u8; 16]>(16, []);
        let mut metadata = MetadataGraph::default();
        metadata.preface = metadata.add(
            class::PREFACE.key(),
            preface,
            &[(property::CONTENT_STORAGE, &storage), (property::DM_SCHEMES, &none)],
        );
        metadata.add(class::CONTENT_STORAGE.key(), storage, &[(property::PACKAGES, &batch(16, [material, file]))]);
        let mut package = |class: super::model::Class, uid, number| {
            metadata.add(class.key(), uid, &[(property::PACKAGE_UID, &identity.umid(number))])
        };
        (metadata.material, metadata.file) =
            (package(class::MATERIAL_PACKAGE, material, 0), package(class::SOURCE_PACKAGE, file, 1));
        metadata.add_timecode_track(&identity, rate, start);

        let mut descriptors = Vec::new();
        for track in tracks {
            let (name, number) = (utf16(&track.name), track.element.track_number());
            let track_id = metadata.add_essence_track(&name, label::DATA_DEFINITION, number, rate, &mut new_uid);
            let items = [
                (property::LINKED_TRACK, &track_id.to_be_bytes()[..]),
                (property::SAMPLE_RATE, &rate.to_bytes()),
                (property::ESSENCE_CONTAINER, &track.container.0),
            ];
            descriptors.push(new_uid());
            let class =
                if track.container.is(&label::ANC_CONTAINER) { class::ANC_DESCRIPTOR } else { class::DATA_DESCRIPTOR };
            metadata.add(class.key(), *descriptors.last()?, &items);
            metadata.append(metadata.preface, property::ESSENCE_CONTAINERS, track.container.0);
        }
        metadata.describe_with(&descriptors, whole, rate);
        if let Some(flags) = flags {
            flags.write(&mut metadata, &identity);
        }
        Header::from_metadata(metadata).ok()
    }
}

impl MetadataGraph {
    /// Adds a track to the file package, and one that plays it to the material package. Gives the first one's TrackID.
    pub(super) fn add_essence_track(
        &mut self,
        name: &[u8],
        definition: Ul,
        number: u32,
        rate: Rate,
        new_uid: &mut impl FnMut() -> Uid,
    ) -> u32 {
        let file_umid = self.sets[self.file].get(property::PACKAGE_UID).unwrap_or_default().to_vec();
        let (file, material) = (self.file, self.material);
        let mut add = |package, number: u32, source: &[u8], source_track: u32| {
            let added = self.add_track(
                package,
                (class::TIMELINE_TRACK, class::SOURCE_CLIP),
                definition,
                [(); 3].map(|()| new_uid()),
            );
            self.put(added.track, property::TRACK_NAME, name);
            self.put(added.track, property::TRACK_NUMBER, &number.to_be_bytes());
            self.put(added.track, property::EDIT_RATE, &rate.to_bytes());
            self.put(added.track, property::ORIGIN, &[0; 8]);
            self.put(added.component, property::START_POSITION, &[0; 8]);
            self.put(added.component, property::SOURCE_PACKAGE_ID, source);
            self.put(added.component, property::SOURCE_TRACK_ID, &source_track.to_be_bytes());
            added.id
        };
        let track_id = add(file, number, &[0; 32], 0);
        add(material, 0, &file_umid, track_id);
        track_id
    }

    /// Makes `descriptors` the file package's, gathered if there are several in the set that does so, or a new one named `whole`.
    pub(super) fn describe_with(&mut self, descriptors: &[[u8; 16]], whole: [u8; 16], rate: Rate) {
        if let [only] = descriptors {
            return self.put(self.file, property::DESCRIPTOR, only);
        }
        if let Some(gathering) = self
            .child_id(&self.sets[self.file], property::DESCRIPTOR)
            .filter(|&id| self.sets[id].is(class::MULTIPLE_DESCRIPTOR))
        {
            return self.put(gathering, property::FILE_DESCRIPTORS, &batch(16, descriptors));
        }
        let items = [
            (property::SAMPLE_RATE, &rate.to_bytes()[..]),
            (property::ESSENCE_CONTAINER, &label::MULTIPLE_CONTAINERS.0),
            (property::FILE_DESCRIPTORS, &batch(16, descriptors)),
        ];
        self.add(class::MULTIPLE_DESCRIPTOR.key(), whole, &items);
        self.put(self.file, property::DESCRIPTOR, &whole);
        self.append(self.preface, property::ESSENCE_CONTAINERS, label::MULTIPLE_CONTAINERS.0);
    }
}
