//! An MXF Live stream in any of the three modes (MXF Live 5.1).

use std::time::Duration;

use super::multiplexer::Multiplexer;
use crate::generic::{GenericPiece, GenericStreams};
use crate::metadata::{Identity, LiveFlags, StreamingMode};
use crate::partition::PartitionKind;
use crate::triplet::Klv;
use crate::unit::Unit;

/// A footer repeats the index up to this size, some twelve hours at 25 units a second; beyond it,
/// none.
const FOOTER_INDEX_BYTES: usize = 32 << 20;

struct OpenSegment {
    multiplexer: Multiplexer,
    flags: LiveFlags,
    /// Whether the timecode has been jammed since the last header.
    is_jammed: bool,
    last: Unit,
}

impl OpenSegment {
    /// Starts a partition with header metadata before `unit`, if `interval` has passed or there is
    /// a change to announce.
    fn repeat_header_if_due(&mut self, unit: &Unit, flags: LiveFlags, interval: Duration) {
        if unit.follows_jam {
            self.multiplexer.jam(unit.timecode);
            self.is_jammed = true;
        }
        let has_change = flags != self.flags || self.is_jammed;
        let interval = if has_change { Duration::ZERO } else { interval };
        if self.multiplexer.is_due(unit, interval) {
            self.multiplexer.write_index();
            self.flags = flags;
            self.is_jammed = false;
            let metadata = self.multiplexer.open_metadata(&unit.header, Some(flags));
            self.multiplexer
                .write_metadata(PartitionKind::Body, metadata);
        }
    }
}

/// Lays out units as an MXF Live stream. The caller sends what each method returns.
pub struct StreamWriter {
    identity: Identity,
    partition: Duration,
    segments: u32,
    open: Option<OpenSegment>,
    generic: GenericStreams,
}

impl StreamWriter {
    /// A stream whose header is repeated at the first key frame after each `partition`.
    pub fn new(identity: Identity, partition: Duration) -> StreamWriter {
        StreamWriter {
            identity,
            partition,
            segments: 0,
            open: None,
            generic: GenericStreams::default(),
        }
    }

    /// What to send for `unit`. A change in `flags` takes effect at the next key frame.
    /// A unit that does not follow the last one ends the segment, unless only its timecode has been
    /// jammed.
    pub fn push(&mut self, unit: &Unit, flags: LiveFlags) -> Vec<Klv> {
        let mode = flags.mode.unwrap_or(StreamingMode::Continuous);
        let is_key = unit.picture.is_key();
        let ends_segment = self.open.as_ref().is_some_and(|segment| {
            let changes = unit.opens_segment || flags.interest != segment.flags.interest;
            let goes_on =
                unit.continues(&segment.last) && unit.header.same_format(&segment.last.header);
            !goes_on || (is_key && changes && mode != StreamingMode::Continuous)
        });
        let mut triplets = if ends_segment {
            self.end_segment()
        } else {
            Vec::new()
        };

        let is_withheld = mode == StreamingMode::Intermittent && flags.interest == Some(false);
        let segment = match &mut self.open {
            Some(segment) => {
                segment.repeat_header_if_due(unit, flags, self.partition);
                segment
            }
            None if !is_key || is_withheld => return triplets,
            None => self.start_segment(unit, flags),
        };
        segment.multiplexer.write_unit(unit);
        segment.last.clone_from(unit);
        triplets.extend(segment.multiplexer.take());
        triplets
    }

    /// Keeps a generic stream's KLV. All go out before each footer, where a receiver that joined
    /// late gets them too.
    pub fn push_generic(&mut self, piece: &GenericPiece) {
        self.generic.add(piece);
    }

    /// What to send to end the segment, if one is open. A later unit starts the next.
    pub fn finish(&mut self) -> Vec<Klv> {
        let footer = self.end_segment();
        self.generic = GenericStreams::default();
        footer
    }

    fn start_segment(&mut self, first: &Unit, flags: LiveFlags) -> &mut OpenSegment {
        self.segments += 1;
        let identity = self.identity.for_segment(self.segments, first.arrival);
        let mut multiplexer = Multiplexer::new(first, identity, FOOTER_INDEX_BYTES);
        let metadata = multiplexer.open_metadata(&first.header, Some(flags));
        multiplexer.write_metadata(PartitionKind::Header, metadata);
        self.open.insert(OpenSegment {
            multiplexer,
            flags,
            is_jammed: false,
            last: first.clone(),
        })
    }

    fn end_segment(&mut self) -> Vec<Klv> {
        let Some(OpenSegment {
            mut multiplexer,
            flags,
            last,
            ..
        }) = self.open.take()
        else {
            return Vec::new();
        };
        multiplexer.write_generic(&self.generic);
        let metadata = multiplexer.final_metadata(&last.header, Some(flags));
        multiplexer.write_footer(metadata);
        multiplexer.take()
    }
}
