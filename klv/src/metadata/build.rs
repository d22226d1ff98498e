//! Whole headers for data that did not come in MXF.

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
#[derive(Clone, Debug, PartialEq)]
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
        DataTrack {
            name: name.into(),
            element: label::ANC_ELEMENT,
            container: label::ANC_CONTAINER,
        }
    }
}

impl Header {
    /// A header for a stream of `tracks` whose first unit is at `start`; `None` without tracks, or
    /// at an absurd rate.
    pub fn for_data(
        tracks: &[DataTrack],
        rate: Rate,
        start: Timecode,
        flags: Option<LiveFlags>,
    ) -> Option<Header> {
        let identity = Identity::new(TEMPLATE_SEED.to_be_bytes(), SystemTime::UNIX_EPOCH);
        let mut count = 0;
        let mut new_uid = || {
            count += 1;
            identity.uid(UidRole::Structure, count)
        };
        let mut metadata = empty_packages(&identity, &mut new_uid);
        let multiple_uid = new_uid();

        metadata.add_timecode_track(&identity, rate, start);

        let mut descriptors = Vec::new();
        for track in tracks {
            let name = utf16(&track.name);
            let number = track.element.track_number();
            let track_id = metadata.add_essence_track(
                &name,
                label::DATA_DEFINITION,
                number,
                rate,
                &mut new_uid,
            );
            let items = [
                (property::LINKED_TRACK, &track_id.to_be_bytes()[..]),
                (property::SAMPLE_RATE, &rate.to_bytes()),
                (property::ESSENCE_CONTAINER, &track.container.0),
            ];
            let descriptor = new_uid();
            descriptors.push(descriptor);
            let class = if track.container.is(&label::ANC_CONTAINER) {
                class::ANC_DESCRIPTOR
            } else {
                class::DATA_DESCRIPTOR
            };
            metadata.add(class.key(), descriptor, &items);
            metadata.append(
                metadata.preface,
                property::ESSENCE_CONTAINERS,
                track.container.0,
            );
        }
        metadata.describe_with(&descriptors, multiple_uid, rate);
        if let Some(flags) = flags {
            flags.write(&mut metadata, &identity);
        }
        Header::from_metadata(metadata).ok()
    }
}

/// A preface, and a material and a file package without tracks.
fn empty_packages(identity: &Identity, new_uid: &mut impl FnMut() -> Uid) -> MetadataGraph {
    let preface = new_uid();
    let storage = new_uid();
    let material = new_uid();
    let file = new_uid();
    let mut metadata = MetadataGraph::default();
    let no_schemes = batch::<[u8; 16]>(16, []);
    let items = [
        (property::CONTENT_STORAGE, &storage[..]),
        (property::DM_SCHEMES, &no_schemes),
    ];
    metadata.preface = metadata.add(class::PREFACE.key(), preface, &items);
    let items = [(property::PACKAGES, &batch(16, [material, file])[..])];
    metadata.add(class::CONTENT_STORAGE.key(), storage, &items);
    let items = [(property::PACKAGE_UID, &identity.umid(0)[..])];
    metadata.material = metadata.add(class::MATERIAL_PACKAGE.key(), material, &items);
    let items = [(property::PACKAGE_UID, &identity.umid(1)[..])];
    metadata.file = metadata.add(class::SOURCE_PACKAGE.key(), file, &items);
    metadata
}
