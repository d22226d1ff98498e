use mxf_klv::AncPacket;

use crate::label::Label;
use crate::packet::AncCoding;

/// Collects the ancillary packets of one frame.
#[derive(Default)]
pub(crate) struct AncFrame;

impl AncFrame {
    /// Adds what is whole in `payload`. The error says what was wrong with the rest.
    pub(crate) fn add(&mut self, coding: AncCoding, payload: &[u8]) -> Result<(), &'static str> {
        Ok(())
    }

    /// The ST 436 element, with each packet on its own line.
    pub(crate) fn into_element(self) -> mxf_klv::Klv {
        AncPacket::element(&[])
    }
}

/// Whether `payload` belongs to the second field of a frame.
pub(crate) fn is_second_field(coding: AncCoding, payload: &[u8]) -> bool {
    false
}

/// The RP 188 timecode among one frame's packets.
pub(crate) fn timecode(packets: &[AncPacket]) -> Option<Label> {
    None
}

/// What a camera says of itself in ancillary data. It is given every frame's packets, in order.
#[derive(Default)]
pub(crate) struct CameraStatus;

impl CameraStatus {
    pub(crate) fn push(&mut self, packets: &[AncPacket]) {}

    /// As of the last frame; `None` until a record flag has been seen.
    pub(crate) fn is_recording(&self) -> Option<bool> {
        None
    }

    pub(crate) fn clip_name(&self) -> Option<&str> {
        None
    }
}

pub fn fuzz(bytes: &[u8]) {}
