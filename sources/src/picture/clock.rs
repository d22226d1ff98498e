//! The clock timestamps of H.264's `pic_timing` (D.1.3) and HEVC's `time_code` (D.2.27).

use super::bits::Bits;
use crate::label::Label;

/// The `counting_type` that leaves out frames 0 and 1 of most minutes.
const DROP_FRAME: u32 = 4;
const LAST_SECOND: [Option<u16>; 3] = [Some(59), Some(59), Some(23)];
/// Pictures are stored out of order by fewer frames than this.
const LONGEST_RUN: u16 = 16;
const SECONDS_MINUTES_HOURS_BITS: [u32; 3] = [6, 6, 5];

/// Reads timestamps in stored order. One may leave out the fields that have not changed.
#[derive(Default)]
pub(super) struct Clock {
    /// The last seconds, minutes and hours that were stated.
    carried: [Option<u16>; 3],
    last_frames: u16,
    /// GStreamer leaves out the leading fields that are zero, though they should carry over. Until
    /// a sender states an hour, it is taken to do the same.
    has_stated_hours: bool,
}

#[derive(Clone, Copy)]
pub(super) enum ClockLayout {
    H264 { offset_bits: u32 },
    Hevc,
}

impl Clock {
    /// Pictures were lost, and a change of a field may have gone with them.
    pub(super) fn forget(&mut self) {
        self.carried = [None; 3];
    }

    /// Reads `count` timestamps, and gives the first that is present and complete.
    pub(super) fn read(
        &mut self,
        bits: &mut Bits,
        count: u32,
        layout: ClockLayout,
    ) -> Option<Label> {
        let mut first = None;
        for _ in 0..count {
            match bits.flag() {
                Some(true) => {}
                Some(false) => continue,
                None => break,
            }
            let Some(label) = self.read_timestamp(bits, layout) else {
                break;
            };
            first = first.or(label);
            if skip_offset(bits, layout).is_none() {
                break;
            }
        }
        first
    }

    /// `None` if it is cut short. It has no label while a field has never been stated.
    fn read_timestamp(&mut self, bits: &mut Bits, layout: ClockLayout) -> Option<Option<Label>> {
        let (scan_bits, frame_bits) = match layout {
            ClockLayout::H264 { .. } => (3, 8),
            ClockLayout::Hevc => (1, 9),
        };
        bits.skip(scan_bits)?;
        let is_drop_frame = bits.number(5)? == DROP_FRAME;
        let is_full = bits.flag()?;
        // The discontinuity flag, and the flag for a frame number that was left out.
        bits.skip(2)?;
        let frames = bits.number(frame_bits)? as u16;
        let is_midnight = self.carried == LAST_SECOND && frames + LONGEST_RUN < self.last_frames;
        self.has_stated_hours &= !is_midnight;
        self.last_frames = frames;
        let mut fields = if self.has_stated_hours {
            self.carried
        } else {
            [Some(0); 3]
        };
        for (field, width) in fields.iter_mut().zip(SECONDS_MINUTES_HOURS_BITS) {
            if !is_full && !bits.flag()? {
                break;
            }
            *field = Some(bits.number(width)? as u16);
            self.has_stated_hours |= width == SECONDS_MINUTES_HOURS_BITS[2];
        }
        self.carried = fields;
        let [Some(seconds), Some(minutes), Some(hours)] = fields else {
            return Some(None);
        };
        Some(Label::new([hours, minutes, seconds, frames], is_drop_frame))
    }
}

fn skip_offset(bits: &mut Bits, layout: ClockLayout) -> Option<()> {
    let length = match layout {
        ClockLayout::H264 { offset_bits } => offset_bits,
        ClockLayout::Hevc => bits.number(5)?,
    };
    bits.skip(length)
}
