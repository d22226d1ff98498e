//! What each codec's header reader tells the framer.

use mxf_klv::Scan;

use super::format::Sequence;
use super::frame::{Fault, PictureTimecode};
use super::syntax::{AccessUnit, Syntax};

/// What the headers of one frame or field say.
#[derive(Default)]
pub(super) struct PictureHeaders {
    pub field: Option<Field>,
    /// Whether decoding can start here, given the parameter sets.
    pub is_key: bool,
    /// Whether it has parameter sets of every kind.
    pub has_sets: bool,
    /// How it is scanned, where the sequence allows interlace.
    pub scan: Scan,
    pub timecode: Option<PictureTimecode>,
    pub fault: Option<Fault>,
}

/// What tells whether two fields are one frame.
#[derive(Clone, Copy)]
pub(super) struct Field {
    pub is_bottom: bool,
    /// Both fields of a frame have the same.
    pub frame_number: u32,
    pub is_reference: bool,
    pub is_always_first: bool,
}

impl Field {
    pub(super) fn completes(self, first: Field) -> bool {
        !self.is_always_first
            && self.is_bottom != first.is_bottom
            && self.frame_number == first.frame_number
            && self.is_reference == first.is_reference
    }
}

/// Reads one track's pictures in stored order, and keeps their parameter sets.
pub(super) trait HeaderReader: Send {
    fn syntax(&self) -> Syntax;

    /// The parameter sets of a damaged picture replace none that are known.
    fn read(&mut self, picture: &AccessUnit, is_damaged: bool) -> PictureHeaders;

    /// The sequence that the last readable picture was of.
    fn sequence(&self) -> Option<&Sequence>;

    /// The last known parameter sets, with start codes.
    fn parameter_sets(&self) -> Vec<u8>;

    /// Forgets what a lost picture may have changed.
    fn note_loss(&mut self) {}
}

pub(super) fn interlaced(is_bottom_first: bool) -> Scan {
    if is_bottom_first {
        Scan::BottomFieldFirst
    } else {
        Scan::Interlaced
    }
}
