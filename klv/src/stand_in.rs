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
        let mut unit = Unit { is_damaged: true, ..self.moved_to(timecode) };
        unit.elements
            .iter_mut()
            .filter(|element| !element.key.is_system_item())
            .for_each(|element| self.blank(element, timecode));
        unit
    }

    fn blank(&self, element: &mut Klv, timecode: Timecode) {
        let format = self.header.format();
        let track = format.tracks.iter().find(|track| track.holds(&element.key));
        element.value = match track.map(|track| (track.codec, track.media)) {
            Some((_, Media::Picture { .. })) => return,
            Some((_, Media::Sound { sample_rate, .. })) => {
                // At 30000/1001 the count differs from unit to unit, and must add up.
                let samples_to = |frames| Rate::new(sample_rate, 1).map_or(0, |rate| format.rate.rescale(frames, rate));
                let samples = (samples_to(timecode.frames() + 1) - samples_to(timecode.frames())) as usize;
                // Silence in another coding cannot be made, and a repeat at least has the right length.
                let Some(silence) = track.and_then(|track| track.silence(samples, &element.value)) else {
                    return;
                };
                silence.into()
            }
            Some((Codec::Anc, _)) => AncPacket::element(&[]).value,
            _ => Bytes::new(),
        };
    }
}
