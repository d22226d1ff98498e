//! The last known parameter sets of one kind, as they came and as they were read.

use std::collections::BTreeMap;

use super::frame::Fault;
use super::syntax::without_padding;

/// For all sets of one kind.
const MAX_BYTES: usize = 64 << 10;

pub(super) struct ParameterSets<T> {
    by_id: BTreeMap<u32, (Box<[u8]>, T)>,
}

impl<T> Default for ParameterSets<T> {
    fn default() -> Self {
        ParameterSets {
            by_id: BTreeMap::new(),
        }
    }
}

impl<T> ParameterSets<T> {
    /// Keeps `nal`. Only if its bytes are new does `parse` read it, and give its id, which is to be
    /// within the codec's range.
    pub(super) fn put(
        &mut self,
        nal: &[u8],
        is_damaged: bool,
        parse: impl FnOnce(&[u8]) -> Option<(u32, T)>,
    ) -> Result<(), Fault> {
        let nal = without_padding(nal);
        if self.by_id.values().any(|(bytes, _)| **bytes == *nal) {
            return Ok(());
        }
        let parsed = if nal.len() <= MAX_BYTES {
            parse(nal)
        } else {
            None
        };
        let Some((id, set)) = parsed else {
            return if is_damaged {
                Ok(())
            } else {
                Err("has a parameter set that cannot be read")
            };
        };
        if is_damaged && self.by_id.contains_key(&id) {
            return Ok(());
        }
        self.by_id.remove(&id);
        let others: usize = self.by_id.values().map(|(bytes, _)| bytes.len()).sum();
        if others + nal.len() > MAX_BYTES {
            return Err("has more than 64 KiB of parameter sets");
        }
        self.by_id.insert(id, (nal.into(), set));
        Ok(())
    }

    pub(super) fn get(&self, id: u32) -> Option<&T> {
        self.by_id.get(&id).map(|(_, set)| set)
    }

    /// Appends them all, each with its start code.
    pub(super) fn write(&self, out: &mut Vec<u8>) {
        for (bytes, _) in self.by_id.values() {
            out.extend([0, 0, 0, 1]);
            out.extend_from_slice(bytes);
        }
    }
}
