//! Display order for pictures that did not come in MXF.

use bytes::Bytes;

use super::coded::CodedPicture;
use super::mark::{EMPTY_H264, EMPTY_HEVC, PictureOrigin};
use super::order::ReorderBuffer;
use super::parser::PictureParser;
use super::properties::PictureKind;
use crate::conversion::Conversion;
use crate::metadata::Codec;
use crate::unit::Unit;

/// Reads each unit's picture, and gives the unit back once [`Unit::picture`] is certain. Units stay
/// in stored order, and none is left out.
#[derive(Default)]
pub struct DisplayOrder {
    parser: PictureParser,
    reorder: ReorderBuffer,
    last: Option<Unit>,
    last_b_picture: Option<Bytes>,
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
        if coded.picture.kind == PictureKind::B {
            let track = unit.header.format().picture();
            let element = track.and_then(|track| unit.element(track));
            self.last_b_picture = element.map(|element| element.value.clone());
        }
        self.last = Some(unit.clone());
        // A picture that breaks the order is kept, in the next free place.
        let _ = self.reorder.push(unit, coded);
    }

    /// Pictures are missing here, and no unit stands for them.
    pub fn note_loss(&mut self) {
        self.reorder.note_loss();
    }

    /// No more will come. If that is inside a run, stand-ins are added for its missing pictures, so
    /// that the others keep their places.
    pub fn finish(&mut self) {
        let missing = self.reorder.missing().into_iter();
        let stand_ins = missing.map_while(|count| self.stand_in(count)).collect();
        self.reorder.cut(stand_ins);
    }

    /// For the picture with this order `count`.
    fn stand_in(&self, count: i64) -> Option<Unit> {
        let last = self.last.as_ref()?;
        let track = last.header.format().picture()?;
        let picture = match (self.parser.repeat(track, count), track.codec) {
            (Some(repeat), _) => repeat.into(),
            (None, Codec::H264) => Bytes::from_static(EMPTY_H264),
            (None, Codec::Hevc) => Bytes::from_static(EMPTY_HEVC),
            (None, _) => PictureOrigin::Filler.mark(self.last_b_picture.as_ref()?),
        };
        let mut unit = last.stand_in(last.timecode);
        let mut elements = unit.elements.iter_mut();
        elements.find(|element| track.holds(&element.key))?.value = picture;
        unit.picture = CodedPicture::unplaced(false).picture;
        unit.conversion = Some(Conversion {
            is_picture_filled: true,
            ..Conversion::default()
        });
        Some(unit)
    }

    /// The next unit whose place is certain.
    pub fn pop(&mut self) -> Option<Unit> {
        self.reorder.pop()
    }
}
