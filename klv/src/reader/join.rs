//! Tells a partition that carries header metadata from bytes in the essence that look like one.

use super::unpatched::measure;

use crate::fault::{Cause, check_limit};
use crate::label::{self, Ul};
use crate::limits;
use crate::partition::{Partition, PartitionKind};
use crate::triplet::HeadError;

pub(super) enum ProbeResult {
    Join,
    Wait,
    /// With the cause, if it may have been a real header.
    Reject(Option<Cause>),
}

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
        let if_incomplete = if has_ended { ProbeResult::Reject(None) } else { ProbeResult::Wait };
        loop {
            let rest = bytes.get(self.offset..).ok_or(HeadError::Short);
            let measured = rest.and_then(measure);
            let (head, stray_bytes) = match measured {
                Ok(measured) => measured,
                Err(HeadError::Invalid) => return ProbeResult::Reject(None),
                Err(HeadError::Short)
                    if has_ended && matches!(self.stage, ProbeStage::Sets { end } if end <= bytes.len()) =>
                {
                    return ProbeResult::Join;
                }
                Err(HeadError::Short) => return if_incomplete,
            };
            let mut max_size = limits::PACK_BYTES;
            match self.stage {
                ProbeStage::Pack if !head.key.is_partition() || head.size() > max_size => {
                    return ProbeResult::Reject(None);
                }
                ProbeStage::Pack => {
                    let Some(value) = bytes.get(head.head_size..head.size() as usize) else {
                        return if_incomplete;
                    };
                    let pack = Partition::parse(&head.key, value);
                    let Some(pack) = pack.filter(|pack| pack.kind != PartitionKind::Footer) else {
                        return ProbeResult::Reject(None);
                    };
                    self.stage = ProbeStage::Primer { header_bytes: pack.header_bytes };
                }
                ProbeStage::Primer { header_bytes } if head.key.is(&label::PRIMER) => {
                    let size_check = check_limit("the size of the header metadata", header_bytes, limits::HEADER_BYTES);
                    if let Err(cause) = size_check {
                        return ProbeResult::Reject(Some(cause));
                    }
                    max_size = max_size.max(header_bytes);
                    self.stage = ProbeStage::Sets { end: self.offset + header_bytes as usize };
                }
                ProbeStage::Primer { .. } if head.key.is_fill() => {
                    max_size = max_size.saturating_sub(self.offset as u64)
                }
                ProbeStage::Primer { .. } => return ProbeResult::Reject(None),
                ProbeStage::Sets { .. } if ends_header(&head.key) => return ProbeResult::Join,
                ProbeStage::Sets { end } if self.offset >= end && !continues_header(&head.key) => {
                    return ProbeResult::Join;
                }
                ProbeStage::Sets { end } => max_size = end.saturating_sub(self.offset).max(u16::MAX.into()) as u64,
            }
            // Stray bytes after a KLV show only once they have come.
            if head.size() <= max_size
                && !has_ended
                && self.offset + head.size() as usize >= bytes.len()
                && matches!(self.stage, ProbeStage::Sets { .. })
            {
                return ProbeResult::Wait;
            }
            if head.size() > max_size || self.offset as u64 > limits::HEADER_BYTES + limits::PACK_BYTES {
                return ProbeResult::Reject(None);
            }
            self.offset += head.size() as usize + stray_bytes;
        }
    }
}

/// Keys that cannot be header metadata, whatever the partition's byte count says.
pub(super) fn ends_header(key: &Ul) -> bool {
    key.is_partition() || key.is(&label::INDEX_SEGMENT) || key.is(&label::RANDOM_INDEX) || key.is_generic_container()
}

/// Keys that are header metadata even beyond the byte count, which FFmpeg leaves at zero over UDP.
pub(super) fn continues_header(key: &Ul) -> bool {
    key.is_fill() || key.shares(&label::STRUCTURAL_SET, 10) || key.is(&label::LIVE_SET)
}
