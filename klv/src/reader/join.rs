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

/// Walks from a candidate partition pack to the key after its header metadata, consuming nothing, so that a
/// look-alike's lengths cannot swallow the real header behind it.
#[derive(Default)]
pub(super) struct HeaderProbe {
    at: usize,
    due: ProbeStage,
}

impl HeaderProbe {
    /// `bytes` start at the candidate, and are those of the last call or more. `ended` says that no more will come.
    pub(super) fn advance(&mut self, bytes: &[u8], ended: bool) -> ProbeResult {
        let short = if ended {
            ProbeResult::Reject(None)
        } else {
            ProbeResult::Wait
        };
        loop {
            let (head, stray) = match bytes.get(self.at..).map_or(Err(HeadError::Short), measure) {
                Ok(measured) => measured,
                Err(HeadError::Invalid) => return ProbeResult::Reject(None),
                Err(HeadError::Short)
                    if ended
                        && matches!(self.due, ProbeStage::Sets { end } if end <= bytes.len()) =>
                {
                    return ProbeResult::Join;
                }
                Err(HeadError::Short) => return short,
            };
            let mut room = limits::PACK_BYTES;
            match self.due {
                ProbeStage::Pack if !head.key.is_partition() || head.size() > room => {
                    return ProbeResult::Reject(None);
                }
                ProbeStage::Pack => {
                    let Some(value) = bytes.get(head.head_size..head.size() as usize) else {
                        return short;
                    };
                    let pack = Partition::parse(&head.key, value);
                    let Some(pack) = pack.filter(|pack| pack.kind != PartitionKind::Footer) else {
                        return ProbeResult::Reject(None);
                    };
                    self.due = ProbeStage::Primer {
                        header_bytes: pack.header_bytes,
                    };
                }
                ProbeStage::Primer { header_bytes } if head.key.is(&label::PRIMER) => {
                    if let Err(cause) = check_limit(
                        "the size of the header metadata",
                        header_bytes,
                        limits::HEADER_BYTES,
                    ) {
                        return ProbeResult::Reject(Some(cause));
                    }
                    room = room.max(header_bytes);
                    self.due = ProbeStage::Sets {
                        end: self.at + header_bytes as usize,
                    };
                }
                ProbeStage::Primer { .. } if head.key.is_fill() => {
                    room = room.saturating_sub(self.at as u64)
                }
                ProbeStage::Primer { .. } => return ProbeResult::Reject(None),
                ProbeStage::Sets { .. } if ends_header(&head.key) => return ProbeResult::Join,
                ProbeStage::Sets { end } if self.at >= end && !continues_header(&head.key) => {
                    return ProbeResult::Join;
                }
                ProbeStage::Sets { end } => {
                    room = end.saturating_sub(self.at).max(u16::MAX.into()) as u64
                }
            }
            // Stray bytes after a KLV show only once they have come.
            if head.size() <= room
                && !ended
                && self.at + head.size() as usize >= bytes.len()
                && matches!(self.due, ProbeStage::Sets { .. })
            {
                return ProbeResult::Wait;
            }
            if head.size() > room || self.at as u64 > limits::HEADER_BYTES + limits::PACK_BYTES {
                return ProbeResult::Reject(None);
            }
            self.at += head.size() as usize + stray;
        }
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
