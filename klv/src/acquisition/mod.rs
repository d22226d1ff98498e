//! Camera, lens and text metadata in a unit's data elements, decoded for display and export.

mod rdd18;
mod value;

pub use value::Value;

use crate::anc::AncPacket;
use crate::label::{TEXT_ELEMENT, Ul};
use crate::metadata::{Codec, Media, Track};
use crate::triplet::Klv;
use crate::unit::Unit;

/// The DID and SDID of RDD 18.
const ACQUISITION_SERVICE: [u8; 2] = [0x43, 0x05];

/// One value of one unit.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Reading {
    /// The name of the track that it came in, or the track's number if it has none.
    pub track: String,
    /// Such as `focus_distance_m`.
    pub name: &'static str,
    /// What it says.
    pub value: Value,
}

impl Unit {
    /// The RDD 18 values, in ANC or bare, and the ISXD or MRX text in this unit. What is malformed
    /// is passed over.
    pub fn readings(&self) -> Vec<Reading> {
        let mut readings = Vec::new();
        for element in &self.elements {
            if element.key.is_system_item() {
                continue;
            }
            let track = self.header.format().track_of(&element.key);
            for (name, value) in decode(element, track) {
                readings.push(Reading {
                    track: self.track_name(&element.key),
                    name,
                    value,
                });
            }
        }
        readings
    }

    /// The name of the track whose elements have `key`, or else its number.
    pub fn track_name(&self, key: &Ul) -> String {
        let track = self.header.format().track_of(key);
        track
            .and_then(|track| track.name.clone())
            .unwrap_or_else(|| format!("{:08x}", key.track_number()))
    }
}

fn decode(element: &Klv, track: Option<&Track>) -> Vec<(&'static str, Value)> {
    if track.is_some_and(|track| track.media != Media::Data) {
        Vec::new()
    } else if element.key.is_acquisition_set() {
        rdd18::read_set(element)
    } else if element.key.shares(&TEXT_ELEMENT, 12) {
        let text = String::from_utf8_lossy(&element.value).into_owned();
        if text.is_empty() {
            Vec::new()
        } else {
            vec![("text", Value::Text(text))]
        }
    } else if track.is_some_and(|track| track.codec == Codec::Anc) {
        // Sets run on across packets, whose first word only counts them.
        let packets = AncPacket::all_in(element).filter(|packet| packet.id == ACQUISITION_SERVICE);
        let words = packets.flat_map(|packet| packet.words.into_iter().skip(1));
        rdd18::read_sets(words.collect())
    } else {
        rdd18::read_sets(element.value.clone())
    }
}
