//! A timecode as a source states it.

use mxf_klv::Timecode;

/// Hours, minutes, seconds and frames, before it is known what rate they count at. Above 30 frames
/// a second, some sources count pairs of frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    pub(crate) fields: [u16; 4],
    pub(crate) is_drop_frame: bool,
}

impl Label {
    /// `None` unless the fields are a time of day.
    pub(crate) fn new(fields: [u16; 4], is_drop_frame: bool) -> Option<Label> {
        let [hours, minutes, seconds, _] = fields;
        (hours < 24 && minutes < 60 && seconds < 60).then_some(Label {
            fields,
            is_drop_frame,
        })
    }

    /// The first frame that it stands for, at `base` frames a second and `factor` to a label.
    pub(crate) fn at_base(self, base: u16, factor: u16) -> Timecode {
        let [hours, minutes, seconds, frames] = self.fields;
        let fields = [hours, minutes, seconds, frames.saturating_mul(factor)];
        Timecode::new(0, base, self.is_drop_frame).with_label(fields)
    }

    /// Reads the eight time nibbles of ST 12-1, from the frames' units to the hours' tens.
    pub(crate) fn from_nibbles(nibbles: [u8; 8]) -> Option<Label> {
        const DROP_FRAME: u8 = 0b100;
        let field = |index: usize, tens_mask: u8| {
            let units = nibbles[index] & 0x0f;
            (units < 10).then(|| u16::from(10 * (nibbles[index + 1] & tens_mask) + units))
        };
        let fields = [field(6, 3)?, field(4, 7)?, field(2, 7)?, field(0, 3)?];
        Label::new(fields, nibbles[1] & DROP_FRAME != 0)
    }
}
