//! Which of a file's pictures a decoder cannot show.

use super::properties::Access;
use crate::unit::Unit;

/// Follows a file's units from its first. Pictures that depend on a stand-in count as decodable,
/// although with errors.
#[derive(Clone, Debug, Default)]
pub struct Decodability {
    position: i64,
    /// The display position of the first picture that can be decoded, once that has come.
    decodes_from: Option<i64>,
}

impl Decodability {
    /// Takes the next unit, and gives its picture's display position if that picture cannot be
    /// decoded.
    pub fn undecodable(&mut self, unit: &Unit) -> Option<i64> {
        let picture = unit.picture;
        let shown = self.position + i64::from(picture.display_offset);
        self.position += 1;
        // A stream that refreshes gradually has no key frames, and a decoder starts at its
        // parameter sets.
        if self.decodes_from.is_none() && (picture.is_key() || picture.has_parameters) {
            let is_closed = picture.access == Access::Closed;
            self.decodes_from = Some(if is_closed { 0 } else { shown });
        }
        let is_too_early = self.decodes_from.is_none_or(|first| shown < first);
        if picture.is_unreadable || is_too_early {
            Some(shown)
        } else {
            None
        }
    }
}
