//! The interface between an input and whatever uses its stream.

use mxf_klv::{Event, TrackerSample};

/// Takes one stream's events: its edit units, headers, endings and faults.
pub(crate) trait UnitConsumer: Send + Sync {
    /// This must never wait, since the caller may hold its group's lock.
    fn push(&self, event: &Event);

    /// Called after each event, with no lock held. A file input waits here for a slow consumer.
    fn wait_for_room(&self);

    /// A tracker has samples in place of events.
    fn push_sample(&self, _sample: &TrackerSample) {}

    /// The stream's first bytes have come, although its first unit may be long in coming.
    fn note_signal(&self) {}

    /// Whether an input that is being stopped should be read for a moment longer.
    fn needs_more(&self) -> bool {
        false
    }
}
