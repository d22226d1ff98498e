//! What takes the place of an element that did not arrive, so that all others keep their timecode.

use bytes::Bytes;

use crate::anc::AncPacket;
use crate::metadata::{Codec, Media};
use crate::time::{Rate, Timecode};
use crate::triplet::Klv;
use crate::unit::Unit;

impl Unit {
    /// A unit at `timecode` with this one's picture, silence and empty data.
    pub fn stand_in(&self, timecode: Timecode) -> Unit {
        let mut unit = Unit {
            is_damaged: true,
            ..self.moved_to(timecode)
        };
        for element in &mut unit.elements {
            if !element.key.is_system_item() {
                self.blank(element, timecode);
            }
        }
        unit
    }

    fn blank(&self, element: &mut Klv, timecode: Timecode) {
        let format = self.header.format();
        let Some(track) = format.track_of(&element.key) else {
            element.value = Bytes::new();
            return;
        };
        match track.media {
            Media::Picture { .. } => {}
            Media::Sound { sample_rate, .. } => {
                let count = samples_in_unit(timecode, format.rate, sample_rate);
                // Silence in another coding cannot be made, and a repeat at least has the right
                // length.
                if let Some(silence) = track.silence(count, &element.value) {
                    element.value = silence.into();
                }
            }
            Media::Data if track.codec == Codec::Anc => {
                element.value = AncPacket::element(&[]).value
            }
            Media::Data => element.value = Bytes::new(),
        }
    }
}

/// At 30000/1001 the count differs from unit to unit, and must add up.
fn samples_in_unit(timecode: Timecode, edit_rate: Rate, sample_rate: u32) -> usize {
    let Some(sample_rate) = Rate::new(sample_rate, 1) else {
        return 0;
    };
    let start = edit_rate.rescale(timecode.frames(), sample_rate);
    let end = edit_rate.rescale(timecode.frames() + 1, sample_rate);
    (end - start) as usize
}
