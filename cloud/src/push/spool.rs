//! Segments on disk until a destination has them. docs/cloud.md states the format.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write};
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
const LONGEST_LABEL: u64 = 4 << 20;
const LARGEST_FILE: u64 = 512 << 20;
/// A spool leaves a tenth of its disk free, or this if that is less, since recordings may share it.
const RESERVE_BYTES: u64 = 16 << 30;

/// A file's first line.
#[derive(Serialize, Deserialize)]
struct Label {
    format_version: u32,
    made: SystemTime,
    xxh3: String,
    /// The name and the header, in Base64, of each track in the period.
    tracks: Vec<(String, String)>,
    timing: Timing,
    track: String,
    outline: Outline,
}

/// A segment without its bytes, which are in a file.
pub(super) struct Spooled {
    pub segment: Segment,
    pub made: SystemTime,
    pub path: PathBuf,
    pub size: u64,
}

fn checksum(data: &[u8]) -> String {
    format!("{:016x}", xxh3_64(data))
}

/// With `is_lasting`, the file outlasts a power cut too.
pub(super) fn write(
    folder: &Path,
    segment: &Segment,
    made: SystemTime,
    is_lasting: bool,
) -> Result<PathBuf> {
    let Segment {
        period,
        track,
        outline,
        data,
        ..
    } = segment;
    let label = Label {
        format_version: FORMAT_VERSION,
        made,
        xxh3: checksum(data),
        tracks: period
            .tracks
            .iter()
            .map(|track| (track.name.clone(), STANDARD.encode(&track.header)))
            .collect(),
        timing: period.timing,
        track: track.name.clone(),
        outline: outline.clone(),
    };
    let path = folder.join(format!(
        "{}-{}.{EXTENSION}",
        segment.start().as_micros(),
        track.name
    ));
    let written = || {
        fs::create_dir_all(folder)?;
        let disk = nix::sys::statvfs::statvfs(folder)?;
        let [free, all] =
            [disk.blocks_available(), disk.blocks()].map(|blocks| blocks * disk.fragment_size());
        ensure!(
            free > RESERVE_BYTES.min(all / 10),
            "the disk is nearly full"
        );
        let mut file = tempfile::Builder::new()
            .suffix(".draft")
            .tempfile_in(folder)?;
        file.write_all(&[serde_json::to_vec(&label)?, b"\n".into()].concat())?;
        file.write_all(data)?;
        if is_lasting {
            file.as_file().sync_data()?;
        }
        file.persist(&path)?;
        Ok(())
    };
    written()
        .with_context(|| format!("cannot spool to {}", folder.display()))
        .map(|()| path)
}

fn open(path: &Path) -> Result<(Label, impl Read, u64)> {
    let (mut file, mut line) = (BufReader::new(File::open(path)?), Vec::new());
    (&mut file)
        .take(LONGEST_LABEL)
        .read_until(b'\n', &mut line)?;
    let label: Label = serde_json::from_slice(&line)?;
    ensure!(
        label.format_version == FORMAT_VERSION,
        "it is in format {}, from a later version",
        label.format_version
    );
    let size = file
        .get_ref()
        .metadata()?
        .len()
        .saturating_sub(line.len() as u64);
    Ok((label, file.take(LARGEST_FILE), size))
}

/// The segment's bytes.
pub(super) fn read(path: &Path) -> Result<Bytes> {
    let read = || {
        let ((label, mut file, _), mut data) = (open(path)?, Vec::new());
        file.read_to_end(&mut data)?;
        ensure!(checksum(&data) == label.xxh3, "its checksum is wrong");
        Ok(data.into())
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

/// What an earlier run left, oldest first. A file that cannot be read is left where it is.
pub(super) fn restore(folder: &Path) -> Vec<Result<Spooled>> {
    let mut paths: Vec<_> = match fs::read_dir(folder) {
        Ok(entries) => entries
            .filter_map(|entry| Some(entry.ok()?.path()))
            .collect(),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
        Err(error) => {
            return vec![Err(error).with_context(|| format!("cannot read {}", folder.display()))];
        }
    };
    paths.sort();
    let has =
        |path: &PathBuf, extension: &str| path.extension().is_some_and(|own| own == extension);
    paths
        .iter()
        .filter(|path| has(path, "draft"))
        .for_each(|draft| drop(fs::remove_file(draft)));
    let mut last: Option<Arc<Period>> = None;
    let mut restore = |path: &Path| {
        let (
            Label {
                made,
                tracks,
                timing,
                track,
                outline,
                ..
            },
            _,
            size,
        ) = open(path)?;
        let tracks = tracks.iter().map(|(name, header)| {
            Ok(Arc::new(Track::parse(
                name,
                STANDARD.decode(header)?.into(),
            )?))
        });
        let mut period = Period::new(tracks.collect::<Result<_>>()?, timing.start, timing.segment);
        period.timing = timing;
        let period = last
            .insert(
                last.clone()
                    .filter(|last| **last == period)
                    .unwrap_or_else(|| Arc::new(period)),
            )
            .clone();
        let track = period
            .tracks
            .iter()
            .find(|own| own.name == track)
            .context("its track is not in its period")?
            .clone();
        anyhow::Ok(Spooled {
            segment: Segment::new(period, track, outline, Bytes::new()),
            made,
            path: path.into(),
            size,
        })
    };
    let own = paths.iter().filter(|path| has(path, EXTENSION));
    own.map(|path| restore(path).with_context(|| format!("cannot read {}", path.display())))
        .collect()
}
