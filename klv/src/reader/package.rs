//! Assembles essence elements into content packages (ST 379-2), which nothing in the stream
//! delimits.

use super::framer::{ReceiveTime, UnconfirmedKlv};
use crate::fault::{Cause, check_limit};
use crate::label::Ul;
use crate::limits;
use crate::metadata::Format;
use crate::system_item::StampDialect;
use crate::time::Timecode;
use crate::triplet::Klv;

/// The elements of one edit unit, or as many of them as came without a break.
#[derive(Default)]
pub(super) struct ContentPackage {
    /// Those that are whole.
    pub elements: Vec<Klv>,
    /// Every key that was seen, in order.
    pub keys: Vec<Ul>,
    pub received: ReceiveTime,
    /// Bytes that it took in the stream, with its fill.
    pub size: u64,
    /// Whether anything may be missing between the package before and this.
    pub is_after_break: bool,
    /// Whether that is only a guess from its late arrival.
    pub is_only_late: bool,
    /// Whether it lacks its first elements.
    pub starts_late: bool,
    /// Whether it lacks its last elements.
    pub ends_early: bool,
    /// Whether it, or its place, may not be what the sender meant.
    pub is_doubtful: bool,
    /// The timecode that its system item states.
    pub stamp: Option<Timecode>,
    /// How the sender writes that timecode.
    pub dialect: Option<StampDialect>,
    /// Its system item's count.
    pub continuity: Option<u16>,
}

impl ContentPackage {
    pub(super) fn is_complete(&self) -> bool {
        !self.starts_late && !self.ends_early
    }
}

/// Whether each track has a key among `keys`.
pub(super) fn covers_tracks(keys: &[Ul], format: &Format) -> bool {
    format
        .tracks
        .iter()
        .all(|track| keys.iter().any(|key| track.holds(key)))
}

#[derive(Default)]
pub(super) struct PackageAssembler {
    open: Option<ContentPackage>,
    /// The keys of the last complete package. Until there is one, all keys seen, in the usual
    /// order.
    pub pattern: Vec<Ul>,
    pattern_is_seen: bool,
    /// Whether there has been a break since the last package began.
    pub is_after_break: bool,
}

impl PackageAssembler {
    /// Adds an element, or only its key if it is torn.
    pub(super) fn add(
        &mut self,
        key: Ul,
        whole: Option<Klv>,
        size: u64,
        received: ReceiveTime,
        format: &Format,
    ) -> Result<(), Cause> {
        if !self.pattern_is_seen
            && !self.pattern.contains(&key)
            && self.pattern.len() < limits::UNIT_ELEMENTS
        {
            self.pattern.push(key);
            self.pattern
                .sort_by_cached_key(|key| format.item_order(key));
        }
        let is_after_break = std::mem::take(&mut self.is_after_break);
        let package = self.open.get_or_insert(ContentPackage {
            received,
            is_after_break,
            ..ContentPackage::default()
        });
        package.ends_early |= whole.is_none();
        package.size += size;
        package.keys.push(key);
        if let Some(element) = whole {
            package.elements.push(element);
        }
        check_limit(
            "the count of elements in an edit unit",
            package.keys.len() as u64,
            limits::UNIT_ELEMENTS as u64,
        )?;
        check_limit(
            "the size of an edit unit",
            package.size,
            limits::UNIT_BYTES as u64,
        )
    }

    pub(super) fn add_fill(&mut self, size: u64) {
        if let Some(package) = &mut self.open {
            package.size += size;
        }
    }

    pub(super) fn is_open(&self) -> bool {
        self.open.is_some()
    }

    pub(super) fn doubt(&mut self) {
        if let Some(package) = &mut self.open {
            package.is_doubtful = true;
        }
    }

    /// Whether a KLV with `key` would belong to the next package, or to none.
    pub(super) fn ends_before(&self, key: &Ul) -> bool {
        let Some(package) = &self.open else {
            return false;
        };
        let (Some(first), Some(last)) = (package.keys.first(), package.keys.last()) else {
            return false;
        };
        let opens_pattern =
            self.pattern.first() == Some(key) && (package.is_after_break || self.pattern_is_seen);
        // MRX repeats a faster track's element within a package, so a key that follows itself
        // stays, unless it leads.
        let comes_again = if key == last {
            key == first && (opens_pattern || !package.is_after_break)
        } else {
            opens_pattern || package.keys.contains(key)
        };
        key.is_partition() || comes_again || (key.is_system_item() && !last.is_system_item())
    }

    /// Whether the open package has got as far as the one before did. The first needs an element of
    /// each track.
    pub(super) fn has_its_end(&self, format: &Format) -> bool {
        let Some(package) = &self.open else {
            return false;
        };
        if self.pattern_is_seen {
            self.pattern.ends_with(&package.keys)
        } else {
            covers_tracks(&package.keys, format)
        }
    }

    /// The open package and `last`, if together they are shaped like the package before.
    pub(super) fn preview(
        &self,
        mut last: Option<UnconfirmedKlv<'_>>,
    ) -> Option<(Vec<Klv>, ReceiveTime)> {
        let open = self.open.as_ref();
        let has_break = self.is_after_break || open.is_some_and(|package| package.is_after_break);
        if !self.pattern_is_seen || has_break {
            return None;
        }
        let open_keys = open.map_or(&[][..], |package| &package.keys);
        if open_keys.len() >= self.pattern.len() {
            last = None;
        }
        let keys = open_keys.iter().copied().chain(last.map(|last| last.key));
        if !keys.eq(self.pattern.iter().copied()) {
            return None;
        }
        let received = match open {
            Some(package) => package.received,
            None => last?.received,
        };
        let open_elements = open.map_or(&[][..], |package| &package.elements);
        let last_element = last.map(|last| Klv::new(last.key, last.value.to_vec()));
        let elements = open_elements.iter().cloned().chain(last_element).collect();
        Some((elements, received))
    }

    /// `is_cut` says that a break, and not the next package, ends it.
    pub(super) fn take(&mut self, is_cut: bool, format: &Format) -> Option<ContentPackage> {
        let has_its_end = !is_cut || self.has_its_end(format);
        let mut package = self.open.take()?;
        package.ends_early |= !has_its_end;
        if package.is_after_break {
            let lacks_a_track = !self.pattern_is_seen
                && !covers_tracks(&package.keys, format)
                && !package.ends_early;
            package.starts_late = package.keys.first() != self.pattern.first() || lacks_a_track;
        }
        Some(package)
    }

    /// Whether `package` has more or fewer of some element than the one before had.
    pub(super) fn is_misshapen(&self, package: &ContentPackage) -> bool {
        let count = |keys: &[Ul], key| keys.iter().filter(|other| *other == key).count();
        self.pattern_is_seen
            && package.keys != self.pattern
            && self
                .pattern
                .iter()
                .any(|key| count(&package.keys, key) != count(&self.pattern, key))
    }

    pub(super) fn learn(&mut self, package: &ContentPackage) {
        let is_sound = package.is_complete() && !package.is_doubtful;
        let has_its_start =
            self.pattern_is_seen || !package.is_after_break || package.keys == self.pattern;
        if is_sound && has_its_start {
            self.pattern.clone_from(&package.keys);
            self.pattern_is_seen = true;
        }
    }

    /// Whether `later`, which came after a break, could be the rest of `earlier`.
    pub(super) fn could_continue(&self, earlier: &ContentPackage, later: &ContentPackage) -> bool {
        let place = |key: Option<&Ul>| self.pattern.iter().position(|known| Some(known) == key);
        earlier.ends_early
            && later.starts_late
            && place(earlier.keys.last()) < place(later.keys.first())
    }
}
