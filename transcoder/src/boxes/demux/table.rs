//! Finds the samples that a `moov` lists (ISO/IEC 14496-12, 8.6 and 8.7). Without `empty_moov`,
//! FFmpeg puts its first fragment there.

use std::iter::repeat_n;

use mp4_atom::{Co64, Ctts, Stco, Stsc, Stss, Stsz, StszSamples, Stts, TrunEntry};

use super::samples::{MediaData, SampleRef, TrackRun};
use crate::boxes::common::{DEPENDENT_SAMPLE, SYNC_SAMPLE};
use crate::boxes::read::{moov, sample_table};
use crate::boxes::tree::{BoxRef, malformed};
use crate::error::CmafError;

pub(super) fn track_id(trak: BoxRef<'_>) -> Result<u32, CmafError> {
    let tkhd = trak.child(b"tkhd")?.body;
    // It follows two times, which are twice as long in version 1.
    let id_offset = if tkhd.first() == Some(&1) { 20 } else { 12 };
    let id = tkhd
        .get(id_offset..)
        .and_then(<[u8]>::first_chunk)
        .ok_or_else(|| malformed("a tkhd is cut short"))?;
    Ok(u32::from_be_bytes(*id))
}

pub(super) fn sample_count(trak: BoxRef<'_>) -> Result<usize, CmafError> {
    let stsz = sample_table(trak)?.all::<Stsz>()?.pop().unwrap_or_default();
    Ok(match stsz.samples {
        StszSamples::Identical { count, .. } => count as usize,
        StszSamples::Different { sizes } => sizes.len(),
    })
}

pub(super) fn read(header: &[u8], media: &mut MediaData<'_>) -> Result<Vec<TrackRun>, CmafError> {
    let mut runs = Vec::new();
    for trak in moov(header)?.children(b"trak")? {
        let count = sample_count(trak)?;
        media.reserve(count)?;
        if count > 0 {
            let samples = samples(sample_table(trak)?)?;
            runs.push(TrackRun {
                track_id: track_id(trak)?,
                time: Some(0),
                description: None,
                samples,
            });
        }
    }
    if runs.is_empty() {
        return Err(malformed("an mdat has no moof"));
    }
    Ok(runs)
}

fn samples(stbl: BoxRef<'_>) -> Result<Vec<SampleRef>, CmafError> {
    let sizes = match stbl.one::<Stsz>()?.samples {
        StszSamples::Identical { count, size } => vec![size; count as usize],
        StszSamples::Different { sizes } => sizes,
    };
    let offsets = offsets(stbl, &sizes)?;
    let stts = stbl.one::<Stts>()?.entries;
    let mut durations = stts
        .iter()
        .flat_map(|entry| repeat_n(entry.sample_delta, entry.sample_count as usize));
    let ctts = stbl.all::<Ctts>()?.pop().unwrap_or_default().entries;
    let mut delays = ctts
        .iter()
        .flat_map(|entry| repeat_n(entry.sample_offset, entry.sample_count as usize));
    let stss = stbl.all::<Stss>()?.pop();

    let mut samples = Vec::new();
    for (number, (size, offset)) in (1..).zip(sizes.into_iter().zip(offsets)) {
        let is_sync = stss
            .as_ref()
            .is_none_or(|stss| stss.entries.binary_search(&number).is_ok());
        let Some(duration) = durations.next() else {
            return Err(malformed("an stts has too few samples"));
        };
        let entry = TrunEntry {
            duration: Some(duration),
            size: Some(size),
            flags: Some(if is_sync {
                SYNC_SAMPLE
            } else {
                DEPENDENT_SAMPLE
            }),
            cts: Some(delays.next().unwrap_or(0)),
        };
        samples.push(SampleRef { entry, offset });
    }
    Ok(samples)
}

/// Where in the stream each of the samples with these `sizes` starts.
fn offsets(stbl: BoxRef<'_>, sizes: &[u32]) -> Result<Vec<u64>, CmafError> {
    let chunks = match stbl.all::<Co64>()?.pop() {
        Some(co64) => co64.entries,
        None => stbl
            .one::<Stco>()?
            .entries
            .into_iter()
            .map(u64::from)
            .collect(),
    };
    let mut layouts = stbl.one::<Stsc>()?.entries.into_iter().peekable();
    let mut samples_per_chunk = 0;
    let mut offsets = Vec::new();
    for (number, mut offset) in (1..).zip(chunks) {
        if let Some(layout) = layouts.next_if(|layout| layout.first_chunk <= number) {
            samples_per_chunk = layout.samples_per_chunk as usize;
        }
        for &size in sizes[offsets.len()..].iter().take(samples_per_chunk) {
            offsets.push(offset);
            offset = offset.saturating_add(size.into());
        }
    }
    if offsets.len() < sizes.len() {
        return Err(malformed("an stsc has too few samples"));
    }
    Ok(offsets)
}
