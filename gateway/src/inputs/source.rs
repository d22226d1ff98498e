//! The interface that every kind of input has.

use std::time::Duration;

use anyhow::Result;
use mxf_klv::{Event, TrackerSample};

use crate::support::Stop;
use crate::support::srt::SrtStatistics;

/// What a source has to give, or to say.
pub(crate) enum Received {
    Event(Event),
    /// From a tracker, which has these in place of events.
    Sample(TrackerSample),
    Info(String),
    /// Warnings of one `kind` are logged at a limited rate.
    Warning {
        kind: &'static str,
        text: String,
    },
    /// Datagrams that did not come once and in order.
    IrregularPackets {
        kind: &'static str,
        count: u64,
    },
    /// What one of two legs has brought and missed since it was last reported.
    LegPackets {
        leg: u8,
        received: u64,
        missing: u64,
    },
    SrtStatistics(SrtStatistics),
}

/// Gives one stream's edit units. One thread calls [`UnitSource::advance`], and then
/// [`UnitSource::next_received`] until there is no more.
pub(crate) trait UnitSource: Send {
    /// The URL, with the port that the system chose if it was 0.
    fn location(&self) -> &str;

    /// Waits until something happens, or until `stop`. `false` means that the source has ended,
    /// and that what it has to give now is the last.
    fn advance(&mut self, stop: &Stop) -> Result<bool>;

    fn next_received(&mut self) -> Option<Received>;

    /// The bytes of stream so far.
    fn bytes(&self) -> u64;

    /// Whether it has found out what the stream holds.
    fn has_header(&self) -> bool;

    fn was_heard_within(&self, time: Duration) -> bool;

    /// Whether more has come than has been read.
    fn is_behind(&self) -> bool;

    /// An error that says why no unit has been read, if none has.
    fn require_units(&self) -> Result<()>;
}
