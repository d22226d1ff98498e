//! Several streams as one: a header with the tracks of all, and units with the elements of all (MXF Live 5.2.1).

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::SystemTime;

use super::codec::Media;
use super::graph::{MetadataGraph, SetId};
use super::header::Header;
use super::identity::{Identity, UidRole};
use super::import::SetImporter;
use super::model::{class, property};
use super::set::Uid;
use super::track::Track;
use crate::fields::utf16;
use crate::generic::GenericStreams;
use crate::label::{self, Ul};
use crate::triplet::Klv;
use crate::unit::Unit;

/// Instance UIDs need differ only within one header.
const SEED: u128 = 0x6d0c2e91_5f47_4b3a_9e58_000000000000;
/// The generic streams of the nth stream are numbered from n times this.
const SID_SPACING: u32 = 1 << 16;
const LONGEST_NAME: usize = 256;

/// How to make one stream of several. The first leads: its timecode, flags, system item and display order stand.
pub struct Merge {
    header: Arc<Header>,
    /// For each stream, its tracks and their new numbers; none for a track that is left out.
    numbers: Vec<Vec<(Track, Option<u32>)>>,
}

impl Merge {
    /// Each stream is given by its name, which its tracks take, and by a unit, which shows its header and its keys.
    /// `None` if the result would be over the limits of a header.
    pub fn new(streams: &[(&str, &Unit)]) -> Option<Merge> {
        Merge::without_pictures_of(streams, &[])
    }

    /// As [`Merge::new`], without the picture tracks of the streams at `places`. The first stream keeps all its tracks.
    pub fn without_pictures_of(streams: &[(&str, &Unit)], places: &[usize]) -> Option<Merge> {
        let (&(leader_name, leader), others) = streams.split_first()?;
        let is_left_out = |place, track: &Track| place > 0 && track.is_picture() && places.contains(&place);
        let numbers = renumber(streams, is_left_out);
        let mut left_out = Vec::new();
        let rate = leader.header.format.rate;
        let (identity, mut count) = (Identity::new(SEED.to_be_bytes(), SystemTime::UNIX_EPOCH), 0);
        let mut merged = leader.header.metadata.clone();
        // A stream that was merged before has some of these.
        let mut new_uid = || loop {
            count += 1;
            let uid = identity.uid(UidRole::Structure, count);
            if leader.header.metadata.find(&uid).is_none() {
                return uid;
            }
        };

        let own_descriptors = merged.descriptor_ids();
        let mut descriptors = Vec::new();
        for (track, (described, number)) in merged.essence_track_ids().into_iter().zip(&numbers[0]) {
            let track_id = merged.sets[track].get(property::TRACK_ID)?.to_vec();
            let name = track_name(leader_name, described);
            for user in merged.material_tracks_of(&track_id).into_iter().chain([track]) {
                merged.put(user, property::TRACK_NAME, &name);
            }
            merged.put(track, property::TRACK_NUMBER, &(*number)?.to_be_bytes());
            if let Some(descriptor) = merged.descriptor_of(&merged.sets[track], &own_descriptors) {
                merged.put(descriptor, property::LINKED_TRACK, &track_id);
                descriptors.extend(merged.sets[descriptor].uid());
            }
        }
        for (place, (name, unit)) in (1..).zip(others) {
            let from = &unit.header.metadata;
            let mut importer = SetImporter { from, sid_shift: place as u32 * SID_SPACING, copied: HashMap::new() };
            for (track, (described, number)) in from.essence_track_ids().into_iter().zip(&numbers[place]) {
                let Some(number) = number else {
                    left_out.push(format!("{name}: {described}"));
                    continue;
                };
                let definition = from.definition(&from.sets[track]);
                let track_id =
                    merged.add_essence_track(&track_name(name, described), definition, *number, rate, &mut new_uid);
                let descriptor = from.descriptor_of(&from.sets[track], &from.descriptor_ids());
                if let Some(descriptor) = descriptor.and_then(|id| importer.import(id, &mut merged, &mut new_uid)) {
                    merged.put(descriptor, property::LINKED_TRACK, &track_id.to_be_bytes());
                    if described.media == Media::Data {
                        merged.put(descriptor, property::SAMPLE_RATE, &rate.to_bytes());
                    }
                    descriptors.extend(merged.sets[descriptor].uid());
                }
            }
            merged.import_static_tracks(&mut importer, &mut new_uid);
            for list in [property::ESSENCE_CONTAINERS, property::DM_SCHEMES] {
                let labels =
                    crate::fields::batch_items(from.preface().get(list).unwrap_or_default()).filter_map(Ul::from_slice);
                labels
                    .filter(|label| !label.is(&label::LIVE_SCHEME))
                    .for_each(|label| merged.append(merged.preface, list, label.0));
            }
        }
        merged.describe_with(&descriptors, new_uid(), rate);
        let mut pattern = leader.header.pattern();
        pattern.0[14] |= label::OP1A.0[14];
        merged.put(merged.preface, property::OPERATIONAL_PATTERN, &pattern.0);
        merged.find_packages().ok()?;
        let mut header = Header::from_metadata(merged).ok()?;
        header.left_out = left_out;
        Some(Merge { header: Arc::new(header), numbers })
    }

    /// One unit of `units`, which are each stream's in the order given to [`Merge::new`].
    pub fn unit(&self, units: &[&Unit]) -> Option<Unit> {
        let mut elements: Vec<Klv> = Vec::new();
        let numbered: HashSet<u32> = self.numbers.iter().flatten().filter_map(|(_, number)| *number).collect();
        for (place, (unit, numbers)) in units.iter().zip(&self.numbers).enumerate() {
            let earlier = elements.len();
            for element in unit.elements.iter().filter(|element| place == 0 || !element.key.is_system_item()) {
                let mut key = element.key;
                match numbers.iter().find(|(track, _)| track.holds(&key)) {
                    Some((_, Some(number))) => key.0[12..].copy_from_slice(&number.to_be_bytes()),
                    Some((_, None)) => continue,
                    // An element that no track describes must not pass for one that a track does. Nor may a key
                    // come twice, since that starts the next unit.
                    None if !key.is_system_item() => {
                        let free = (0..=u8::MAX).map(|step| key.0[15].wrapping_add(step));
                        let taken = |last| {
                            numbered.contains(&(key.track_number() & !0xff | u32::from(last)))
                                || elements[..earlier]
                                    .iter()
                                    .any(|other| other.key.shares(&key, 15) && other.key.0[15] == last)
                        };
                        key.0[15] = free.into_iter().find(|&last| !taken(last))?;
                    }
                    None => {}
                }
                elements.push(Klv { key, value: element.value.clone() });
            }
        }
        elements.sort_by_cached_key(|element| self.header.format.item_order(&element.key));
        let is_damaged = units.iter().any(|unit| unit.is_damaged);
        // The index describes the first picture track, which a leader without one does not supply.
        let ordered = units.iter().find(|unit| unit.header.format.picture().is_some()).or(units.first())?;
        Some(Unit {
            header: self.header.clone(),
            elements,
            is_damaged,
            picture: ordered.picture,
            ..Unit::clone(units.first()?)
        })
    }

    /// The generic streams of all, each stream's in the order given to [`Merge::new`], numbered as the header has them.
    pub fn generic_streams<'a>(streams: impl IntoIterator<Item = &'a GenericStreams>) -> GenericStreams {
        let mut merged = GenericStreams::default();
        for (place, own) in (0u32..).zip(streams) {
            for mut piece in own.pieces() {
                piece.sid = piece.sid.wrapping_add(place * SID_SPACING);
                merged.add(&piece);
            }
        }
        merged
    }
}

fn track_name(input: &str, track: &Track) -> Vec<u8> {
    let own = track.name.as_ref().filter(|own| *own != input);
    utf16(&own.map_or(input.to_owned(), |own| format!("{input} {own}")).chars().take(LONGEST_NAME).collect::<String>())
}

/// A registered element key counts the elements of its item and numbers each (ST 379-2). A private one keeps its
/// number unless another has it.
fn renumber(streams: &[(&str, &Unit)], is_left_out: impl Fn(usize, &Track) -> bool) -> Vec<Vec<(Track, Option<u32>)>> {
    let is_registered =
        |unit: &Unit, track: &Track| unit.element(track).is_some_and(|element| element.key.is_generic_container());
    let item = |track: &Track| track.number.to_be_bytes()[0];
    let mut counts: HashMap<u8, u8> = HashMap::new();
    for (place, (_, unit)) in streams.iter().enumerate() {
        let kept = unit.header.format.tracks.iter().filter(|track| !is_left_out(place, track));
        for track in kept.filter(|track| is_registered(unit, track)) {
            counts.entry(item(track)).and_modify(|count| *count = count.saturating_add(1)).or_insert(1);
        }
    }
    let (mut given, mut taken) = (HashMap::<u8, u8>::new(), HashSet::new());
    let mut number = |unit: &Unit, track: &Track| {
        let mut bytes = track.number.to_be_bytes();
        if is_registered(unit, track) {
            let ordinal = given.entry(item(track)).or_default();
            *ordinal = ordinal.wrapping_add(1);
            (bytes[1], bytes[3]) = (counts[&item(track)], *ordinal);
        }
        let wanted = u32::from_be_bytes(bytes);
        (0..).map(|step| wanted.wrapping_add(step)).find(|&number| taken.insert(number)).unwrap_or(wanted)
    };
    let numbered = streams.iter().enumerate().map(|(place, (_, unit))| {
        let tracks = unit.header.format.tracks.iter();
        tracks.map(|track| (track.clone(), (!is_left_out(place, track)).then(|| number(unit, track)))).collect()
    });
    numbered.collect()
}

impl MetadataGraph {
    /// The material package's tracks that play the file package's track `track_id`.
    fn material_tracks_of(&self, track_id: &[u8]) -> Vec<SetId> {
        let mut tracks = self.child_ids(self.material_package(), property::TRACKS);
        tracks.retain(|&track| {
            self.component_ids(&self.sets[track])
                .iter()
                .any(|&clip| self.sets[clip].get(property::SOURCE_TRACK_ID) == Some(track_id))
        });
        tracks
    }

    /// Descriptive metadata, but for the MXF Live set: the leader's speaks for all.
    fn import_static_tracks(&mut self, importer: &mut SetImporter<'_>, new_uid: &mut impl FnMut() -> Uid) {
        let from = importer.from;
        for (source, target) in [(from.material, self.material), (from.file, self.file)] {
            for track in from.child_ids(&from.sets[source], property::TRACKS) {
                let frameworks = from
                    .component_ids(&from.sets[track])
                    .into_iter()
                    .filter_map(|id| from.child(&from.sets[id], property::DM_FRAMEWORK));
                let is_wanted = from.sets[track].is(class::STATIC_TRACK)
                    && frameworks.into_iter().all(|set| !set.key.is(&label::LIVE_SET));
                if let Some(copy) = is_wanted.then(|| importer.import(track, self, new_uid)).flatten() {
                    self.put(copy, property::TRACK_ID, &self.free_track_id(target).to_be_bytes());
                    self.sets[copy].uid().into_iter().for_each(|uid| self.append(target, property::TRACKS, uid));
                }
            }
        }
    }
}
