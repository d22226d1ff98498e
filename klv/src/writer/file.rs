//! An OP1a file that is valid while it grows.

use std::sync::Arc;
use std::time::Duration;

use super::multiplexer::Multiplexer;
use crate::generic::GenericStreams;
use crate::metadata::{Header, Identity};
use crate::partition::PartitionKind;
use crate::triplet::{Klv, SHORT_HEAD, total_size};
use crate::unit::Unit;

/// As RDD 9 has it. Readers visit every partition on opening, so shorter ones cost them seeks.
const PARTITION_DURATION: Duration = Duration::from_secs(10);
/// Room for the sender's metadata to grow between the first unit and the last.
const HEADER_PADDING: usize = 8192;

/// Lays out units that follow one another as an OP1a file. The caller writes what each method
/// returns.
pub struct FileWriter {
    pub(super) multiplexer: Multiplexer,
    first_header: Arc<Header>,
    last_header: Arc<Header>,
    header_bytes: usize,
}

/// The two writes that finish a file, in this order.
#[derive(Debug)]
pub struct Closing {
    /// To append: the last index, the generic streams, the footer and the RIP.
    pub tail: Vec<Klv>,
    /// To write at offset zero: the header partition, closed and complete, in exactly the room of
    /// the open one.
    pub header: Vec<Klv>,
}

impl FileWriter {
    /// A file that starts at `first`, which is still to be pushed.
    pub fn new(first: &Unit, identity: Identity) -> FileWriter {
        let mut multiplexer = Multiplexer::new(first, identity, usize::MAX);
        let mut metadata = multiplexer.open_metadata(&first.header, None);
        metadata.push(Klv::fill(HEADER_PADDING));
        let header_bytes = total_size(&metadata);
        multiplexer.write_metadata(PartitionKind::Header, metadata);
        FileWriter {
            multiplexer,
            first_header: first.header.clone(),
            last_header: first.header.clone(),
            header_bytes,
        }
    }

    /// A writer for a file that has its header partition already; `None` if the final metadata
    /// would not fit there.
    pub(super) fn resume(
        first: &Unit,
        identity: Identity,
        header_bytes: u64,
    ) -> Option<FileWriter> {
        let mut multiplexer = Multiplexer::new(first, identity, usize::MAX);
        let needed = total_size(&multiplexer.final_metadata(&first.header, None)) + SHORT_HEAD;
        multiplexer.skip_header(header_bytes);
        let header_bytes = header_bytes as usize;
        if needed > header_bytes {
            return None;
        }
        Some(FileWriter {
            multiplexer,
            first_header: first.header.clone(),
            last_header: first.header.clone(),
            header_bytes,
        })
    }

    /// What to append for `unit`.
    pub fn push(&mut self, unit: &Unit) -> Vec<Klv> {
        if self.multiplexer.is_due(unit, PARTITION_DURATION) {
            self.multiplexer.write_index();
        }
        self.multiplexer.write_unit(unit);
        self.last_header.clone_from(&unit.header);
        self.multiplexer.take()
    }

    /// Ends the file with the sender's latest metadata that fits the header's room: `footer`'s, if
    /// there was one.
    pub fn finish(mut self, footer: Option<&Header>, generic: &GenericStreams) -> Closing {
        self.multiplexer.write_generic(generic);
        let room = self.header_bytes - SHORT_HEAD;
        let updates = footer.into_iter().chain([&*self.last_header]);
        let fitting = updates
            .map(|header| self.multiplexer.final_metadata(header, None))
            .find(|metadata| total_size(metadata) <= room);
        let metadata =
            fitting.unwrap_or_else(|| self.multiplexer.final_metadata(&self.first_header, None));
        let mut pack = self.multiplexer.write_footer(metadata.clone());
        pack.header_bytes = self.header_bytes as u64;

        let mut header = vec![pack.to_klv()];
        let mut gap = self.header_bytes - total_size(&metadata);
        header.extend(metadata);
        // One fill item of 16 MiB would need a longer length field, and not every size could be
        // met.
        while gap > 0 {
            let size = if gap > 2 << 20 { 1 << 20 } else { gap };
            header.push(Klv::fill(size));
            gap -= size;
        }
        Closing {
            tail: self.multiplexer.take(),
            header,
        }
    }
}
