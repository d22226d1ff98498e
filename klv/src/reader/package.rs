//! Gathers essence elements into content packages (ST 379-2), which nothing in the stream delimits.

use std::time::SystemTime;

use crate::fault::{Cause, cap};
use crate::label::Ul;
use crate::limits;
use crate::metadata::Format;
use crate::triplet::Klv;

/// The elements of one edit unit.
pub(super) struct Package {
    pub elements: Vec<Klv>,
    pub arrival: SystemTime,
    size: usize,
}

/// Whether each track has an element among `elements`.
pub(super) fn covers_tracks(elements: &[Klv], format: &Format) -> bool {
    format.tracks.iter().all(|track| elements.iter().any(|element| track.holds(&element.key)))
}

#[derive(Default)]
pub(super) struct Gatherer {
    open: Option<Package>,
    /// The keys of the last package.
    pattern: Vec<Ul>,
}

impl Gatherer {
    pub(super) fn add(&mut self, klv: Klv, arrival: SystemTime) -> Result<(), Cause> {
        let package = self.open.get_or_insert(Package { elements: Vec::new(), arrival, size: 0 });
        package.size += klv.size();
        package.elements.push(klv);
        cap("the count of elements in an edit unit", package.elements.len() as u64, limits::UNIT_ELEMENTS as u64)?;
        cap("the size of an edit unit", package.size as u64, limits::UNIT_BYTES as u64)
    }

    /// Whether a KLV with `key` would belong to the next package, or to none.
    pub(super) fn ends_before(&self, key: &Ul) -> bool {
        let Some([first, rest @ ..]) = self.open.as_ref().map(|package| &package.elements[..]) else { return false };
        let last = rest.last().unwrap_or(first);
        // MRX repeats a faster track's element within a package, so a key that follows itself stays.
        key.is_partition()
            || *key == first.key
            || (*key != last.key && rest.iter().any(|element| element.key == *key))
            || (key.is_system_item() && !last.key.is_system_item())
    }

    /// Whether the open package has all that the one before had, or as the first has an element of each track.
    pub(super) fn looks_whole(&self, format: &Format) -> bool {
        self.open.as_ref().is_some_and(|package| {
            let keys = || package.elements.iter().map(|element| element.key);
            match self.pattern.is_empty() {
                true => covers_tracks(&package.elements, format),
                false => keys().eq(self.pattern.iter().copied()),
            }
        })
    }

    pub(super) fn take(&mut self) -> Option<Package> {
        let package = self.open.take()?;
        self.pattern.clear();
        self.pattern.extend(package.elements.iter().map(|element| element.key));
        Some(package)
    }

    /// Forgets the stream, and says whether a package was open.
    pub(super) fn reset(&mut self) -> bool {
        std::mem::take(self).open.is_some()
    }
}
