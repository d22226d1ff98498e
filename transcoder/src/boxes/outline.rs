//! Reads a CMAF segment's place and parts, whoever wrote it.

use std::time::Duration;

use mp4_atom::{Emib, Emsg, EmsgTimestamp, Mfhd, Styp, Tfdt, Tfhd, Trun, TrunEntry};
use mxf_klv::Rate;

use super::common::NOT_SYNC;
use super::tree::{Node, boxes, malformed};
use crate::error::CmafError;
use crate::segment::{Chunk, Outline};
use crate::timed::{SPLICE_SCHEME, Splice};
use crate::track::{Kind, Track};

const LONGEST_SEGMENT: Duration = Duration::from_secs(600);
/// The year 2200, which leaves room for sums in nanoseconds.
const LATEST: Duration = Duration::from_secs(230 * 365 * 86_400);
pub(super) const LARGEST_MOOF: usize = 2 << 20;
pub(super) const MOST_SAMPLES: usize = 1 << 17;
/// A few bytes of `trun` can stand for any number of samples, so each beyond these must have a byte of `mdat`.
pub(super) const MOST_EMPTY_SAMPLES: usize = 1024;
const MOST_CHUNKS: usize = 1024;
const MOST_SPLICES: usize = 16;
/// Of a `splice_info_section`.
const LARGEST_SECTION: usize = 4096;

impl Track {
    /// Reads one of this track's segments. Its number is that of its first `moof`.
    pub fn outline(&self, segment: &[u8]) -> Result<Outline, CmafError> {
        let (mut outline, mut open, mut size) = (Outline::default(), None, 0);
        for own in boxes(segment)? {
            size += own.whole.len();
            match &own.kind {
                b"styp" => {
                    let Styp {
                        major_brand,
                        compatible_brands,
                        ..
                    } = own.decode()?;
                    let has = |brand: &[u8; 4]| {
                        major_brand == brand.into() || compatible_brands.contains(&brand.into())
                    };
                    (outline.is_last, outline.is_filler) = (
                        outline.is_last || has(b"lmsg"),
                        outline.is_filler || has(b"slat"),
                    );
                }
                b"emsg" => self.read_events(own.whole, None, &mut outline.splices),
                b"moof" if open.is_some() => return Err(malformed("a moof has no mdat")),
                b"moof" if own.whole.len() > LARGEST_MOOF => {
                    return Err(malformed("a moof is over 2 MiB"));
                }
                b"moof" => {
                    let Mfhd { sequence_number } = own.one()?;
                    outline.number = if outline.chunks.is_empty() {
                        sequence_number.into()
                    } else {
                        outline.number
                    };
                    open = Some(own);
                }
                b"mdat" => {
                    let moof = open
                        .take()
                        .ok_or_else(|| malformed("an mdat has no moof"))?;
                    let (time, samples) =
                        self.samples(moof, MOST_SAMPLES.min(MOST_EMPTY_SAMPLES + own.whole.len()))?;
                    self.add_chunk(
                        &mut outline,
                        time,
                        &samples,
                        own.body,
                        std::mem::take(&mut size),
                    )?;
                }
                _ => {}
            }
        }
        let last = outline
            .chunks
            .last_mut()
            .filter(|_| open.is_none())
            .ok_or_else(|| malformed("it lacks a moof or an mdat"))?;
        last.size += size;
        let is_in_range =
            outline.duration > 0 && self.timescale.duration_of(outline.duration) <= LONGEST_SEGMENT;
        is_in_range
            .then_some(outline)
            .ok_or_else(|| malformed("it lasts no time, or over ten minutes"))
    }

    /// The decode time, and each sample with what the defaults give it.
    fn samples(&self, moof: Node<'_>, most: usize) -> Result<(i64, Vec<TrunEntry>), CmafError> {
        let [traf] = moof.children(b"traf")?[..] else {
            return Err(CmafError::Unsupported("a CMAF moof has one traf".into()));
        };
        let (tfhd, truns, time) = (
            traf.one::<Tfhd>()?,
            traf.all::<Trun>()?,
            traf.one::<Tfdt>()?.base_media_decode_time,
        );
        let time = i64::try_from(time)
            .ok()
            .filter(|&time| time < 1 << 62 && self.timescale.duration_of(time) < LATEST);
        if truns.iter().map(|trun| trun.samples.len()).sum::<usize>() > most {
            return Err(malformed(format!("a moof has over {most} samples")));
        }
        let samples = truns
            .iter()
            .flat_map(|trun| trun.samples.iter())
            .map(|own| TrunEntry {
                duration: own
                    .duration
                    .or(tfhd.default_sample_duration)
                    .or(Some(self.sample_duration)),
                size: own.size.or(tfhd.default_sample_size),
                flags: own
                    .flags
                    .or(tfhd.default_sample_flags)
                    .or(Some(self.sample_flags)),
                cts: None,
            });
        Ok((
            time.ok_or_else(|| malformed("its decode time is out of range"))?,
            samples.collect(),
        ))
    }

    fn add_chunk(
        &self,
        outline: &mut Outline,
        time: i64,
        samples: &[TrunEntry],
        mdat: &[u8],
        size: usize,
    ) -> Result<(), CmafError> {
        if outline.chunks.len() == MOST_CHUNKS
            || outline.chunks.last().is_some_and(|last| time < last.time)
        {
            return Err(malformed("it has too many chunks, or they go back in time"));
        }
        let (mut end, mut data) = (time, mdat);
        for sample in samples {
            if let Some(own) = data
                .split_off(..sample.size.unwrap_or(0) as usize)
                .filter(|_| self.kind == Kind::Metadata)
            {
                self.read_events(own, Some(end), &mut outline.splices);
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

    /// Keeps the splices among the `emib` and `emsg` boxes in `bytes`, which are a sample at `time`, if any.
    fn read_events(&self, bytes: &[u8], time: Option<i64>, splices: &mut Vec<Splice>) {
        let read = |own: Node<'_>| {
            let (timescale, start, length, id, scheme, section) = if &own.kind == b"emib" {
                let own = own.decode::<Emib>().ok()?;
                (
                    self.timescale,
                    time?.checked_add(own.presentation_time_delta)?,
                    own.event_duration,
                    own.id,
                    own.scheme_id_uri,
                    own.message_data,
                )
            } else {
                let own = own.decode::<Emsg>().ok()?;
                let timescale = Rate::new(own.timescale, 1)?;
                let start = match own.presentation_time {
                    EmsgTimestamp::Absolute(start) => start.try_into().ok()?,
                    EmsgTimestamp::Relative(delta) => self
                        .timescale
                        .rescale(time?, timescale)
                        .checked_add(delta.into())?,
                };
                (
                    timescale,
                    start,
                    own.event_duration,
                    own.id,
                    own.scheme_id_uri,
                    own.message_data,
                )
            };
            let duration =
                timescale.duration_of(if length == u32::MAX { 0 } else { length.into() });
            let splice = Splice {
                id,
                start: timescale.duration_of(start),
                duration,
                section,
            };
            (scheme == SPLICE_SCHEME
                && splice.section.len() <= LARGEST_SECTION
                && splice.start < LATEST)
                .then_some(splice)
        };
        for splice in boxes(bytes)
            .unwrap_or_default()
            .into_iter()
            .filter_map(read)
        {
            splices.extend(
                (splices.len() < MOST_SPLICES && !splices.contains(&splice)).then_some(splice),
            );
        }
    }
}
