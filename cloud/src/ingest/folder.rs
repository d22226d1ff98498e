//! A publishing point's files, and the journal from which its index is made again after a restart.
//! docs/receiver.md states the format.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use mxf_transcoder::Outline;
use serde::{Deserialize, Serialize};

const JOURNAL: &str = ".journal-1.jsonl";

/// One line of the journal.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Entry {
    /// A track's header from here on.
    Header {
        track: String,
        path: String,
    },
    /// The header, as it was sent, that this track's and those after it were split from.
    Multiplex {
        track: String,
        path: String,
    },
    Segment {
        track: String,
        path: String,
        outline: Outline,
    },
    /// The MPD that gives names: where it was sent, and where it is.
    Names {
        sent_to: String,
        path: String,
    },
    /// The track that a `Streams()` name stands for.
    Stream {
        key: String,
        track: String,
    },
    /// A track has been closed.
    End {
        track: String,
    },
}

pub(super) struct Folder {
    pub path: PathBuf,
    /// In all publishing points.
    pub used: Arc<AtomicU64>,
}

/// The bytes in all files under `path`.
pub(super) fn size_of_all(path: &Path) -> u64 {
    let entries = fs::read_dir(path).into_iter().flatten().flatten();
    entries
        .filter_map(|entry| {
            entry.metadata().ok().map(|own| if own.is_dir() { size_of_all(&entry.path()) } else { own.len() })
        })
        .sum()
}

impl Folder {
    /// The sender deletes its copy once we answer, so this is on the disk by then. No viewer sees half of it.
    pub(super) fn write(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        let path = self.path.join(name);
        let is_new_folder = !path.parent().is_some_and(Path::exists);
        fs::create_dir_all(path.parent().unwrap_or(&self.path))?;
        let mut draft = File::create(self.path.join(".draft"))?;
        draft.write_all(bytes)?;
        draft.sync_data()?;
        let replaced = fs::metadata(&path).map_or(0, |own| own.len());
        fs::rename(self.path.join(".draft"), &path)?;
        self.count(bytes.len() as u64, replaced);
        let mut changed = path.ancestors().skip(1).take(if is_new_folder { 1 + name.split('/').count() } else { 1 });
        changed.try_for_each(|folder| File::open(folder.join("."))?.sync_all())
    }

    /// Its folder goes with the last file in it (DASH-IF ingest, 7.1.2).
    pub(super) fn remove(&self, name: &str) -> io::Result<()> {
        let path = self.path.join(name);
        let size = fs::metadata(&path)?.len();
        fs::remove_file(&path)?;
        self.count(0, size);
        path.parent().filter(|&parent| parent != self.path).into_iter().for_each(|parent| drop(fs::remove_dir(parent)));
        Ok(())
    }

    fn count(&self, added: u64, removed: u64) {
        self.used.update(Ordering::Relaxed, Ordering::Relaxed, |used| (used + added).saturating_sub(removed));
    }

    /// Each line starts with its line end, so that one cut short by a crash spoils no other.
    pub(super) fn note(&self, entry: &Entry) -> io::Result<()> {
        let line = [b"\n".into(), serde_json::to_vec(entry)?].concat();
        if !self.path.join(JOURNAL).exists() {
            return self.write(JOURNAL, &line);
        }
        let mut journal = File::options().append(true).open(self.path.join(JOURNAL))?;
        journal.write_all(&line).and_then(|()| journal.sync_data())?;
        self.count(line.len() as u64, 0);
        Ok(())
    }

    /// The journal, which is written anew without the segments that have been deleted.
    pub(super) fn replay(&self) -> io::Result<Vec<Entry>> {
        let journal = match File::open(self.path.join(JOURNAL)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            opened => BufReader::new(opened?),
        };
        let (mut entries, mut kept) = (Vec::new(), Vec::new());
        for line in journal.split(b'\n') {
            let line = line?;
            let entry = serde_json::from_slice(&line).ok();
            if let Some(entry) =
                entry.filter(|entry| !matches!(entry, Entry::Segment { path, .. } if !self.path.join(path).exists()))
            {
                kept.extend([b"\n", &line[..]].concat());
                entries.push(entry);
            }
        }
        // On a full disk the old one will do.
        drop(self.write(JOURNAL, &kept));
        Ok(entries)
    }
}
