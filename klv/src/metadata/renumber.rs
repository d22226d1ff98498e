//! Gives the tracks of merged streams numbers that differ.

use std::collections::{HashMap, HashSet};

use super::track::Track;
use crate::unit::Unit;

pub(super) struct RenumberedTrack {
    pub original: Track,
    /// Its number in the merged stream; `None` if it is left out.
    pub number: Option<u32>,
}

/// A registered element key counts the elements of its item and numbers each (ST 379-2). A private
/// one keeps its number unless another has it.
pub(super) fn renumber(
    streams: &[(&str, &Unit)],
    is_left_out: impl Fn(usize, &Track) -> bool,
) -> Vec<Vec<RenumberedTrack>> {
    let mut numbers = TrackNumbers::default();
    for (place, (_, unit)) in streams.iter().enumerate() {
        for track in &unit.header.format.tracks {
            if !is_left_out(place, track) && is_registered(unit, track) {
                let count = numbers.counts.entry(item_type(track)).or_default();
                *count = count.saturating_add(1);
            }
        }
    }
    let mut renumbered = Vec::new();
    for (place, (_, unit)) in streams.iter().enumerate() {
        let mut tracks = Vec::new();
        for track in &unit.header.format.tracks {
            let number = if is_left_out(place, track) {
                None
            } else {
                Some(numbers.assign(unit, track))
            };
            tracks.push(RenumberedTrack {
                original: track.clone(),
                number,
            });
        }
        renumbered.push(tracks);
    }
    renumbered
}

#[derive(Default)]
struct TrackNumbers {
    /// How many tracks there are of each item type.
    counts: HashMap<u8, u8>,
    /// How many of those have been numbered.
    ordinals: HashMap<u8, u8>,
    taken: HashSet<u32>,
}

impl TrackNumbers {
    fn assign(&mut self, unit: &Unit, track: &Track) -> u32 {
        let mut bytes = track.number.to_be_bytes();
        if is_registered(unit, track) {
            let ordinal = self.ordinals.entry(item_type(track)).or_default();
            *ordinal = ordinal.wrapping_add(1);
            bytes[1] = self.counts[&item_type(track)];
            bytes[3] = *ordinal;
        }
        let mut number = u32::from_be_bytes(bytes);
        while self.taken.contains(&number) {
            number = number.wrapping_add(1);
        }
        self.taken.insert(number);
        number
    }
}

fn is_registered(unit: &Unit, track: &Track) -> bool {
    unit.element(track)
        .is_some_and(|element| element.key.is_generic_container())
}

fn item_type(track: &Track) -> u8 {
    track.number.to_be_bytes()[0]
}
