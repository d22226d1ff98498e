//! Display order for pictures that did not come in MXF.

use super::coded::CodedPicture;
use super::order::ReorderBuffer;
use super::parser::PictureParser;
use crate::unit::Unit;

/// Reads each unit's picture, and gives the unit back once [`Unit::picture`] is certain. Units stay
/// in stored order, and none is added or left out.
#[derive(Default)]
pub struct DisplayOrder {
    parser: PictureParser,
    reorder: ReorderBuffer,
}

impl DisplayOrder {
    /// Takes the next unit as stored.
    pub fn push(&mut self, unit: Unit) {
        let coded = match unit.header.format().picture() {
            Some(track) => {
                let picture = unit.element(track).map(|element| &element.value[..]);
                let read = self.parser.read(track, picture);
                read.unwrap_or_else(|_| CodedPicture::unplaced(false))
            }
            None => CodedPicture::default(),
        };
        // A picture that breaks the order is kept, in the next free place.
        let _ = self.reorder.push(unit, coded);
    }

    /// Pictures are missing here, and no unit stands for them.
    pub fn note_loss(&mut self) {
        self.reorder.note_loss();
    }

    /// Places all that wait, as if nothing more were to come.
    pub fn flush(&mut self) {
        self.reorder.flush();
    }

    /// The next unit whose place is certain.
    pub fn pop(&mut self) -> Option<Unit> {
        self.reorder.pop()
    }
}
