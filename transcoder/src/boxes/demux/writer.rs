//! Writes the chunks of one of the tracks that are kept.

use bytes::Bytes;
use mp4_atom::{Encode, Mfhd, Moof, Tfdt, Tfhd, Traf, Trun, TrunEntry, TrunSamples};

use super::samples::{MediaData, SampleRef};
use crate::boxes::common::BOX_HEADER;
use crate::boxes::tree::malformed;
use crate::error::CmafError;

pub(super) struct TrackWriter {
    pub id: u32,
    pub header: Bytes,
    /// The decode time of its next chunk.
    pub next_time: i64,
    /// The boxes that wait for that chunk.
    pub preamble: Vec<u8>,
}

impl TrackWriter {
    /// `description` picks the samples' sample entry.
    pub(super) fn chunk(
        &mut self,
        samples: &[SampleRef],
        description: Option<u32>,
        sequence_number: u32,
        media: &mut MediaData<'_>,
    ) -> Result<Bytes, CmafError> {
        let data: Option<Vec<_>> = samples.iter().map(|sample| media.take(sample)).collect();
        let data = data.ok_or_else(|| {
            malformed(format!("a sample of track {} is not in its mdat", self.id))
        })?;
        let tfhd = Tfhd {
            track_id: self.id,
            sample_description_index: description,
            default_base_is_moof: true,
            ..Tfhd::default()
        };
        let tfdt = Tfdt {
            base_media_decode_time: self.next_time.max(0).unsigned_abs(),
        };
        let trun = Trun {
            data_offset: Some(0),
            samples: TrunSamples::Explicit(self.place_in_time(samples)),
        };
        let traf = Traf {
            tfhd,
            tfdt: Some(tfdt),
            trun: vec![trun],
            ..Traf::default()
        };
        let mut moof = Moof {
            mfhd: Mfhd { sequence_number },
            traf: vec![traf],
        };
        // The moof states its own size, as the offset of the samples.
        let mut draft = Vec::new();
        moof.encode(&mut draft)?;
        moof.traf[0].trun[0].data_offset = Some((draft.len() + BOX_HEADER) as i32);

        let mut chunk = std::mem::take(&mut self.preamble);
        moof.encode(&mut chunk)?;
        let size = BOX_HEADER + data.iter().map(|sample| sample.len()).sum::<usize>();
        let size = u32::try_from(size).map_err(|_| malformed("a fragment is over 4 GiB"))?;
        chunk.extend(size.to_be_bytes());
        chunk.extend(b"mdat");
        for sample in data {
            chunk.extend_from_slice(sample);
        }
        Ok(chunk.into())
    }

    /// Moves the track's time on past `samples`, and gives each a duration that CMAF allows.
    fn place_in_time(&mut self, samples: &[SampleRef]) -> Vec<TrunEntry> {
        // Sound can start before zero by its encoder's priming. CMAF has no such times, so those
        // samples are squeezed.
        let mut too_early = u32::try_from(self.next_time.min(0).unsigned_abs()).unwrap_or(u32::MAX);
        let mut entries = Vec::new();
        for SampleRef { entry, .. } in samples {
            // With `frag_every_frame`, FFmpeg gives some samples of sound no duration.
            let duration = entry.duration.unwrap_or(0).max(1);
            let squeezed = too_early.min(duration - 1);
            too_early -= squeezed;
            self.next_time = self.next_time.saturating_add(duration.into());
            entries.push(TrunEntry {
                duration: Some(duration - squeezed),
                ..*entry
            });
        }
        entries
    }
}
