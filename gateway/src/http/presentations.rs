//! What is on offer under `/live/NAME/`: the inputs' live outputs, and what has been received.

use std::sync::Arc;

use mxf_cloud::IngestReceiver;

use crate::support::{Published, RunningParts, SegmentStore};

#[derive(Clone)]
pub(super) struct Presentations {
    pub parts: Published<RunningParts>,
    /// `None` unless `ingest.enabled` is set.
    pub ingest: Option<Arc<IngestReceiver>>,
}

impl Presentations {
    pub(super) fn segments_of(&self, input: &str) -> Option<Arc<SegmentStore>> {
        self.parts.current().input(input)?.segments.clone()
    }
}
