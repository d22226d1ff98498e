//! A movie's frame rate, and the timecode of its first picture.

use std::io::{self, Read, Seek};

use bytes::Buf;
use mxf_klv::{Rate, Timecode};

use super::boxes::{MovieFile, malformed};
use super::track::Track;
use crate::label::Label;

/// Over nine hours at 60 frames a second.
const MAX_SURVEYED: i64 = 2_000_000;
// The flags of a `tmcd` entry.
const DROP_FRAME: u64 = 1;
const COUNTER: u64 = 8;

/// What a picture track's tables say.
pub(super) struct PictureTiming {
    /// `None` unless the pictures are evenly spaced.
    pub rate: Option<Rate>,
    mean_rate: f64,
    /// The track's time of the picture that comes first, once they are in order.
    pub earliest: i64,
    /// How many come before the start of the edit.
    pre_roll: i64,
}

impl PictureTiming {
    /// `None` if the track has no picture.
    pub(super) fn survey(
        track: &Track,
        file: &mut MovieFile<impl Read + Seek>,
    ) -> Option<PictureTiming> {
        let mut samples = track.samples.clone();
        let mut count = 0;
        let mut ticks = 0;
        let mut earliest = i64::MAX;
        let mut pre_roll = 0;
        let mut last_decode_time: Option<i64> = None;
        let mut first_duration = 0;
        let mut step = None;
        let mut is_even = true;
        // A fault is reported when the reading gets to it.
        while count < MAX_SURVEYED
            && let Ok(Some(sample)) = samples.next(file)
        {
            // The first step is left out, since FFmpeg stretches it to line fragmented tracks up.
            match last_decode_time {
                None => first_duration = sample.duration,
                Some(last) if count > 1 => {
                    let own = sample.decode_time.saturating_sub(last);
                    is_even &= *step.get_or_insert(own) == own;
                }
                Some(_) => {}
            }
            last_decode_time = Some(sample.decode_time);
            earliest = earliest.min(sample.composition_time());
            pre_roll += i64::from(sample.composition_time() < track.edit.media_start);
            ticks += u64::from(sample.duration);
            count += 1;
        }
        let timescale = track.timescale.numerator();
        let duration = u32::try_from(step.unwrap_or(first_duration.into())).unwrap_or(0);
        let rate = Rate::new(timescale, duration).filter(|_| is_even);
        (count > 0).then(|| PictureTiming {
            rate: rate.map(with_exact_fraction),
            mean_rate: count as f64 * f64::from(timescale) / ticks.max(1) as f64,
            earliest,
            pre_roll,
        })
    }

    /// The label of the earliest picture. The `tmcd` track gives that of the first in the edit, at
    /// its own count of frames a second. `None` if it holds no timecode.
    pub(super) fn first_label(
        &self,
        mut track: Track,
        file: &mut MovieFile<impl Read + Seek>,
    ) -> io::Result<Option<Label>> {
        let entry = &track.first_entry;
        let flags = entry.number(12, 4)?;
        let own_rate = Rate::new(entry.number(16, 4)? as u32, entry.number(20, 4)? as u32);
        let own_base = entry.number(24, 1)? as u16;
        let Some(own_rate) = own_rate.filter(|_| own_base > 0) else {
            return Err(entry.unreadable());
        };
        if flags & COUNTER != 0 {
            return Ok(None);
        }
        // A file that is cut short before this sample is reported for its pictures.
        let Ok(Some(mut sample)) = track.samples.next(file) else {
            return Ok(None);
        };
        while let Ok(Some(next)) = track.samples.next(file)
            && next.decode_time <= track.edit.media_start
        {
            sample = next;
        }
        if sample.size < 4 {
            return Err(malformed("its sample is under four bytes"));
        }
        let stated = file.read(sample.offset, 4)?.get_i32();
        let edited_ticks = track.edit.media_start.saturating_sub(sample.decode_time);
        let edited_frames = track.timescale.rescale(edited_ticks.max(0), own_rate);

        let is_drop_frame = flags & DROP_FRAME != 0;
        let own = Timecode::new(stated.into(), own_base, is_drop_frame).plus(edited_frames);
        let like_picture = Timecode::new(0, self.base(own_base), is_drop_frame);
        let first = own.counted_as(like_picture).plus(-self.pre_roll);
        Ok(Label::new(first.label(), first.is_drop_frame()))
    }

    /// Pictures a second. Uneven ones are taken to run at a multiple of the timecode's count.
    fn base(&self, timecode_base: u16) -> u16 {
        match self.rate {
            Some(rate) => u16::try_from(rate.rounded()).unwrap_or(u16::MAX),
            None => {
                let multiple = (self.mean_rate / f64::from(timecode_base)).round();
                timecode_base.saturating_mul((multiple as u16).max(1))
            }
        }
    }
}

/// QuickTime writes 30000/1001 as 2997/100, and its relatives likewise.
fn with_exact_fraction(rate: Rate) -> Rate {
    let base = u64::from(rate.rounded());
    let is_decimal =
        u64::from(rate.numerator()) * 1000 == base * 999 * u64::from(rate.denominator());
    let exact = Rate::new(rate.rounded().saturating_mul(1000), 1001);
    match exact {
        Some(exact) if is_decimal => exact,
        _ => rate,
    }
}
