//! Header metadata made from nothing, for data that did not come in MXF.

use std::time::SystemTime;

use super::Header;
use super::graph::Metadata;
use super::identity::{Identity, Role};
use super::live::LiveFlags;
use super::model::{class, property};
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

impl Header {
    /// A header for a stream of `tracks` whose first unit is at `start`; `None` without tracks, or at an absurd rate.
    pub fn for_data(tracks: &[DataTrack], rate: Rate, start: Timecode, flags: Option<LiveFlags>) -> Option<Header> {
        let identity = Identity::new(TEMPLATE_SEED.to_be_bytes(), SystemTime::UNIX_EPOCH);
        let mut count = 0;
        let mut new_uid = || {
            count += 1;
            identity.uid(Role::Structure, count)
        };
        let [preface, storage, material, file, whole] = [(); 5].map(|()| new_uid());
        let none = batch::<[u8; 16]>(16, []);
        let mut metadata = Metadata::default();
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
            let mut source = (&[0; 32][..], 0);
            let file_umid = identity.umid(1);
            for package in [metadata.file, metadata.material] {
                let classes = (class::TIMELINE_TRACK, class::SOURCE_CLIP);
                let added = metadata.add_track(package, classes, label::DATA_DEFINITION, [(); 3].map(|()| new_uid()));
                metadata.put(added.track, property::TRACK_NAME, &utf16(&track.name));
                metadata.put(added.track, property::EDIT_RATE, &rate.to_bytes());
                metadata.put(added.track, property::ORIGIN, &[0; 8]);
                metadata.put(added.component, property::START_POSITION, &[0; 8]);
                metadata.put(added.component, property::SOURCE_PACKAGE_ID, source.0);
                metadata.put(added.component, property::SOURCE_TRACK_ID, &u32::to_be_bytes(source.1));
                if package == metadata.file {
                    metadata.put(added.track, property::TRACK_NUMBER, &track.element.track_number().to_be_bytes());
                    source = (&file_umid, added.id);
                }
            }
            let items = [
                (property::LINKED_TRACK, &source.1.to_be_bytes()[..]),
                (property::SAMPLE_RATE, &rate.to_bytes()),
                (property::ESSENCE_CONTAINER, &track.container.0),
            ];
            descriptors.push(new_uid());
            metadata.add(class::DATA_DESCRIPTOR.key(), *descriptors.last()?, &items);
            metadata.append(metadata.preface, property::ESSENCE_CONTAINERS, track.container.0);
        }
        metadata.describe_with(&descriptors, whole, rate);
        if let Some(flags) = flags {
            flags.write(&mut metadata, &identity);
        }
        Header::from_metadata(metadata).ok()
    }
}

impl Metadata {
    /// Makes `descriptors` the file package's, gathered in a new set named `whole` if there are several.
    fn describe_with(&mut self, descriptors: &[[u8; 16]], whole: [u8; 16], rate: Rate) {
        if let [only] = descriptors {
            return self.put(self.file, property::DESCRIPTOR, only);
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
