//! Walks one track's samples through a file's fragments (ISO/IEC 14496-12, 8.8).
//!
//! Each track finds its own way, so tracks can be read in time order however they are interleaved.

use std::collections::VecDeque;
use std::io::{self, Read, Seek};
use std::sync::Arc;

use mp4_atom::{Tfdt, Tfhd, Trex, Trun};

use super::boxes::{MovieFile, Mp4Box, malformed};
use super::table::Sample;

const MAX_MOOF_MIB: u64 = 4;
/// In one fragment, over all its tracks.
const MAX_SAMPLES: usize = 1 << 20;

#[derive(Clone)]
pub(super) struct FragmentCursor {
    track_id: u32,
    /// For every track, since one's samples may start where another's end.
    defaults: Arc<[Trex]>,
    next_box: u64,
    samples: VecDeque<Sample>,
    /// Where the samples so far end. `None` before the first fragment.
    decode_time: Option<i64>,
}

impl FragmentCursor {
    pub(super) fn new(track_id: u32, defaults: Arc<[Trex]>) -> FragmentCursor {
        FragmentCursor {
            track_id,
            defaults,
            next_box: 0,
            samples: VecDeque::new(),
            decode_time: None,
        }
    }

    /// `table_end` is the time at which the samples of the `moov` end.
    pub(super) fn next(
        &mut self,
        file: &mut MovieFile<impl Read + Seek>,
        table_end: i64,
    ) -> io::Result<Option<Sample>> {
        while self.samples.is_empty() {
            let Some(place) = file.box_at(self.next_box)? else {
                if self.next_box != file.length {
                    let offset = self.next_box.min(file.length);
                    return Err(malformed(format!(
                        "the file is cut short or damaged at byte {offset}"
                    )));
                }
                return Ok(None);
            };
            self.next_box = place.end;
            if &place.kind == b"moof" {
                let moof = file.load(place, MAX_MOOF_MIB)?;
                self.read_fragment(&moof, place.start, table_end)?;
            }
        }
        Ok(self.samples.pop_front())
    }

    fn read_fragment(&mut self, moof: &Mp4Box, start: u64, table_end: i64) -> io::Result<()> {
        let mut offset = start;
        let mut count = 0;
        for traf in moof.children(b"traf") {
            let header: Tfhd = traf.require(b"tfhd")?.decode()?;
            let id = header.track_id;
            let Some(defaults) = self.defaults.iter().find(|trex| trex.track_id == id) else {
                return Err(malformed(format!(
                    "the fragment at byte {start} is for track {id}, which has no `trex` box"
                )));
            };
            let size = header.default_sample_size;
            let size = size.unwrap_or(defaults.default_sample_size);
            let duration = header.default_sample_duration;
            let duration = duration.unwrap_or(defaults.default_sample_duration);
            let description = header.sample_description_index;
            let description = description.unwrap_or(defaults.default_sample_description_index);
            let base = match header.base_data_offset {
                Some(stated) => stated,
                None if header.default_base_is_moof => start,
                None => offset,
            };
            offset = base;
            let mut decode_time = match traf.child(b"tfdt") {
                // FFmpeg writes a time before zero in two's complement.
                Some(tfdt) => tfdt.decode::<Tfdt>()?.base_media_decode_time.cast_signed(),
                None => self.decode_time.unwrap_or(table_end),
            };
            for run in traf.children(b"trun") {
                let run: Trun = run.decode()?;
                count += run.samples.len();
                if count > MAX_SAMPLES {
                    return Err(malformed(format!(
                        "the fragment at byte {start} has over {MAX_SAMPLES} samples"
                    )));
                }
                if let Some(stated) = run.data_offset {
                    offset = base.saturating_add_signed(stated.into());
                }
                for entry in run.samples.iter() {
                    let sample = Sample {
                        offset,
                        size: entry.size.unwrap_or(size),
                        decode_time,
                        duration: entry.duration.unwrap_or(duration),
                        composition_offset: entry.cts.unwrap_or(0) as i32,
                        description,
                    };
                    offset = sample.end();
                    decode_time = decode_time.saturating_add(sample.duration.into());
                    if id == self.track_id {
                        self.samples.push_back(sample);
                        self.decode_time = Some(decode_time);
                    }
                }
            }
        }
        Ok(())
    }
}
