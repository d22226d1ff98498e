//! Pictures for the frames that an encoder left out.

use bytes::Bytes;

use super::coded::CodedPicture;
use super::mark::{EMPTY_H264, EMPTY_HEVC, PictureOrigin};
use super::mpeg2_repeat::Mpeg2Sequence;
use super::parser::PictureParser;
use super::properties::Picture;
use crate::metadata::Codec;
use crate::unit::Unit;

/// User data of no length.
const EMPTY_MPEG2: &[u8] = &[0, 0, 1, 0xb2];

/// Follows a stream's pictures, and makes ones that can be stored between them without changing how
/// any of them decodes.
#[derive(Default)]
pub struct PicturePadding {
    parser: PictureParser,
    mpeg2: Mpeg2Sequence,
    last: Option<(Unit, Bytes)>,
    /// The order count of the picture that is shown last so far.
    highest_count: i64,
    has_dependent_pictures: bool,
}

impl PicturePadding {
    /// Takes the next of the sender's own units, as stored.
    pub fn note(&mut self, unit: &Unit) {
        let Some(track) = unit.header.format().picture() else {
            return;
        };
        let Some(element) = unit.element(track) else {
            return;
        };
        if track.codec == Codec::Mpeg2 {
            self.mpeg2.read(&element.value);
        }
        let coded = self.parser.read(track, Some(&element.value));
        if let Some(order) = coded.ok().and_then(|coded| coded.order)
            && (order.restarts || unit.picture.is_key() || order.count > self.highest_count)
        {
            self.highest_count = order.count;
        }
        self.has_dependent_pictures |= !unit.picture.is_key();
        self.last = Some((unit.clone(), element.value.clone()));
    }

    /// A picture to store next and to show in that same place; `None` until one has been noted.
    /// Where the coding allows, it repeats an earlier picture. Otherwise it is empty.
    pub fn next_picture(&self) -> Option<(Bytes, Picture)> {
        let (unit, last_bytes) = self.last.as_ref()?;
        let track = unit.header.format().picture()?;
        let completes_order = unit.picture.completes_order;
        if !self.has_dependent_pictures && completes_order {
            return Some((last_bytes.clone(), unit.picture));
        }
        let count = self.highest_count + 1;
        let repeat = match track.codec {
            // Inside a run, one more picture would upset the order in which a decoder shows them.
            _ if !completes_order => None,
            Codec::Mpeg2 => self.mpeg2.repeat(count),
            _ => self.parser.repeat(track, count),
        };
        let empty = match track.codec {
            Codec::Hevc => EMPTY_HEVC,
            Codec::H264 => EMPTY_H264,
            _ => EMPTY_MPEG2,
        };
        let bytes = PictureOrigin::Padding.mark(repeat.as_deref().unwrap_or(empty));
        let picture = Picture {
            completes_order,
            ..CodedPicture::padding().picture
        };
        Some((bytes, picture))
    }
}
