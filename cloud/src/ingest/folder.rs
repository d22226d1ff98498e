//! A publishing point's files, and the journal from which its index is rebuilt after a restart.
//! docs/reference/receiver.md states the format.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use mxf_transcoder::Outline;
use serde::{Deserialize, Serialize};

const JOURNAL: &str = ".journal-1.jsonl";
const DRAFT: &str = ".draft";

/// One line of the journal.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum JournalEntry {
    /// A track's header from here on.
    Header { track: String, path: String },
    /// The header, as it was sent, that this track's and those after it were split from.
    Multiplex { track: String, path: String },
    Segment {
        track: String,
        path: String,
        outline: Outline,
    },
    /// The MPD that gives the names of segments: where it was sent, and where it is stored.
    Names { sent_to: String, path: String },
    /// The track that a `Streams()` name stands for.
    Stream { key: String, track: String },
    /// A track has been closed.
    End { track: String },
}

#[derive(Clone)]
pub(super) struct PointFolder {
    pub path: PathBuf,
    /// The size of the files of all publishing points.
    pub stored_bytes: Arc<AtomicU64>,
}

/// The bytes in all files under `path`. What cannot be read counts as empty.
pub(super) fn total_size(path: &Path) -> u64 {
    let Ok(entries) = fs::read_dir(path) else {
        return 0;
    };
    let size_of = |entry: fs::DirEntry| match entry.metadata() {
        Ok(metadata) if metadata.is_dir() => total_size(&entry.path()),
        Ok(metadata) => metadata.len(),
        Err(_) => 0,
    };
    entries.flatten().map(size_of).sum()
}

impl PointFolder {
    pub(super) fn read(&self, name: &str) -> io::Result<Vec<u8>> {
        fs::read(self.path.join(name))
    }

    /// Syncs the file, because the sender deletes its copy once it has an answer. Writing a draft
    /// first keeps viewers from seeing half of it.
    pub(super) fn write(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        let path = self.path.join(name);
        let is_new_folder = !path.parent().is_some_and(Path::exists);
        fs::create_dir_all(path.parent().unwrap_or(&self.path))?;

        let draft_path = self.path.join(DRAFT);
        let mut draft = File::create(&draft_path)?;
        draft.write_all(bytes)?;
        draft.sync_data()?;
        let replaced_size = fs::metadata(&path).map_or(0, |metadata| metadata.len());
        fs::rename(&draft_path, &path)?;
        self.count(bytes.len() as u64, replaced_size);

        let changed_folders = if is_new_folder {
            1 + name.split('/').count()
        } else {
            1
        };
        for folder in path.ancestors().skip(1).take(changed_folders) {
            File::open(folder.join("."))?.sync_all()?;
        }
        Ok(())
    }

    /// Removes a file, and its folder if that is then empty (DASH-IF ingest, 7.1.2).
    pub(super) fn remove(&self, name: &str) -> io::Result<()> {
        let path = self.path.join(name);
        let size = fs::metadata(&path)?.len();
        fs::remove_file(&path)?;
        self.count(0, size);
        if let Some(parent) = path.parent()
            && parent != self.path
        {
            let _ = fs::remove_dir(parent);
        }
        Ok(())
    }

    fn count(&self, added: u64, removed: u64) {
        let change = |stored: u64| (stored + added).saturating_sub(removed);
        self.stored_bytes
            .update(Ordering::Relaxed, Ordering::Relaxed, change);
    }

    /// Each line starts with a line end, so that one cut short by a crash spoils no other.
    pub(super) fn append_to_journal(&self, entry: &JournalEntry) -> io::Result<()> {
        let mut line = vec![b'\n'];
        serde_json::to_writer(&mut line, entry)?;
        let path = self.path.join(JOURNAL);
        if !path.exists() {
            return self.write(JOURNAL, &line);
        }
        let mut journal = File::options().append(true).open(path)?;
        journal.write_all(&line)?;
        journal.sync_data()?;
        self.count(line.len() as u64, 0);
        Ok(())
    }

    /// Rewrites the journal without its damaged lines and deleted segments, and returns the rest.
    pub(super) fn compact_journal(&self) -> io::Result<Vec<JournalEntry>> {
        let journal = match File::open(self.path.join(JOURNAL)) {
            Ok(file) => BufReader::new(file),
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            Err(error) => return Err(error),
        };
        let mut entries = Vec::new();
        let mut compacted = Vec::new();
        for line in journal.split(b'\n') {
            let line = line?;
            let Ok(entry) = serde_json::from_slice(&line) else {
                continue;
            };
            if let JournalEntry::Segment { path, .. } = &entry
                && !self.path.join(path).exists()
            {
                continue;
            }
            compacted.push(b'\n');
            compacted.extend_from_slice(&line);
            entries.push(entry);
        }
        // On a full disk the old journal will do.
        let _ = self.write(JOURNAL, &compacted);
        Ok(entries)
    }
}
