//! What a [`SourceReader`](crate::SourceReader) yields.

use mxf_klv::Event;

/// The events of an MXF Live stream, and remarks on the source that it is made from.
#[derive(Debug)]
pub enum SourceEvent {
    /// As [`mxf_klv::Reader`] gives them.
    Stream(Event),
    /// Something for the operator. The same `kind` should be logged at a limited rate.
    Warning {
        /// A fixed word.
        kind: &'static str,
        /// One line.
        text: String,
    },
}
