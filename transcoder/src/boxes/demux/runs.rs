//! Finds the samples of a `moof` (ISO/IEC 14496-12, 8.8.7 and 8.8.8).

use mp4_atom::{Tfdt, Tfhd, Trex, Trun, TrunEntry};

use super::samples::{MediaData, SampleRef, TrackRun};
use crate::boxes::tree::{BoxRef, malformed};
use crate::error::CmafError;

/// The `uuid` box in which Smooth Streaming states a fragment's time.
const TFXD: [u8; 16] = 0x6d1d9b05_42d5_44e6_80e2_141daff757b2_u128.to_be_bytes();

/// `moof_start` counts from the stream's start if `is_stream`, and otherwise from the segment's.
pub(super) fn read(
    moof: BoxRef<'_>,
    moof_start: u64,
    is_stream: bool,
    defaults: &[Trex],
    media: &mut MediaData<'_>,
) -> Result<Vec<TrackRun>, CmafError> {
    let mut runs = Vec::new();
    let mut offset = moof_start;
    for traf in moof.children(b"traf")? {
        let tfhd: Tfhd = traf.one()?;
        let trex = defaults.iter().find(|trex| trex.track_id == tfhd.track_id);
        let trex =
            trex.ok_or_else(|| malformed(format!("the header has no track {}", tfhd.track_id)))?;
        let base = match tfhd.base_data_offset {
            Some(stated) if is_stream => stated,
            // It counts from a start that we have not seen. Writers point it at the moof.
            Some(_) => moof_start,
            None if tfhd.default_base_is_moof => moof_start,
            None => offset,
        };
        offset = base;
        let mut samples = Vec::new();
        for trun in traf.all::<Trun>()? {
            media.reserve(trun.samples.len())?;
            if let Some(stated) = trun.data_offset {
                offset = base.saturating_add_signed(stated.into());
            }
            for stated in trun.samples.iter() {
                let size = stated
                    .size
                    .or(tfhd.default_sample_size)
                    .unwrap_or(trex.default_sample_size);
                let entry = TrunEntry {
                    duration: stated
                        .duration
                        .or(tfhd.default_sample_duration)
                        .or(Some(trex.default_sample_duration)),
                    size: Some(size),
                    flags: stated
                        .flags
                        .or(tfhd.default_sample_flags)
                        .or(Some(trex.default_sample_flags)),
                    cts: stated.cts.or(Some(0)),
                };
                samples.push(SampleRef { entry, offset });
                offset = offset.saturating_add(size.into());
            }
        }
        let time = decode_time(traf)?;
        runs.push(TrackRun {
            track_id: tfhd.track_id,
            time,
            description: tfhd.sample_description_index,
            samples,
        });
    }
    Ok(runs)
}

/// FFmpeg writes a time before zero in two's complement.
fn decode_time(traf: BoxRef<'_>) -> Result<Option<i64>, CmafError> {
    if let Some(tfdt) = traf.all::<Tfdt>()?.first() {
        return Ok(Some(tfdt.base_media_decode_time.cast_signed()));
    }
    let extensions = traf.children(b"uuid")?;
    let tfxd = extensions
        .iter()
        .find_map(|node| node.body.strip_prefix(&TFXD));
    // The first byte is the version.
    let time = match tfxd {
        Some([0, _, _, _, fields @ ..]) => fields
            .first_chunk()
            .map(|time| u32::from_be_bytes(*time).into()),
        Some([1, _, _, _, fields @ ..]) => {
            fields.first_chunk().map(|time| i64::from_be_bytes(*time))
        }
        _ => None,
    };
    Ok(time)
}
