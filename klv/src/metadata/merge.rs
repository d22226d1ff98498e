//! Several streams as one: a header with the tracks of all, and units with the elements of all
//! (MXF Live 5.2.1).

use std::collections::HashSet;
use std::sync::Arc;

use super::header::Header;
use super::merge_header::{SID_SPACING, merged_header};
use super::renumber::{RenumberedTrack, renumber};
use super::track::Track;
use crate::generic::GenericStreams;
use crate::label::Ul;
use crate::triplet::Klv;
use crate::unit::Unit;

/// How to make one stream of several. The first leads: its timecode, flags, system item and display
/// order stand.
pub struct Merge {
    header: Arc<Header>,
    /// The tracks of each stream.
    tracks: Vec<Vec<RenumberedTrack>>,
}

impl Merge {
    /// Each stream is given by its name, which its tracks take, and by a unit, which shows its
    /// header and its keys. `None` if the result would be over the limits of a header.
    pub fn new(streams: &[(&str, &Unit)]) -> Option<Merge> {
        Merge::without_pictures_of(streams, &[])
    }

    /// As [`Merge::new`], without the picture tracks of the streams at `places`. The first stream
    /// keeps all its tracks.
    pub fn without_pictures_of(streams: &[(&str, &Unit)], places: &[usize]) -> Option<Merge> {
        let is_left_out =
            |place, track: &Track| place > 0 && track.is_picture() && places.contains(&place);
        let tracks = renumber(streams, is_left_out);
        let header = Arc::new(merged_header(streams, &tracks)?);
        Some(Merge { header, tracks })
    }

    /// One unit of `units`, which are each stream's in the order given to [`Merge::new`].
    pub fn unit(&self, units: &[&Unit]) -> Option<Unit> {
        let mut elements: Vec<Klv> = Vec::new();
        let all_tracks = self.tracks.iter().flatten();
        let track_numbers: HashSet<u32> = all_tracks.filter_map(|track| track.number).collect();
        for (place, (unit, tracks)) in units.iter().zip(&self.tracks).enumerate() {
            let from_earlier_streams = elements.len();
            for element in &unit.elements {
                let mut key = element.key;
                if key.is_system_item() {
                    if place > 0 {
                        continue;
                    }
                } else if let Some(track) = tracks.iter().find(|track| track.original.holds(&key)) {
                    let Some(number) = track.number else {
                        continue;
                    };
                    key.0[12..].copy_from_slice(&number.to_be_bytes());
                } else {
                    key = unused_key(key, &track_numbers, &elements[..from_earlier_streams])?;
                }
                elements.push(Klv::new(key, element.value.clone()));
            }
        }
        elements.sort_by_cached_key(|element| self.header.format.item_order(&element.key));
        let leader = units.first()?;
        // The index describes the first picture track, which a leader without one does not supply.
        let with_picture = units
            .iter()
            .find(|unit| unit.header.format.picture().is_some());
        Some(Unit {
            header: self.header.clone(),
            elements,
            is_damaged: units.iter().any(|unit| unit.is_damaged),
            picture: with_picture.unwrap_or(leader).picture,
            ..Unit::clone(leader)
        })
    }

    /// The generic streams of all, each stream's in the order given to [`Merge::new`], numbered as
    /// the header has them.
    pub fn generic_streams<'a>(
        streams: impl IntoIterator<Item = &'a GenericStreams>,
    ) -> GenericStreams {
        let mut merged = GenericStreams::default();
        for (place, generic) in (0u32..).zip(streams) {
            for mut piece in generic.pieces() {
                piece.sid = piece.sid.wrapping_add(place * SID_SPACING);
                merged.add(&piece);
            }
        }
        merged
    }
}

/// `key`, with its last byte changed if need be. An element that no track describes must not pass
/// for one that a track does. Nor may a key come twice, since that starts the next unit.
fn unused_key(mut key: Ul, track_numbers: &HashSet<u32>, earlier: &[Klv]) -> Option<Ul> {
    for _ in 0..=u8::MAX {
        let is_taken = track_numbers.contains(&key.track_number())
            || earlier.iter().any(|other| other.key.is(&key));
        if !is_taken {
            return Some(key);
        }
        key.0[15] = key.0[15].wrapping_add(1);
    }
    None
}
