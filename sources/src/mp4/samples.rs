//! A track's samples in stored order: those of the `moov`, and then those of the fragments.

use std::io::{self, Read, Seek};

use super::boxes::{MovieFile, malformed};
use super::fragments::FragmentCursor;
use super::table::{Sample, TableCursor};

const MAX_SAMPLE_BYTES: u32 = 128 << 20;

#[derive(Clone)]
pub(super) struct SampleCursor {
    table: TableCursor,
    fragments: Option<FragmentCursor>,
    /// The size of the samples so far. An empty one counts as a byte.
    bytes: u64,
}

impl SampleCursor {
    pub(super) fn new(table: TableCursor, fragments: Option<FragmentCursor>) -> SampleCursor {
        SampleCursor {
            table,
            fragments,
            bytes: 0,
        }
    }

    /// A sample that it gives is all in the file. After an error it must not be asked again.
    pub(super) fn next(
        &mut self,
        file: &mut MovieFile<impl Read + Seek>,
    ) -> io::Result<Option<Sample>> {
        let sample = match (self.table.next()?, &mut self.fragments) {
            (None, Some(fragments)) => fragments.next(file, self.table.decode_time)?,
            (sample, _) => sample,
        };
        let Some(sample) = sample else {
            return Ok(None);
        };
        if sample.end() > file.length {
            let length = file.length;
            return Err(malformed(format!("the file is cut short at byte {length}")));
        }
        if sample.size > MAX_SAMPLE_BYTES {
            let offset = sample.offset;
            return Err(malformed(format!(
                "the sample at byte {offset} is over 128 MiB"
            )));
        }
        // Otherwise a small file could go on for ever, by listing the same bytes again.
        self.bytes += u64::from(sample.size.max(1));
        if self.bytes > file.length {
            return Err(malformed("its samples add up to more than the file"));
        }
        Ok(Some(sample))
    }
}
