//! What the converter gives.

use mxf_klv::{TimecodeSource, Unit};

use crate::label::Label;

pub(crate) enum Converted {
    Frame(Box<Frame>),
    /// No more frames follow on from the last.
    End,
    /// Packets were lost.
    Loss,
    Warning {
        kind: &'static str,
        text: String,
    },
}

/// A unit whose timecode only counts from the start of its segment.
pub(crate) struct Frame {
    pub unit: Unit,
    /// What the bitstream or the container says of the frame that is shown at this place.
    pub timecode: Option<StatedTimecode>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct StatedTimecode {
    pub source: TimecodeSource,
    pub label: Label,
    /// How many frames before this one the label belongs.
    pub frames_before: u16,
}
