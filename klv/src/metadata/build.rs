//! Builds whole headers, for what did not come in MXF.

use std::time::SystemTime;

use super::graph::{MetadataGraph, SetId};
use super::header::Header;
use super::identity::{Identity, UidRole};
use super::live::LiveFlags;
use super::model::{Class, class, dynamic, property};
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

    pub(super) fn is_anc(&self) -> bool {
        self.container.is(&label::ANC_CONTAINER)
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
        let mut builder = HeaderBuilder::new(rate, start);
        for track in tracks {
            builder.add_data_track(track, track.element);
        }
        builder.finish(flags)
    }
}

/// What a track and any descriptor say of its elements.
pub(super) struct TrackOutline<'a> {
    pub name: &'a str,
    pub definition: Ul,
    pub element: Ul,
    pub container: Ul,
    pub descriptor: Class,
}

/// A header with a timecode track, to which essence tracks are added.
pub(super) struct HeaderBuilder {
    pub metadata: MetadataGraph,
    pub rate: Rate,
    uids: UidSequence,
    multiple_uid: Uid,
    descriptors: Vec<Uid>,
}

struct UidSequence {
    identity: Identity,
    count: u32,
}

impl UidSequence {
    fn new_uid(&mut self) -> Uid {
        self.count += 1;
        self.identity.uid(UidRole::Structure, self.count)
    }
}

impl HeaderBuilder {
    pub(super) fn new(rate: Rate, start: Timecode) -> HeaderBuilder {
        let identity = Identity::new(TEMPLATE_SEED.to_be_bytes(), SystemTime::UNIX_EPOCH);
        let mut uids = UidSequence { identity, count: 0 };
        let mut metadata = empty_packages(&mut uids);
        let multiple_uid = uids.new_uid();
        metadata.add_timecode_track(&uids.identity, rate, start);
        HeaderBuilder {
            metadata,
            rate,
            uids,
            multiple_uid,
            descriptors: Vec::new(),
        }
    }

    /// Gives the track's descriptor, for the caller to complete.
    pub(super) fn add_track(&mut self, track: &TrackOutline) -> SetId {
        let track_id = self.metadata.add_essence_track(
            &utf16(track.name),
            track.definition,
            track.element.track_number(),
            self.rate,
            &mut || self.uids.new_uid(),
        );
        self.metadata.append(
            self.metadata.preface,
            property::ESSENCE_CONTAINERS,
            track.container.0,
        );
        let items = [
            (property::LINKED_TRACK, &track_id.to_be_bytes()[..]),
            (property::SAMPLE_RATE, &self.rate.to_bytes()),
            (property::ESSENCE_CONTAINER, &track.container.0),
        ];
        let uid = self.uids.new_uid();
        self.descriptors.push(uid);
        self.metadata.add(track.descriptor.key(), uid, &items)
    }

    pub(super) fn add_data_track(&mut self, track: &DataTrack, element: Ul) {
        let descriptor = if track.is_anc() {
            class::ANC_DESCRIPTOR
        } else {
            class::DATA_DESCRIPTOR
        };
        self.add_track(&TrackOutline {
            name: &track.name,
            definition: label::DATA_DEFINITION,
            element,
            container: track.container,
            descriptor,
        });
    }

    /// Gives `descriptor` its one sub-descriptor, which is still empty.
    pub(super) fn add_sub_descriptor(&mut self, descriptor: SetId, key: Ul) -> SetId {
        let uid = self.uids.new_uid();
        self.put_dynamic(descriptor, dynamic::SUB_DESCRIPTORS, &batch(16, [uid]));
        self.metadata.add(key, uid, &[])
    }

    /// Sets a property that has no static tag.
    pub(super) fn put_dynamic(&mut self, set: SetId, property: Ul, value: &[u8]) {
        if let Some(tag) = self.metadata.assign_tag(property) {
            self.metadata.sets[set].put_tag(tag, value);
        }
    }

    pub(super) fn finish(mut self, flags: Option<LiveFlags>) -> Option<Header> {
        self.metadata
            .describe_with(&self.descriptors, self.multiple_uid, self.rate);
        if let Some(flags) = flags {
            flags.write(&mut self.metadata, &self.uids.identity);
        }
        Header::from_metadata(self.metadata).ok()
    }
}

/// A preface, and a material and a file package without tracks.
fn empty_packages(uids: &mut UidSequence) -> MetadataGraph {
    let preface = uids.new_uid();
    let storage = uids.new_uid();
    let material = uids.new_uid();
    let file = uids.new_uid();
    let mut metadata = MetadataGraph::default();
    let no_schemes = batch::<[u8; 16]>(16, []);
    let items = [
        (property::CONTENT_STORAGE, &storage[..]),
        (property::DM_SCHEMES, &no_schemes),
    ];
    metadata.preface = metadata.add(class::PREFACE.key(), preface, &items);
    let items = [(property::PACKAGES, &batch(16, [material, file])[..])];
    metadata.add(class::CONTENT_STORAGE.key(), storage, &items);
    let items = [(property::PACKAGE_UID, &uids.identity.umid(0)[..])];
    metadata.material = metadata.add(class::MATERIAL_PACKAGE.key(), material, &items);
    let items = [(property::PACKAGE_UID, &uids.identity.umid(1)[..])];
    metadata.file = metadata.add(class::SOURCE_PACKAGE.key(), file, &items);
    metadata
}
