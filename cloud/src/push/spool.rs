//! Segments on disk until a destination has them. docs/reference/cloud.md states the format.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Take, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use mxf_transcoder::{Outline, Period, Segment, Timing, Track};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

/// Raised only with a migration for the files already written.
const FORMAT_VERSION: u32 = 1;
const EXTENSION: &str = "segment";
const DRAFT_EXTENSION: &str = "draft";
const LONGEST_METADATA: u64 = 4 << 20;
const LARGEST_FILE: u64 = 512 << 20;
/// A spool leaves a tenth of its disk free, or this if that is less, since recordings may share it.
const RESERVE_BYTES: u64 = 16 << 30;

/// A file's first line.
#[derive(Serialize, Deserialize)]
struct SpoolMetadata {
    format_version: u32,
    made: SystemTime,
    xxh3: String,
    /// The name and the header, in Base64, of each track in the period.
    tracks: Vec<(String, String)>,
    timing: Timing,
    track: String,
    outline: Outline,
}

/// A file whose first line has been read.
struct SpoolFile {
    metadata: SpoolMetadata,
    data: Take<BufReader<File>>,
    data_size: u64,
}

/// A segment without its bytes, which are in a file.
pub(super) struct SpooledSegment {
    pub segment: Segment,
    pub made: SystemTime,
    pub path: PathBuf,
    pub size: u64,
}

fn checksum(data: &[u8]) -> String {
    format!("{:016x}", xxh3_64(data))
}

/// With `is_durable`, the file outlasts a power cut too.
pub(super) fn write(
    folder: &Path,
    segment: &Segment,
    made: SystemTime,
    is_durable: bool,
) -> Result<PathBuf> {
    let encode = |track: &Arc<Track>| (track.name.clone(), STANDARD.encode(&track.header));
    let metadata = SpoolMetadata {
        format_version: FORMAT_VERSION,
        made,
        xxh3: checksum(&segment.data),
        tracks: segment.period.tracks.iter().map(encode).collect(),
        timing: segment.period.timing,
        track: segment.track.name.clone(),
        outline: segment.outline.clone(),
    };
    let start = segment.start().as_micros();
    let path = folder.join(format!("{start}-{}.{EXTENSION}", segment.track.name));
    write_file(folder, &path, &metadata, &segment.data, is_durable)
        .with_context(|| format!("cannot spool to {}", folder.display()))?;
    Ok(path)
}

fn write_file(
    folder: &Path,
    path: &Path,
    metadata: &SpoolMetadata,
    data: &[u8],
    is_durable: bool,
) -> Result<()> {
    fs::create_dir_all(folder)?;
    check_free_space(folder)?;
    let mut draft = tempfile::Builder::new()
        .suffix(&format!(".{DRAFT_EXTENSION}"))
        .tempfile_in(folder)?;
    let mut first_line = serde_json::to_vec(metadata)?;
    first_line.push(b'\n');
    draft.write_all(&first_line)?;
    draft.write_all(data)?;
    if is_durable {
        draft.as_file().sync_data()?;
    }
    draft.persist(path)?;
    Ok(())
}

fn check_free_space(folder: &Path) -> Result<()> {
    let disk = nix::sys::statvfs::statvfs(folder)?;
    let free_bytes = disk.blocks_available() * disk.fragment_size();
    let total_bytes = disk.blocks() * disk.fragment_size();
    ensure!(
        free_bytes > RESERVE_BYTES.min(total_bytes / 10),
        "the disk is nearly full"
    );
    Ok(())
}

fn open(path: &Path) -> Result<SpoolFile> {
    let mut file = BufReader::new(File::open(path)?);
    let mut first_line = Vec::new();
    file.by_ref()
        .take(LONGEST_METADATA)
        .read_until(b'\n', &mut first_line)?;
    let metadata: SpoolMetadata = serde_json::from_slice(&first_line)?;
    ensure!(
        metadata.format_version == FORMAT_VERSION,
        "it is in format {}, from a later version",
        metadata.format_version
    );
    let file_size = file.get_ref().metadata()?.len();
    Ok(SpoolFile {
        metadata,
        data: file.take(LARGEST_FILE),
        data_size: file_size.saturating_sub(first_line.len() as u64),
    })
}

/// Reads the segment's bytes.
pub(super) fn read(path: &Path) -> Result<Bytes> {
    read_checked(path).with_context(|| format!("cannot read {}", path.display()))
}

fn read_checked(path: &Path) -> Result<Bytes> {
    let mut file = open(path)?;
    let mut data = Vec::new();
    file.data.read_to_end(&mut data)?;
    ensure!(
        checksum(&data) == file.metadata.xxh3,
        "its checksum is wrong"
    );
    Ok(data.into())
}

/// Lists what an earlier run left, oldest first. A file that cannot be read is left where it is.
pub(super) fn restore(folder: &Path) -> Vec<Result<SpooledSegment>> {
    let mut paths: Vec<_> = match fs::read_dir(folder) {
        Ok(entries) => entries.flatten().map(|entry| entry.path()).collect(),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
        Err(error) => {
            return vec![Err(error).with_context(|| format!("cannot read {}", folder.display()))];
        }
    };
    paths.sort();
    for path in &paths {
        if has_extension(path, DRAFT_EXTENSION) {
            let _ = fs::remove_file(path);
        }
    }
    let mut last_period = None;
    let mut segments = Vec::new();
    for path in &paths {
        if has_extension(path, EXTENSION) {
            let segment = restore_segment(path, &mut last_period);
            segments.push(segment.with_context(|| format!("cannot read {}", path.display())));
        }
    }
    segments
}

fn has_extension(path: &Path, extension: &str) -> bool {
    path.extension().is_some_and(|found| found == extension)
}

/// Segments in a row that have equal periods share `last_period`.
fn restore_segment(path: &Path, last_period: &mut Option<Arc<Period>>) -> Result<SpooledSegment> {
    let SpoolFile {
        metadata,
        data_size,
        ..
    } = open(path)?;
    let period = parse_period(&metadata)?;
    let period = match last_period {
        Some(last) if **last == period => last.clone(),
        _ => Arc::new(period),
    };
    *last_period = Some(period.clone());
    let track = period
        .tracks
        .iter()
        .find(|track| track.name == metadata.track);
    let track = track.context("its track is not in its period")?.clone();
    Ok(SpooledSegment {
        segment: Segment::new(period, track, metadata.outline, Bytes::new()),
        made: metadata.made,
        path: path.into(),
        size: data_size,
    })
}

fn parse_period(metadata: &SpoolMetadata) -> Result<Period> {
    let mut tracks = Vec::new();
    for (name, encoded_header) in &metadata.tracks {
        let header = STANDARD.decode(encoded_header)?;
        tracks.push(Arc::new(Track::parse(name, header.into())?));
    }
    let mut period = Period::new(tracks, metadata.timing.start, metadata.timing.segment);
    period.timing = metadata.timing;
    Ok(period)
}
