//! Gives each unit its timecode: counted from the header's, and checked against all that the stream says later.

use crate::fault::Cause;
use crate::metadata::Header;
use crate::system_item;
use crate::time::Timecode;
use crate::triplet::Klv;

pub(super) struct Timeline {
    next: Timecode,
    /// What the last header said.
    stated: Timecode,
    stamps: Stamps,
}

/// How far the timecode in system items is to be believed.
#[derive(Clone, Copy)]
enum Stamps {
    /// The header may be one that a plain OP1a writer repeats unchanged, so the first stamp knows better.
    Decide,
    Unseen,
    /// The last one was this far ahead of the count.
    Once(i64),
    /// They have kept pace with the count.
    Steady(i64),
}

impl Timeline {
    pub(super) fn new(header: &Header, joined_late: bool) -> Timeline {
        let stamps = if joined_late && header.flags().is_none() { Stamps::Decide } else { Stamps::Unseen };
        Timeline { next: header.start(), stated: header.start(), stamps }
    }

    /// Takes a repeated header's word (MXF Live 5.1.1), unless it only repeats the last one's.
    pub(super) fn repeat_header(&mut self, header: &Header) -> Result<(), Cause> {
        let (expected, found) = (self.next, header.start());
        if std::mem::replace(&mut self.stated, found) == found || found == expected {
            return Ok(());
        }
        (self.next, self.stamps) = (found, Stamps::Unseen);
        Err(Cause::TimecodeJump { expected, found })
    }

    /// The timecode of the next unit, and a jump if its system item shows one.
    pub(super) fn count(&mut self, elements: &[Klv]) -> (Timecode, Result<(), Cause>) {
        let expected = self.next;
        let ahead = system_item::timecode(elements, expected).map(|stamp| stamp.since(expected));
        let (jump, stamps) = match (self.stamps, ahead) {
            (_, None) => (0, Stamps::Unseen),
            (Stamps::Decide, Some(ahead)) => (ahead, Stamps::Once(0)),
            (Stamps::Once(known) | Stamps::Steady(known), Some(ahead)) if ahead == known => (0, Stamps::Steady(known)),
            // A stamp that stands still is a stopped generator, not a step back.
            (Stamps::Steady(known), Some(ahead)) if ahead != known - 1 => (ahead - known, Stamps::Once(known)),
            (_, Some(ahead)) => (0, Stamps::Once(ahead)),
        };
        let found = expected.plus(jump);
        let jumped = jump != 0 && !matches!(self.stamps, Stamps::Decide);
        (self.next, self.stamps) = (found.plus(1), stamps);
        (found, if jumped { Err(Cause::TimecodeJump { expected, found }) } else { Ok(()) })
    }
}
