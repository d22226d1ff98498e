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
/// A GOP of ten seconds at 60 frames a second.
const MAX_WITHHELD_UNITS: usize = 600;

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
        // A partition should start with a key frame (MXF Live 5.1.1), but a source that is not cut
        // at key frames would then have the start of each take lost or mistimed.
        let cannot_wait = has_change
            && (unit.frame_interest.is_some() || unit.conversion.is_some())
            && self.multiplexer.is_between_runs();
        if cannot_wait || self.multiplexer.is_due(unit, interval) {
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
    /// The units since the last key frame that have not been sent, if a take may start among them.
    withheld: Vec<Unit>,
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
            withheld: Vec::new(),
        }
    }

    /// What to send for `unit`. A change in `flags` takes effect at the next key frame, or for a
    /// converted source at the next run of pictures.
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
            None if is_withheld => {
                self.withhold(unit);
                return triplets;
            }
            None if is_key => self.start_segment(unit, flags),
            None => match self.start_inside_gop(unit, flags) {
                Some(segment) => segment,
                None => return triplets,
            },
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

    fn withhold(&mut self, unit: &Unit) {
        let is_key = unit.picture.is_key();
        let continues = self
            .withheld
            .last()
            .is_some_and(|last| unit.continues(last));
        if is_key || !continues || self.withheld.len() >= MAX_WITHHELD_UNITS {
            self.withheld.clear();
        }
        if unit.frame_interest.is_some() && (is_key || !self.withheld.is_empty()) {
            self.withheld.push(unit.clone());
        }
    }

    /// Starts a segment with the withheld units that `unit` needs, if there are any.
    fn start_inside_gop(&mut self, unit: &Unit, flags: LiveFlags) -> Option<&mut OpenSegment> {
        let withheld = std::mem::take(&mut self.withheld);
        if !unit.continues(withheld.last()?) {
            return None;
        }
        let precharge = unit.with_precharge(&Vec::from_iter(&withheld));
        let segment = self.start_segment(precharge.first()?, flags);
        for earlier in &precharge {
            segment.multiplexer.write_unit(earlier);
        }
        Some(segment)
    }

    fn start_segment(&mut self, first: &Unit, flags: LiveFlags) -> &mut OpenSegment {
        self.withheld.clear();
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
