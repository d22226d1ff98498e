//! Where a fragment's samples are, and the `mdat` that they are taken from.

use mp4_atom::TrunEntry;

use crate::boxes::common::NOT_SYNC;
use crate::boxes::outline::{MAX_EMPTY_SAMPLES, MAX_SAMPLES};
use crate::boxes::tree::malformed;
use crate::error::CmafError;

/// One track's samples in one `mdat`.
pub(super) struct TrackRun {
    pub track_id: u32,
    pub time: Option<i64>,
    /// The index of their sample entry.
    pub description: Option<u32>,
    pub samples: Vec<SampleRef>,
}

pub(super) struct SampleRef {
    /// Every field of it is set.
    pub entry: TrunEntry,
    /// Its position in the stream.
    pub offset: u64,
}

impl SampleRef {
    pub(super) fn is_sync(&self) -> bool {
        self.entry.flags.is_some_and(|flags| flags & NOT_SYNC == 0)
    }
}

/// An `mdat`'s body, and what is left of the samples and bytes that it can account for.
pub(super) struct MediaData<'a> {
    bytes: &'a [u8],
    start: u64,
    samples_left: usize,
    bytes_left: usize,
}

impl<'a> MediaData<'a> {
    pub(super) fn new(bytes: &'a [u8], start: u64) -> MediaData<'a> {
        let samples_left = MAX_SAMPLES.min(MAX_EMPTY_SAMPLES + bytes.len());
        MediaData {
            bytes,
            start,
            samples_left,
            bytes_left: bytes.len(),
        }
    }

    /// Checks a count of samples before anything is allocated for them.
    pub(super) fn reserve(&mut self, count: usize) -> Result<(), CmafError> {
        let left = self.samples_left.checked_sub(count);
        self.samples_left =
            left.ok_or_else(|| malformed("a fragment has more samples than its mdat can hold"))?;
        Ok(())
    }

    pub(super) fn take(&mut self, sample: &SampleRef) -> Option<&'a [u8]> {
        let start = usize::try_from(sample.offset.checked_sub(self.start)?).ok()?;
        let bytes = self
            .bytes
            .get(start..)?
            .get(..sample.entry.size? as usize)?;
        // Samples that overlap could make any amount of output.
        self.bytes_left = self.bytes_left.checked_sub(bytes.len())?;
        Some(bytes)
    }
}
