//! What the reader yields.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::SystemTime;

use crate::fault::{Cause, Fault};
use crate::generic::GenericPiece;
use crate::index::IndexSegment;
use crate::metadata::Header;
use crate::partition::Partition;
use crate::time::Timecode;
use crate::unit::Unit;

/// What the reader found, in stream order, except that a unit waits until its display order is
/// known.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    /// Header metadata in a header or a body partition.
    Header(Arc<Header>),
    /// An edit unit, or a stand-in for one.
    Unit(Arc<Unit>),
    /// A unit as it will most likely be yielded, for viewers: it may yet get another element, or
    /// prove damaged. These and the units that were not foreseen come in stream order.
    Foreseen(Arc<Unit>),
    /// So many units from this timecode on, which have been yielded or soon will be, may be wrong
    /// or in the wrong place.
    Doubt(Timecode, u64),
    /// A unit that arrived at this time waits, after a loss, for the header that will place it.
    Held(SystemTime),
    /// A KLV of a generic stream.
    Generic(GenericPiece),
    /// No more units follow on from the last.
    End(Ending),
    /// A partition, an index or a RIP went by; of use to a [`Survey`](crate::Survey).
    Layout(Layout),
    /// Something is wrong.
    Fault(Fault),
}

/// How a segment ended.
#[derive(Clone, Debug)]
pub enum Ending {
    /// With a footer, and its metadata if it had any.
    Footer(Option<Arc<Header>>),
    /// Without one.
    BrokenOff,
}

/// See [`Event::Layout`].
#[derive(Clone, Debug)]
pub struct Layout(pub(crate) LayoutItem);

#[derive(Clone, Debug)]
pub(crate) enum LayoutItem {
    Partition {
        pack: Partition,
        offset: u64,
        units_before: u64,
    },
    Index(IndexSegment),
    RandomIndex,
}

/// The events that wait to be taken.
#[derive(Default)]
pub(super) struct EventQueue {
    queue: VecDeque<Event>,
    /// The place in the stream at which the next fault is reported.
    pub offset: u64,
    /// How many units have been made, including those that still wait for their display order.
    pub units: u64,
}

impl EventQueue {
    pub(super) fn push(&mut self, event: Event) {
        self.queue.push_back(event);
    }

    pub(super) fn pop(&mut self) -> Option<Event> {
        self.queue.pop_front()
    }

    pub(super) fn fault(&mut self, cause: Cause) {
        self.push(Event::Fault(Fault {
            offset: self.offset,
            cause,
        }));
    }

    pub(super) fn layout(&mut self, item: LayoutItem) {
        self.push(Event::Layout(Layout(item)));
    }
}
