//! The edit unit: what the reader yields and every consumer shares.

use std::sync::Arc;
use std::time::SystemTime;

use crate::metadata::{Header, Track};
use crate::picture::Picture;
use crate::system_item;
use crate::time::Timecode;
use crate::triplet::{Klv, total_size};

/// One content package. It carries its own header, so a consumer can start at any unit.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Unit {
    /// The header metadata in force.
    pub header: Arc<Header>,
    /// The timecode of the unit's place in the stream. Its picture is shown [`Picture::display_offset`] later.
    pub timecode: Timecode,
    /// System items and essence elements in the sender's order, without fill.
    pub elements: Vec<Klv>,
    /// How the first picture track's picture depends on others.
    pub picture: Picture,
    /// Whether this is the first unit after a header partition.
    pub opens_segment: bool,
    /// Whether it came before the first header, so that its flags are not known.
    pub is_early: bool,
    /// Whether a later header may have been lost, and with it a change of flags.
    pub has_stale_header: bool,
    /// Whether some of it was made up to keep the place of what did not arrive, or it may be wrong or out of place.
    pub is_damaged: bool,
    /// Whether [`Event::Foreseen`](crate::Event::Foreseen) has given it already.
    pub was_foreseen: bool,
    /// When the unit began to arrive, by the caller's clock.
    pub arrival: SystemTime,
}

impl Unit {
    /// A unit that depends on no other.
    pub fn new(header: Arc<Header>, timecode: Timecode, elements: Vec<Klv>, arrival: SystemTime) -> Unit {
        Unit {
            header,
            timecode,
            elements,
            picture: Picture::default(),
            opens_segment: false,
            is_early: false,
            has_stale_header: false,
            is_damaged: false,
            was_foreseen: false,
            arrival,
        }
    }

    /// Bytes that the elements take in a file.
    pub fn size(&self) -> usize {
        total_size(&self.elements)
    }

    /// The first element of `track`.
    pub fn element(&self, track: &Track) -> Option<&Klv> {
        self.elements.iter().find(|element| track.holds(&element.key))
    }

    /// Whether this unit comes straight after `previous`, in the same format.
    pub fn follows(&self, previous: &Unit) -> bool {
        self.timecode == previous.timecode.plus(1) && self.header.same_format(&previous.header)
    }

    /// This unit at another timecode, with its system item saying so.
    pub fn moved_to(&self, timecode: Timecode) -> Unit {
        let mut unit = Unit { timecode, opens_segment: false, ..self.clone() };
        system_item::restamp(&mut unit.elements, timecode.since(self.timecode), timecode);
        unit
    }
}
