//! Writes the boxes of a segment.

use std::time::SystemTime;

use bytes::Bytes;
use mp4_atom::{Encode, Mfhd, Moof, Prft, ReferenceTime, Tfdt, Tfhd, Traf, Trun, TrunEntry, TrunSamples};

use super::{BOX_HEADER, DEPENDENT_SAMPLE, SYNC_SAMPLE, TRACK_ID, plain_box};
use crate::track::CmafError;

const NTP_SECONDS_TO_1970: u64 = 2_208_988_800;

#[derive(Default)]
pub(crate) struct Sample {
    pub parts: Vec<Bytes>,
    pub duration: u32,
    pub composition_offset: i64,
    pub is_sync: bool,
    pub is_filler: bool,
}

impl Sample {
    fn size(&self) -> usize {
        self.parts.iter().map(Bytes::len).sum()
    }
}

/// Samples that follow one another, on their way to being a chunk.
pub(crate) struct Fragment {
    pub time: i64,
    /// For `prft`: a time of day for its first sample, and whether that is when it reached the gateway.
    pub reference: Option<(SystemTime, bool)>,
    pub samples: Vec<Sample>,
}

/// The `styp` that a segment starts with.
pub(crate) fn segment_type(is_last: bool, is_filler: bool) -> Vec<u8> {
    let brands = [(true, &b"cmfs\0\0\0\0cmfscmffmsdh"[..]), (is_last, b"lmsg"), (is_filler, b"slat")];
    plain_box(
        b"styp",
        &Vec::from_iter(brands.iter().filter(|(applies, _)| *applies).flat_map(|(_, brand)| *brand).copied()),
    )
}

impl Fragment {
    fn size(&self) -> usize {
        self.samples.iter().map(Sample::size).sum()
    }

    /// `bytes`, and then `prft`, `messages`, `moof` and `mdat`.
    pub(crate) fn to_chunk(&self, mut bytes: Vec<u8>, messages: &[u8], sequence: u32) -> Result<Bytes, CmafError> {
        bytes.reserve(self.size() + 16 * self.samples.len() + 256);
        if let Some((wall, is_arrival)) = self.reference {
            let since_epoch = wall.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
            let fraction = (u64::from(since_epoch.subsec_nanos()) << 32) / 1_000_000_000;
            let prft = Prft {
                reference_track_id: TRACK_ID,
                ntp_timestamp: (since_epoch.as_secs() + NTP_SECONDS_TO_1970) << 32 | fraction,
                media_time: self.time as u64,
                utc_time_semantics: if is_arrival { ReferenceTime::Input } else { ReferenceTime::Consistent },
            };
            prft.encode(&mut bytes)?;
        }
        bytes.extend_from_slice(messages);
        // The moof states its own size, as the offset of the samples, so it is written twice.
        let moof_at = bytes.len();
        self.moof(sequence, 0).encode(&mut bytes)?;
        let data_offset = bytes.len() - moof_at + BOX_HEADER;
        bytes.truncate(moof_at);
        self.moof(sequence, data_offset as i32).encode(&mut bytes)?;

        // The library's mdat would copy the samples once more.
        bytes.extend(((BOX_HEADER + self.size()) as u32).to_be_bytes());
        bytes.extend(b"mdat");
        self.samples.iter().flat_map(|sample| &sample.parts).for_each(|part| bytes.extend_from_slice(part));
        Ok(bytes.into())
    }

    fn moof(&self, sequence_number: u32, data_offset: i32) -> Moof {
        let reorders = self.samples.iter().any(|sample| sample.composition_offset != 0);
        let entries = self.samples.iter().map(|sample| TrunEntry {
            duration: Some(sample.duration),
            size: Some(sample.size() as u32),
            flags: Some(if sample.is_sync { SYNC_SAMPLE } else { DEPENDENT_SAMPLE }),
            cts: reorders.then_some(sample.composition_offset),
        });
        let traf = Traf {
            tfhd: Tfhd { track_id: TRACK_ID, default_base_is_moof: true, ..Tfhd::default() },
            tfdt: Some(Tfdt { base_media_decode_time: self.time as u64 }),
            trun: vec![Trun { data_offset: Some(data_offset), samples: TrunSamples::Explicit(entries.collect()) }],
            ..Traf::default()
        };
        Moof { mfhd: Mfhd { sequence_number }, traf: vec![traf] }
    }
}
