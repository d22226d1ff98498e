//! Tells a partition that carries header metadata from bytes in the essence that look like one.

use super::unpatched::measure;
use super::{continues_header, ends_header};
use crate::fault::{Cause, cap};
use crate::label;
use crate::limits;
use crate::partition::{Kind, Partition};
use crate::triplet::NoHead;

pub(super) enum Verdict {
    Join,
    Wait,
    /// With the cause, if it may have been a real header.
    Reject(Option<Cause>),
}

#[derive(Clone, Copy, Default)]
enum Due {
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
pub(super) struct Probe {
    at: usize,
    due: Due,
}

impl Probe {
    /// `bytes` start at the candidate, and are those of the last call or more. `ended` says that no more will come.
    pub(super) fn advance(&mut self, bytes: &[u8], ended: bool) -> Verdict {
        let short = if ended {
            Verdict::Reject(None)
        } else {
            Verdict::Wait
        };
        loop {
            let (head, stray) = match bytes.get(self.at..).map_or(Err(NoHead::Short), measure) {
                Ok(measured) => measured,
                Err(NoHead::Invalid) => return Verdict::Reject(None),
                Err(NoHead::Short)
                    if ended && matches!(self.due, Due::Sets { end } if end <= bytes.len()) =>
                {
                    return Verdict::Join;
                }
                Err(NoHead::Short) => return short,
            };
            let mut room = limits::PACK_BYTES;
            match self.due {
                Due::Pack if !head.key.is_partition() || head.size() > room => {
                    return Verdict::Reject(None);
                }
                Due::Pack => {
                    let Some(value) = bytes.get(head.head_size..head.size() as usize) else {
                        return short;
                    };
                    let pack = Partition::parse(&head.key, value);
                    let Some(pack) = pack.filter(|pack| pack.kind != Kind::Footer) else {
                        return Verdict::Reject(None);
                    };
                    self.due = Due::Primer {
                        header_bytes: pack.header_bytes,
                    };
                }
                Due::Primer { header_bytes } if head.key.is(&label::PRIMER) => {
                    if let Err(cause) = cap(
                        "the size of the header metadata",
                        header_bytes,
                        limits::HEADER_BYTES,
                    ) {
                        return Verdict::Reject(Some(cause));
                    }
                    room = room.max(header_bytes);
                    self.due = Due::Sets {
                        end: self.at + header_bytes as usize,
                    };
                }
                Due::Primer { .. } if head.key.is_fill() => {
                    room = room.saturating_sub(self.at as u64)
                }
                Due::Primer { .. } => return Verdict::Reject(None),
                Due::Sets { .. } if ends_header(&head.key) => return Verdict::Join,
                Due::Sets { end } if self.at >= end && !continues_header(&head.key) => {
                    return Verdict::Join;
                }
                Due::Sets { end } => room = end.saturating_sub(self.at).max(u16::MAX.into()) as u64,
            }
            // Stray bytes after a KLV show only once they have come.
            if head.size() <= room
                && !ended
                && self.at + head.size() as usize >= bytes.len()
                && matches!(self.due, Due::Sets { .. })
            {
                return Verdict::Wait;
            }
            if head.size() > room || self.at as u64 > limits::HEADER_BYTES + limits::PACK_BYTES {
                return Verdict::Reject(None);
            }
            self.at += head.size() as usize + stray;
        }
    }
}
