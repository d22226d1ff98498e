//! Makes the headers that carry an input's new flags, and makes each only once.

use std::sync::Arc;

use mxf_klv::{Header, LiveFlags, StreamingMode, Timecode};

/// What is to differ from a source's own header.
#[derive(Clone, Default)]
pub(super) struct HeaderChanges {
    pub interest: Option<bool>,
    pub primary: Option<bool>,
    /// The timecode of a unit under it, if that is not the source's own.
    pub timecode: Option<Timecode>,
    pub clip_name: Option<Arc<str>>,
}

impl HeaderChanges {
    fn is_like(&self, other: &HeaderChanges) -> bool {
        let counting = |changes: &HeaderChanges| changes.timecode.map(Timecode::is_drop_frame);
        self.interest == other.interest
            && self.primary == other.primary
            && self.clip_name == other.clip_name
            && counting(self) == counting(other)
    }
}

struct MadeHeader {
    original: Arc<Header>,
    changes: HeaderChanges,
    made: Arc<Header>,
}

#[derive(Default)]
pub(super) struct HeaderCache {
    last: Option<MadeHeader>,
}

impl HeaderCache {
    pub(super) fn changed(
        &mut self,
        original: &Arc<Header>,
        changes: HeaderChanges,
    ) -> Arc<Header> {
        if changes.is_like(&HeaderChanges::default()) {
            return original.clone();
        }
        if let Some(last) = &self.last
            && Arc::ptr_eq(&last.original, original)
            && last.changes.is_like(&changes)
        {
            return last.made.clone();
        }
        let own = original.flags().unwrap_or(LiveFlags {
            generation: Some(0),
            mode: Some(StreamingMode::Continuous),
            ..LiveFlags::default()
        });
        let flags = LiveFlags {
            interest: changes.interest.or(own.interest),
            primary: changes.primary.or(own.primary),
            ..own
        };
        let clip_name = changes.clip_name.as_deref();
        let made = Arc::new(original.relabelled(flags, changes.timecode, clip_name));
        self.last = Some(MadeHeader {
            original: original.clone(),
            changes,
            made: made.clone(),
        });
        made
    }
}
