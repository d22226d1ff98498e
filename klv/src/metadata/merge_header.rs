//! The header of a merged stream: the leader's, with the tracks of the others added.

use std::collections::HashMap;
use std::time::SystemTime;

use super::codec::Media;
use super::graph::{MetadataGraph, SetId};
use super::header::Header;
use super::identity::{Identity, UidRole};
use super::import::SetImporter;
use super::model::{class, property};
use super::renumber::RenumberedTrack;
use super::set::Uid;
use super::track::Track;
use crate::fields::{batch_items, utf16};
use crate::label::{self, Ul};
use crate::time::Rate;
use crate::unit::Unit;

/// Instance UIDs need differ only within one header.
const SEED: u128 = 0x6d0c2e91_5f47_4b3a_9e58_000000000000;
/// The generic streams of the nth stream are numbered from n times this.
pub(super) const SID_SPACING: u32 = 1 << 16;
const LONGEST_NAME: usize = 256;

/// `tracks` has the tracks of each of `streams`. `None` if the result would be over the limits of a
/// header.
pub(super) fn merged_header(
    streams: &[(&str, &Unit)],
    tracks: &[Vec<RenumberedTrack>],
) -> Option<Header> {
    let (&(leader_name, leader), others) = streams.split_first()?;
    let identity = Identity::new(SEED.to_be_bytes(), SystemTime::UNIX_EPOCH);
    let mut count = 0;
    // A stream that was merged before has some of these.
    let mut new_uid = || loop {
        count += 1;
        let uid = identity.uid(UidRole::Structure, count);
        if leader.header.metadata.find(&uid).is_none() {
            return uid;
        }
    };
    let mut merger = HeaderMerger {
        merged: leader.header.metadata.clone(),
        rate: leader.header.format.rate,
        descriptors: Vec::new(),
        left_out: Vec::new(),
    };
    merger.rename_leader_tracks(leader_name, &tracks[0])?;
    for (place, (name, unit)) in (1..).zip(others) {
        let mut importer = SetImporter {
            from: &unit.header.metadata,
            sid_shift: place as u32 * SID_SPACING,
            copied: HashMap::new(),
        };
        merger.import_essence_tracks(name, &tracks[place], &mut importer, &mut new_uid);
        merger.import_static_tracks(&mut importer, &mut new_uid);
        merger.import_preface_labels(importer.from);
    }
    merger.finish(leader.header.pattern(), new_uid())
}

struct HeaderMerger {
    merged: MetadataGraph,
    rate: Rate,
    /// The descriptor of each essence track so far.
    descriptors: Vec<Uid>,
    /// The tracks that are left out, in words.
    left_out: Vec<String>,
}

impl HeaderMerger {
    fn rename_leader_tracks(&mut self, stream: &str, tracks: &[RenumberedTrack]) -> Option<()> {
        let descriptors = self.merged.descriptor_ids();
        for (set, track) in self.merged.essence_track_ids().into_iter().zip(tracks) {
            let track_id = self.merged.sets[set].get(property::TRACK_ID)?.to_vec();
            let name = track_name(stream, &track.original);
            for material_track in material_tracks_of(&self.merged, &track_id) {
                self.merged.put(material_track, property::TRACK_NAME, &name);
            }
            self.merged.put(set, property::TRACK_NAME, &name);
            self.merged
                .put(set, property::TRACK_NUMBER, &track.number?.to_be_bytes());
            if let Some(descriptor) = self
                .merged
                .descriptor_of(&self.merged.sets[set], &descriptors)
            {
                self.link_descriptor(descriptor, &track_id);
            }
        }
        Some(())
    }

    fn import_essence_tracks(
        &mut self,
        stream: &str,
        tracks: &[RenumberedTrack],
        importer: &mut SetImporter<'_>,
        new_uid: &mut impl FnMut() -> Uid,
    ) {
        let from = importer.from;
        for (id, track) in from.essence_track_ids().into_iter().zip(tracks) {
            let Some(number) = track.number else {
                self.left_out.push(format!("{stream}: {}", track.original));
                continue;
            };
            let set = &from.sets[id];
            let name = track_name(stream, &track.original);
            let definition = from.definition(set);
            let track_id = self
                .merged
                .add_essence_track(&name, definition, number, self.rate, new_uid);
            if let Some(descriptor) = from.descriptor_of(set, &from.descriptor_ids())
                && let Some(copy) = importer.import(descriptor, &mut self.merged, new_uid)
            {
                self.link_descriptor(copy, &track_id.to_be_bytes());
                if track.original.media == Media::Data {
                    self.merged
                        .put(copy, property::SAMPLE_RATE, &self.rate.to_bytes());
                }
            }
        }
    }

    fn link_descriptor(&mut self, descriptor: SetId, track_id: &[u8]) {
        self.merged
            .put(descriptor, property::LINKED_TRACK, track_id);
        if let Some(uid) = self.merged.sets[descriptor].uid() {
            self.descriptors.push(uid);
        }
    }

    /// Copies descriptive metadata, except for the MXF Live set: the leader's applies to all.
    fn import_static_tracks(
        &mut self,
        importer: &mut SetImporter<'_>,
        new_uid: &mut impl FnMut() -> Uid,
    ) {
        let from = importer.from;
        let merged = &mut self.merged;
        for (source, target) in [(from.material, merged.material), (from.file, merged.file)] {
            for track in from.child_ids(&from.sets[source], property::TRACKS) {
                if !from.sets[track].is(class::STATIC_TRACK) || holds_live_set(from, track) {
                    continue;
                }
                let Some(copy) = importer.import(track, merged, new_uid) else {
                    continue;
                };
                let track_id = merged.free_track_id(target);
                merged.put(copy, property::TRACK_ID, &track_id.to_be_bytes());
                if let Some(uid) = merged.sets[copy].uid() {
                    merged.append(target, property::TRACKS, uid);
                }
            }
        }
    }

    fn import_preface_labels(&mut self, from: &MetadataGraph) {
        for list in [property::ESSENCE_CONTAINERS, property::DM_SCHEMES] {
            let labels = from.preface().get(list).unwrap_or_default();
            for label in batch_items(labels).filter_map(Ul::from_slice) {
                if !label.is(&label::LIVE_SCHEME) {
                    self.merged.append(self.merged.preface, list, label.0);
                }
            }
        }
    }

    /// `pattern` is the leader's operational pattern. `multiple_uid` is for a new multiple
    /// descriptor.
    fn finish(self, mut pattern: Ul, multiple_uid: Uid) -> Option<Header> {
        let mut merged = self.merged;
        merged.describe_with(&self.descriptors, multiple_uid, self.rate);
        // The qualifiers must now say multi-track.
        pattern.0[14] |= label::OP1A.0[14];
        merged.put(merged.preface, property::OPERATIONAL_PATTERN, &pattern.0);
        merged.find_packages().ok()?;
        let mut header = Header::from_metadata(merged).ok()?;
        header.left_out = self.left_out;
        Some(header)
    }
}

fn track_name(stream: &str, track: &Track) -> Vec<u8> {
    let name = match &track.name {
        Some(name) if name != stream => format!("{stream} {name}"),
        _ => stream.to_owned(),
    };
    let shortened: String = name.chars().take(LONGEST_NAME).collect();
    utf16(&shortened)
}

/// The material package's tracks that play the file package's track `track_id`.
fn material_tracks_of(metadata: &MetadataGraph, track_id: &[u8]) -> Vec<SetId> {
    let plays_it =
        |clip: SetId| metadata.sets[clip].get(property::SOURCE_TRACK_ID) == Some(track_id);
    let mut tracks = metadata.child_ids(metadata.material_package(), property::TRACKS);
    tracks.retain(|&track| {
        let clips = metadata.component_ids(&metadata.sets[track]);
        clips.into_iter().any(plays_it)
    });
    tracks
}

fn holds_live_set(metadata: &MetadataGraph, track: SetId) -> bool {
    let components = metadata.component_ids(&metadata.sets[track]);
    components
        .into_iter()
        .filter_map(|id| metadata.child(&metadata.sets[id], property::DM_FRAMEWORK))
        .any(|framework| framework.key.is(&label::LIVE_SET))
}
