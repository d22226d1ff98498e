//! The edit unit: what the reader yields and every consumer shares.

use std::sync::Arc;
use std::time::SystemTime;

use crate::conversion::Conversion;
use crate::metadata::{Header, Track};
use crate::picture::Picture;
use crate::system_item::{self, StampConvention};
use crate::time::Timecode;
use crate::triplet::{Klv, total_size};

/// One content package. It carries its own header, so a consumer can start at any unit.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Unit {
    /// The header metadata in force.
    pub header: Arc<Header>,
    /// The timecode of the unit's place in the stream. Its picture is shown
    /// [`Picture::display_offset`] later.
    pub timecode: Timecode,
    /// System items and essence elements in the sender's order, without fill.
    pub elements: Vec<Klv>,
    /// How the first picture track's picture depends on others.
    pub picture: Picture,
    /// Whether this is the first unit after a header partition.
    pub opens_segment: bool,
    /// Whether the timecode jumps here although nothing is missing, as when a camera is jammed.
    pub follows_jam: bool,
    /// Whether it came before the first header, so that its flags are not known.
    pub is_early: bool,
    /// Whether a later header may have been lost, and with it a change of flags.
    pub has_stale_header: bool,
    /// Whether some of it was made up to keep the place of what did not arrive, or it may be wrong
    /// or out of place.
    pub is_damaged: bool,
    /// Whether [`Event::Foreseen`](crate::Event::Foreseen) has given it already.
    pub was_foreseen: bool,
    /// When the unit began to arrive, by the caller's clock.
    pub arrival: SystemTime,
    /// Whether the frame shown at this place is of interest, if the source says so frame by frame.
    /// The header's flag then covers the whole run of pictures around such a frame.
    pub frame_interest: Option<bool>,
    /// `None` for a unit that came in MXF, and has kept its timecode.
    pub conversion: Option<Conversion>,
    pub(crate) stamp_convention: StampConvention,
}

impl Unit {
    /// A unit that depends on no other.
    pub fn new(
        header: Arc<Header>,
        timecode: Timecode,
        elements: Vec<Klv>,
        arrival: SystemTime,
    ) -> Unit {
        Unit {
            header,
            timecode,
            elements,
            picture: Picture::default(),
            opens_segment: false,
            follows_jam: false,
            is_early: false,
            has_stale_header: false,
            is_damaged: false,
            was_foreseen: false,
            arrival,
            frame_interest: None,
            conversion: None,
            stamp_convention: StampConvention::default(),
        }
    }

    /// Bytes that the elements take in a file.
    pub fn size(&self) -> usize {
        total_size(&self.elements)
    }

    /// The first element of `track`.
    pub fn element(&self, track: &Track) -> Option<&Klv> {
        self.elements
            .iter()
            .find(|element| track.holds(&element.key))
    }

    /// Every element of `track`. Compressed sound has one for each of its frames that starts in
    /// this unit.
    pub fn elements_of(&self, track: &Track) -> impl Iterator<Item = &Klv> {
        self.elements
            .iter()
            .filter(|element| track.holds(&element.key))
    }

    /// The samples of one of `track`'s [channels](Track::pcm_channels), counted from 0. Full scale
    /// is that of `i32`.
    pub fn samples(&self, track: &Track, channel: usize) -> Vec<i32> {
        track.samples(self.elements_of(track), channel)
    }

    /// Whether this unit comes straight after `previous`, in the same format.
    pub fn follows(&self, previous: &Unit) -> bool {
        self.timecode == previous.timecode.plus(1) && self.header.same_format(&previous.header)
    }

    /// Whether this unit's picture is the next after that of `previous`, so that it may need that
    /// to be decoded. Unlike [`Unit::follows`], this holds across a jam, and across a change in the
    /// other tracks.
    pub fn continues(&self, previous: &Unit) -> bool {
        let format = self.header.format();
        let before = previous.header.format();
        let coding = |track: &Track| (track.codec, track.media);
        (self.follows_jam || self.timecode == previous.timecode.plus(1))
            && format.rate == before.rate
            && format.picture().map(coding) == before.picture().map(coding)
    }

    /// This unit at another timecode, with its system item saying so.
    pub fn moved_to(&self, timecode: Timecode) -> Unit {
        self.restamped(timecode, timecode.since(self.timecode))
    }

    /// This unit in the same place of its stream, but under another timecode.
    pub fn relabelled(&self, timecode: Timecode) -> Unit {
        self.restamped(timecode, 0)
    }

    fn restamped(&self, timecode: Timecode, units_on: i64) -> Unit {
        let mut unit = Unit {
            timecode,
            opens_segment: false,
            follows_jam: false,
            ..self.clone()
        };
        system_item::restamp(
            &mut unit.elements,
            units_on,
            timecode,
            self.stamp_convention,
        );
        unit
    }

    /// What a file has to store before this unit, to show it first. `earlier` are the units that it
    /// [continues](Unit::continues), from a key frame on. Their copies have this unit's timeline
    /// and tracks.
    pub fn with_precharge(&self, earlier: &[&Unit]) -> Vec<Unit> {
        let places = -(earlier.len() as i64)..;
        let mut copies: Vec<Unit> = places
            .zip(earlier)
            .map(|(place, unit)| self.precharge_from(unit, place))
            .collect();
        if let Some(first) = copies.first_mut() {
            first.picture.lead_in = earlier.len() as u32;
        }
        copies
    }

    /// That of `earlier`, once it has this unit's timecode.
    fn conversion_for(&self, earlier: &Unit) -> Option<Conversion> {
        Some(Conversion {
            timecode_source: self.conversion?.timecode_source,
            ..earlier.conversion?
        })
    }

    fn precharge_from(&self, earlier: &Unit, place: i64) -> Unit {
        let timecode = self.timecode.plus(place);
        if earlier.header.same_format(&self.header) {
            return Unit {
                header: self.header.clone(),
                conversion: self.conversion_for(earlier),
                ..earlier.relabelled(timecode)
            };
        }
        let mut copy = Unit {
            picture: earlier.picture,
            is_damaged: earlier.is_damaged,
            ..self.stand_in(timecode)
        };
        let tracks = self.header.format().tracks.iter();
        let old_format = earlier.header.format();
        for track in tracks.filter(|track| track.is_picture()) {
            let is_same = |old: &&Track| {
                old.codec == track.codec && old.media == track.media && old.name == track.name
            };
            let old_track = old_format
                .tracks
                .iter()
                .find(is_same)
                .or(old_format.picture());
            let Some(picture) = old_track.and_then(|old| earlier.element(old)) else {
                continue;
            };
            let mut elements = copy.elements.iter_mut();
            if let Some(element) = elements.find(|element| track.holds(&element.key)) {
                element.value = picture.value.clone();
            }
        }
        copy
    }
}
