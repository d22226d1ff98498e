//! Reads a CMAF segment's place and parts, whoever wrote it.

use std::time::Duration;

use mp4_atom::{Mfhd, Styp, Tfdt, Tfhd, Trun, TrunEntry};

use super::common::NOT_SYNC;
use super::splices::{MAX_MEDIA_TIME, collect_splices};
use super::tree::{BoxRef, boxes, malformed};
use crate::error::CmafError;
use crate::segment::{Chunk, Outline};

use crate::track::{Kind, Track};

const MAX_SEGMENT_DURATION: Duration = Duration::from_secs(600);

pub(super) const MAX_MOOF_BYTES: usize = 2 << 20;
pub(super) const MAX_SAMPLES: usize = 1 << 17;
/// A few bytes of `trun` can stand for any number of samples, so each beyond these must have a byte
/// of `mdat`.
pub(super) const MAX_EMPTY_SAMPLES: usize = 1024;
const MAX_CHUNKS: usize = 1024;

impl Track {
    /// Reads one of this track's segments. Its number is that of its first `moof`.
    pub fn outline(&self, segment: &[u8]) -> Result<Outline, CmafError> {
        let mut outline = Outline::default();
        let mut open_moof = None;
        // The bytes since the last `mdat`.
        let mut size = 0;
        for node in boxes(segment)? {
            size += node.whole.len();
            match &node.kind {
                b"styp" => {
                    let styp: Styp = node.decode()?;
                    outline.is_last |= has_brand(&styp, b"lmsg");
                    outline.is_filler |= has_brand(&styp, b"slat");
                }
                b"emsg" => collect_splices(node.whole, self.timescale, None, &mut outline.splices),
                b"moof" if open_moof.is_some() => return Err(malformed("a moof has no mdat")),
                b"moof" if node.whole.len() > MAX_MOOF_BYTES => {
                    return Err(malformed("a moof is over 2 MiB"));
                }
                b"moof" => {
                    let Mfhd { sequence_number } = node.one()?;
                    if outline.chunks.is_empty() {
                        outline.number = sequence_number.into();
                    }
                    open_moof = Some(node);
                }
                b"mdat" => {
                    let Some(moof) = open_moof.take() else {
                        return Err(malformed("an mdat has no moof"));
                    };
                    let max_samples = MAX_SAMPLES.min(MAX_EMPTY_SAMPLES + node.whole.len());
                    let (time, samples) = self.samples(moof, max_samples)?;
                    self.add_chunk(&mut outline, time, &samples, node.body, size)?;
                    size = 0;
                }
                _ => {}
            }
        }
        match outline.chunks.last_mut() {
            Some(last) if open_moof.is_none() => last.size += size,
            _ => return Err(malformed("it lacks a moof or an mdat")),
        }
        if outline.duration <= 0
            || self.timescale.duration_of(outline.duration) > MAX_SEGMENT_DURATION
        {
            return Err(malformed("it lasts no time, or over ten minutes"));
        }
        Ok(outline)
    }

    /// The decode time, and each sample with what the defaults give it.
    fn samples(
        &self,
        moof: BoxRef<'_>,
        max_samples: usize,
    ) -> Result<(i64, Vec<TrunEntry>), CmafError> {
        let [traf] = moof.children(b"traf")?[..] else {
            return Err(CmafError::Unsupported("a CMAF moof has one traf".into()));
        };
        let tfhd = traf.one::<Tfhd>()?;
        let truns = traf.all::<Trun>()?;
        let tfdt = traf.one::<Tfdt>()?;
        let sample_count: usize = truns.iter().map(|trun| trun.samples.len()).sum();
        if sample_count > max_samples {
            return Err(malformed(format!("a moof has over {max_samples} samples")));
        }
        let time = match i64::try_from(tfdt.base_media_decode_time) {
            Ok(time) if time < 1 << 62 && self.timescale.duration_of(time) < MAX_MEDIA_TIME => time,
            _ => return Err(malformed("its decode time is out of range")),
        };
        let samples = truns
            .iter()
            .flat_map(|trun| trun.samples.iter())
            .map(|stated| TrunEntry {
                duration: stated
                    .duration
                    .or(tfhd.default_sample_duration)
                    .or(Some(self.sample_duration)),
                size: stated.size.or(tfhd.default_sample_size),
                flags: stated
                    .flags
                    .or(tfhd.default_sample_flags)
                    .or(Some(self.sample_flags)),
                cts: None,
            });
        Ok((time, samples.collect()))
    }

    fn add_chunk(
        &self,
        outline: &mut Outline,
        time: i64,
        samples: &[TrunEntry],
        mdat: &[u8],
        size: usize,
    ) -> Result<(), CmafError> {
        if outline.chunks.len() == MAX_CHUNKS
            || outline.chunks.last().is_some_and(|last| time < last.time)
        {
            return Err(malformed("it has too many chunks, or they go back in time"));
        }
        let mut end = time;
        let mut data = mdat;
        for sample in samples {
            let sample_data = data.split_off(..sample.size.unwrap_or(0) as usize);
            if self.kind == Kind::Metadata
                && let Some(events) = sample_data
            {
                collect_splices(events, self.timescale, Some(end), &mut outline.splices);
            }
            end += i64::from(sample.duration.unwrap_or(0));
        }
        let is_independent = samples
            .first()
            .and_then(|first| first.flags)
            .is_some_and(|flags| flags & NOT_SYNC == 0);
        outline.chunks.push(Chunk {
            time,
            end,
            size,
            is_independent,
            is_filler: outline.is_filler,
        });
        outline.time = outline.chunks[0].time;
        outline.duration = outline.duration.max(end - outline.time);
        Ok(())
    }
}

fn has_brand(styp: &Styp, brand: &[u8; 4]) -> bool {
    styp.major_brand == brand.into() || styp.compatible_brands.contains(&brand.into())
}
