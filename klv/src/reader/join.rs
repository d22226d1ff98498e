//! Tells a partition that carries header metadata from bytes in the essence that look like one.

use std::ops::ControlFlow::{self, Break, Continue};

use super::unpatched::measure;

use crate::fault::{Cause, check_limit};
use crate::label::{self, Ul};
use crate::limits;
use crate::partition::{Partition, PartitionKind};
use crate::triplet::{HeadError, KlvHead};

pub(super) enum ProbeResult {
    Join,
    Wait,
    /// With the cause, if it may have been a real header.
    Reject(Option<Cause>),
}

/// The most bytes that a KLV may have in its place, unless it has settled the matter.
type SizeLimit = ControlFlow<ProbeResult, u64>;

#[derive(Clone, Copy, Default)]
enum ProbeStage {
    #[default]
    Pack,
    Primer {
        header_bytes: u64,
    },
    Sets {
        end: usize,
    },
}

/// Walks from a candidate partition pack to the key after its header metadata, consuming nothing,
/// so that a look-alike's lengths cannot swallow the real header behind it.
#[derive(Default)]
pub(super) struct HeaderProbe {
    offset: usize,
    stage: ProbeStage,
}

impl HeaderProbe {
    /// `bytes` start at the candidate, and are those of the last call or more. `has_ended` says
    /// that no more will come.
    pub(super) fn advance(&mut self, bytes: &[u8], has_ended: bool) -> ProbeResult {
        loop {
            if let Break(result) = self.pass_klv(bytes, has_ended) {
                return match result {
                    ProbeResult::Wait if has_ended => ProbeResult::Reject(None),
                    result => result,
                };
            }
        }
    }

    /// Moves past the next KLV, unless it settles the matter or has not come yet.
    fn pass_klv(&mut self, bytes: &[u8], has_ended: bool) -> ControlFlow<ProbeResult> {
        let has_all_sets = matches!(self.stage, ProbeStage::Sets { end } if end <= bytes.len());
        let rest = bytes.get(self.offset..).ok_or(HeadError::Short);
        let (head, stray_bytes) = match rest.and_then(measure) {
            Ok(measured) => measured,
            Err(HeadError::Invalid) => return Break(ProbeResult::Reject(None)),
            Err(HeadError::Short) if has_ended && has_all_sets => return Break(ProbeResult::Join),
            Err(HeadError::Short) => return Break(ProbeResult::Wait),
        };
        let max_size = match self.stage {
            ProbeStage::Pack => self.check_pack(&head, bytes)?,
            ProbeStage::Primer { header_bytes } => self.check_primer(&head.key, header_bytes)?,
            ProbeStage::Sets { end } => self.check_set(&head.key, end)?,
        };
        if head.size() > max_size {
            return Break(ProbeResult::Reject(None));
        }
        let klv_end = self.offset + head.size() as usize;
        // Stray bytes after a KLV show only once they have come.
        if !has_ended && klv_end >= bytes.len() && matches!(self.stage, ProbeStage::Sets { .. }) {
            return Break(ProbeResult::Wait);
        }
        if self.offset as u64 > limits::HEADER_BYTES + limits::PACK_BYTES {
            return Break(ProbeResult::Reject(None));
        }
        self.offset = klv_end + stray_bytes;
        Continue(())
    }

    fn check_pack(&mut self, head: &KlvHead, bytes: &[u8]) -> SizeLimit {
        if !head.key.is_partition() || head.size() > limits::PACK_BYTES {
            return Break(ProbeResult::Reject(None));
        }
        let Some(value) = bytes.get(head.head_size..head.size() as usize) else {
            return Break(ProbeResult::Wait);
        };
        match Partition::parse(&head.key, value) {
            Some(pack) if pack.kind != PartitionKind::Footer => {
                self.stage = ProbeStage::Primer {
                    header_bytes: pack.header_bytes,
                };
                Continue(limits::PACK_BYTES)
            }
            _ => Break(ProbeResult::Reject(None)),
        }
    }

    /// Only fill may come between the pack and the primer.
    fn check_primer(&mut self, key: &Ul, header_bytes: u64) -> SizeLimit {
        if key.is_fill() {
            return Continue(limits::PACK_BYTES.saturating_sub(self.offset as u64));
        }
        if !key.is(&label::PRIMER) {
            return Break(ProbeResult::Reject(None));
        }
        let what = "the size of the header metadata";
        if let Err(cause) = check_limit(what, header_bytes, limits::HEADER_BYTES) {
            return Break(ProbeResult::Reject(Some(cause)));
        }
        self.stage = ProbeStage::Sets {
            end: self.offset + header_bytes as usize,
        };
        Continue(limits::PACK_BYTES.max(header_bytes))
    }

    /// `end` is where the pack says that the header metadata ends.
    fn check_set(&self, key: &Ul, end: usize) -> SizeLimit {
        if ends_header(key) || (self.offset >= end && !continues_header(key)) {
            return Break(ProbeResult::Join);
        }
        let bytes_left = end.saturating_sub(self.offset);
        Continue(bytes_left.max(u16::MAX.into()) as u64)
    }
}

/// Keys that cannot be header metadata, whatever the partition's byte count says.
pub(super) fn ends_header(key: &Ul) -> bool {
    key.is_partition()
        || key.is(&label::INDEX_SEGMENT)
        || key.is(&label::RANDOM_INDEX)
        || key.is_generic_container()
}

/// Keys that are header metadata even beyond the byte count, which FFmpeg leaves at zero over UDP.
pub(super) fn continues_header(key: &Ul) -> bool {
    key.is_fill() || key.shares(&label::STRUCTURAL_SET, 10) || key.is(&label::LIVE_SET)
}
