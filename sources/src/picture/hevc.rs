//! Reads the headers of HEVC pictures (ITU-T H.265, 7.3 and annex D).
//!
//! In a field sequence each field stays a picture of its own. The two of a frame need not be stored
//! together, and decoders give them out one by one.

use std::ops::RangeInclusive;

use super::bits::{Bits, payload, payload_start};
use super::clock::{Clock, ClockLayout};
use super::format::Sequence;
use super::frame::PictureTimecode;
use super::headers::{HeaderReader, PictureHeaders};
use super::hevc_sets::{HEADER_BYTES, Sps, Vps, read_pps, read_sps, read_vps};
use super::parameter_sets::ParameterSets;
use super::sei;
use super::syntax::{AccessUnit, Role, Syntax, is_hevc_base_layer};
use crate::label::Label;

const RANDOM_ACCESS: RangeInclusive<u8> = 16..=23;
const VPS: u8 = 32;
const SPS: u8 = 33;
const PPS: u8 = 34;
const PREFIX_SEI: u8 = 39;
const SUFFIX_SEI: u8 = 40;
const TIME_CODE: usize = 136;

#[derive(Default)]
pub(super) struct HevcHeaders {
    video_sets: ParameterSets<Vps>,
    sequence_sets: ParameterSets<Sps>,
    /// The id of each one's sequence parameter set.
    picture_sets: ParameterSets<u32>,
    active: Option<Sequence>,
    clock: Clock,
}

impl HeaderReader for HevcHeaders {
    fn syntax(&self) -> Syntax {
        Syntax::Hevc
    }

    fn read(&mut self, picture: &AccessUnit, is_damaged: bool) -> PictureHeaders {
        let mut headers = PictureHeaders::default();
        let mut has_kinds = [false; 3];
        let mut has_slice = false;
        for (role, nal) in picture
            .contents()
            .filter(|(_, nal)| is_hevc_base_layer(nal))
        {
            let kind = nal[0] >> 1;
            if role == Role::FirstSlice {
                has_slice = true;
                let is_key = RANDOM_ACCESS.contains(&kind);
                if let Some(sequence) = self.sequence_of(nal, is_key) {
                    self.active = Some(sequence);
                    headers.is_key = is_key;
                }
                continue;
            }
            // A suffix that comes before the slices is left over from the last picture.
            if kind == PREFIX_SEI || (kind == SUFFIX_SEI && has_slice) {
                let timecode = self.read_time_code(nal).map(PictureTimecode::Sei);
                headers.timecode = headers.timecode.or(timecode);
                continue;
            }
            let stored = match kind {
                VPS => self.video_sets.put(nal, is_damaged, read_vps),
                SPS => self.sequence_sets.put(nal, is_damaged, read_sps),
                PPS => self.picture_sets.put(nal, is_damaged, read_pps),
                _ => continue,
            };
            has_kinds[usize::from(kind - VPS)] = true;
            headers.fault = headers.fault.or(stored.err());
        }
        headers.has_sets = has_kinds == [true; 3];
        headers
    }

    fn sequence(&self) -> Option<&Sequence> {
        self.active.as_ref()
    }

    fn parameter_sets(&self) -> Vec<u8> {
        let mut sets = Vec::new();
        self.video_sets.write(&mut sets);
        self.sequence_sets.write(&mut sets);
        self.picture_sets.write(&mut sets);
        sets
    }

    fn note_loss(&mut self) {
        self.clock.forget();
    }
}

impl HevcHeaders {
    /// 7.3.6.1.
    fn sequence_of(&self, slice: &[u8], is_key: bool) -> Option<Sequence> {
        let payload = payload_start(slice, HEADER_BYTES)?;
        let mut bits = Bits::new(&payload);
        bits.skip(1 + u32::from(is_key))?;
        let sps_id = self.picture_sets.get(bits.golomb()?)?;
        let sps = self.sequence_sets.get(*sps_id)?;
        let mut sequence = sps.sequence.clone();
        if let Some(vps) = self.video_sets.get(sps.vps_id) {
            sequence.rate = sequence.rate.or(vps.rate);
        }
        Some(sequence)
    }

    fn read_time_code(&mut self, nal: &[u8]) -> Option<Label> {
        let payload = payload(nal, HEADER_BYTES)?;
        let (_, message) = sei::messages(&payload).find(|&(kind, _)| kind == TIME_CODE)?;
        let mut bits = Bits::new(message);
        let count = bits.number(2)?;
        self.clock.read(&mut bits, count, ClockLayout::Hevc)
    }
}
