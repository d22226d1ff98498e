//! Collects the ancillary packets of one frame.

use mxf_klv::{AncPacket, AncPlace, Klv};

use super::payload::PayloadReader;
use crate::packet::AncCoding;

/// A camera sends a few dozen.
const MAX_PACKETS: usize = 1024;

/// The ancillary packets of one frame, in the order in which they came.
#[derive(Default)]
pub(crate) struct AncFrame {
    packets: Vec<(AncPlace, AncPacket)>,
}

impl AncFrame {
    /// Adds what is whole in `payload`. The error says what was wrong with the rest.
    pub(crate) fn add(&mut self, coding: AncCoding, payload: &[u8]) -> Result<(), &'static str> {
        let mut outcome = Ok(());
        for packet in PayloadReader::new(coding, payload)? {
            match packet {
                Ok(_) if self.packets.len() == MAX_PACKETS => {
                    return Err("a frame has more than 1,024 ancillary packets");
                }
                Ok(packet) => self.packets.push(packet),
                Err(cause) => outcome = outcome.and(Err(cause)),
            }
        }
        outcome
    }

    /// The ST 436 element, with each packet on its own line.
    pub(crate) fn into_element(self) -> Klv {
        AncPacket::placed_element(self.packets.iter().map(|(place, packet)| (*place, packet)))
    }
}
