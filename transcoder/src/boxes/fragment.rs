//! Writes the boxes of a segment.

use std::time::SystemTime;

use bytes::Bytes;
use mp4_atom::{
    Encode, Mfhd, Moof, Prft, ReferenceTime, Tfdt, Tfhd, Traf, Trun, TrunEntry, TrunSamples,
};

use super::common::{BOX_HEADER, DEPENDENT_SAMPLE, SYNC_SAMPLE, TRACK_ID, plain_box};
use crate::error::CmafError;

const NTP_SECONDS_TO_1970: u64 = 2_208_988_800;

#[derive(Default)]
pub(crate) struct Sample {
    pub parts: Vec<Bytes>,
    pub duration: u32,
    pub composition_offset: i64,
    pub is_sync: bool,
    pub is_filler: bool,
}

/// What `prft` says: a time of day for a chunk's first sample.
#[derive(Clone, Copy)]
pub(crate) struct ProducerTime {
    pub wall_clock: SystemTime,
    /// Whether that is when the sample reached the gateway, and not just its media time.
    pub is_arrival: bool,
}

impl ProducerTime {
    fn to_box(self, media_time: i64) -> Prft {
        let since_epoch = self
            .wall_clock
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or_default();
        let seconds = since_epoch.as_secs() + NTP_SECONDS_TO_1970;
        let fraction = (u64::from(since_epoch.subsec_nanos()) << 32) / 1_000_000_000;
        let utc_time_semantics = if self.is_arrival {
            ReferenceTime::Input
        } else {
            ReferenceTime::Consistent
        };
        Prft {
            reference_track_id: TRACK_ID,
            ntp_timestamp: seconds << 32 | fraction,
            media_time: media_time as u64,
            utc_time_semantics,
        }
    }
}

/// The bytes to set aside for a chunk's boxes and for its samples, going by the chunk before.
#[derive(Clone, Copy, Default)]
pub(crate) struct ChunkCapacity {
    boxes: usize,
    media: usize,
}

/// Samples that follow one another, which will form a chunk. Each is copied in as it comes, while
/// it is still in the cache, which frees its frame for the next.
pub(crate) struct Fragment {
    time: i64,
    producer_time: Option<ProducerTime>,
    /// Without their parts, and with their sizes.
    samples: Vec<(Sample, usize)>,
    /// Room for the boxes, and from `media_start` on the samples.
    bytes: Vec<u8>,
    media_start: usize,
}

/// The `styp` that a segment starts with.
pub(crate) fn segment_type(is_last: bool, is_filler: bool) -> Vec<u8> {
    let mut brands = b"cmfs\0\0\0\0cmfscmffmsdh".to_vec();
    if is_last {
        brands.extend(b"lmsg");
    }
    if is_filler {
        brands.extend(b"slat");
    }
    plain_box(b"styp", &brands)
}

impl Fragment {
    pub(crate) fn new(
        time: i64,
        producer_time: Option<ProducerTime>,
        capacity: ChunkCapacity,
    ) -> Fragment {
        let mut bytes = Vec::with_capacity(capacity.boxes + capacity.media);
        bytes.resize(capacity.boxes, 0);
        Fragment {
            time,
            producer_time,
            samples: Vec::new(),
            bytes,
            media_start: capacity.boxes,
        }
    }

    pub(crate) fn push(&mut self, mut sample: Sample) {
        let start = self.bytes.len();
        for part in std::mem::take(&mut sample.parts) {
            self.bytes.extend_from_slice(&part);
        }
        self.samples.push((sample, self.bytes.len() - start));
    }

    pub(crate) fn first(&self) -> Option<&Sample> {
        self.samples.first().map(|(sample, _)| sample)
    }

    pub(crate) fn prolong(&mut self, duration: u32) {
        if let Some((last, _)) = self.samples.last_mut() {
            last.duration += duration;
        }
    }

    /// Returns the chunk, which is `prefix`, `prft`, `messages`, `moof` and `mdat`, and the
    /// capacity that a chunk like it would need.
    pub(crate) fn finish(
        self,
        prefix: Vec<u8>,
        messages: &[u8],
        sequence: u32,
    ) -> Result<(Bytes, ChunkCapacity), CmafError> {
        let boxes = self.boxes(prefix, messages, sequence)?;
        let Fragment {
            mut bytes,
            media_start,
            ..
        } = self;
        let media = bytes.len() - media_start;
        // Where the boxes outgrow their room, this moves the samples.
        let unused = media_start.saturating_sub(boxes.len());
        bytes.splice(unused..media_start, boxes.iter().copied());
        bytes.shrink_to_fit();
        let capacity = ChunkCapacity {
            boxes: boxes.len() + boxes.len() / 4,
            media: media + media / 4,
        };
        Ok((Bytes::from(bytes).slice(unused..), capacity))
    }

    /// All that comes before the samples.
    fn boxes(
        &self,
        mut bytes: Vec<u8>,
        messages: &[u8],
        sequence: u32,
    ) -> Result<Vec<u8>, CmafError> {
        if let Some(producer_time) = self.producer_time {
            producer_time.to_box(self.time).encode(&mut bytes)?;
        }
        bytes.extend_from_slice(messages);
        // The moof states its own size, as the offset of the samples, so it is written twice.
        let moof_start = bytes.len();
        self.moof(sequence, 0).encode(&mut bytes)?;
        let data_offset = bytes.len() - moof_start + BOX_HEADER;
        bytes.truncate(moof_start);
        self.moof(sequence, data_offset as i32).encode(&mut bytes)?;

        // The library's mdat would copy the samples once more.
        let mdat_size = BOX_HEADER + self.bytes.len() - self.media_start;
        bytes.extend((mdat_size as u32).to_be_bytes());
        bytes.extend(b"mdat");
        Ok(bytes)
    }

    fn moof(&self, sequence_number: u32, data_offset: i32) -> Moof {
        let reorders = self
            .samples
            .iter()
            .any(|(sample, _)| sample.composition_offset != 0);
        let entries = self.samples.iter().map(|(sample, size)| TrunEntry {
            duration: Some(sample.duration),
            size: Some(*size as u32),
            flags: Some(if sample.is_sync {
                SYNC_SAMPLE
            } else {
                DEPENDENT_SAMPLE
            }),
            cts: reorders.then_some(sample.composition_offset),
        });
        let traf = Traf {
            tfhd: Tfhd {
                track_id: TRACK_ID,
                default_base_is_moof: true,
                ..Tfhd::default()
            },
            tfdt: Some(Tfdt {
                base_media_decode_time: self.time as u64,
            }),
            trun: vec![Trun {
                data_offset: Some(data_offset),
                samples: TrunSamples::Explicit(entries.collect()),
            }],
            ..Traf::default()
        };
        Moof {
            mfhd: Mfhd { sequence_number },
            traf: vec![traf],
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_chunk_is_the_same_whatever_room_it_was_given() {
        let chunk = |boxes, media| {
            let mut fragment = Fragment::new(0, None, ChunkCapacity { boxes, media });
            for parts in [vec!["ab".into(), "c".into()], vec!["de".into()]] {
                fragment.push(Sample {
                    parts,
                    duration: 1,
                    ..Sample::default()
                });
            }
            fragment
                .finish(segment_type(false, false), b"", 1)
                .unwrap()
                .0
        };
        let plain = chunk(0, 0);
        assert!(
            plain.starts_with(&segment_type(false, false))
                && plain.ends_with(b"\0\0\0\x0dmdatabcde")
        );
        for size in 0..2 * plain.len() {
            assert_eq!(chunk(size, size % 7), plain, "{size}");
        }
    }
}
