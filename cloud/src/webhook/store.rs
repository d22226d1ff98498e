//! Events on disk until the webhook has taken them. docs/reference/api.md states the format.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::settings::SpoolSettings;

/// Raised only with a migration for the files already written.
const FORMAT_VERSION: u32 = 1;
/// No destination's folder in the spool can have this name.
const FOLDER: &str = ".webhook";
const EXTENSION: &str = "event";
const DRAFT_EXTENSION: &str = "draft";
const LARGEST_FILE: u64 = 16 << 20;

#[derive(Serialize, Deserialize)]
struct EventFile {
    format_version: u32,
    #[serde(default)]
    event: Value,
}

#[derive(Clone, PartialEq)]
pub(super) struct EventStore {
    folder: PathBuf,
    /// A missing spool is created, but not a missing record folder, whose drive may be unmounted.
    is_in_spool: bool,
}

impl EventStore {
    /// The store is in the spool, or else beside the recordings that the events are about.
    pub(super) fn new(spool: &SpoolSettings, record_folder: Option<&Path>) -> Option<EventStore> {
        let is_in_spool = !spool.dir.as_os_str().is_empty();
        let parent = if is_in_spool {
            &spool.dir
        } else {
            record_folder?
        };
        Some(EventStore {
            folder: parent.join(FOLDER),
            is_in_spool,
        })
    }

    /// The file outlasts a power cut. Files are in the order of their `number`s.
    pub(super) fn write(&self, number: u64, event: &Value) -> Result<PathBuf> {
        let path = self.folder.join(format!("{number:020}.{EXTENSION}"));
        self.write_durably(&path, event)
            .with_context(|| format!("cannot write to {}", self.folder.display()))?;
        Ok(path)
    }

    fn write_durably(&self, path: &Path, event: &Value) -> io::Result<()> {
        self.make_folder()?;
        let mut draft = tempfile::Builder::new()
            .suffix(&format!(".{DRAFT_EXTENSION}"))
            .tempfile_in(&self.folder)?;
        let content = EventFile {
            format_version: FORMAT_VERSION,
            event: event.clone(),
        };
        draft.write_all(&serde_json::to_vec(&content)?)?;
        draft.as_file().sync_data()?;
        draft.persist(path)?;
        File::open(&self.folder)?.sync_all()
    }

    fn make_folder(&self) -> io::Result<()> {
        if self.folder.is_dir() {
            return Ok(());
        }
        if self.is_in_spool {
            fs::create_dir_all(&self.folder)?;
        } else {
            fs::create_dir(&self.folder)?;
        }
        File::open(self.folder.join(".."))?.sync_all()
    }

    /// The number and the file of each event that waits, oldest first.
    pub(super) fn list(&self) -> Result<Vec<(u64, PathBuf)>> {
        let entries = match fs::read_dir(&self.folder) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries.with_context(|| format!("cannot read {}", self.folder.display()))?,
        };
        let mut found = Vec::new();
        for path in entries.flatten().map(|entry| entry.path()) {
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            match name.rsplit_once('.') {
                Some((_, DRAFT_EXTENSION)) => {
                    let _ = fs::remove_file(&path);
                }
                Some((number, EXTENSION)) => {
                    if let Ok(number) = number.parse() {
                        found.push((number, path.clone()));
                    }
                }
                _ => {}
            }
        }
        found.sort();
        Ok(found)
    }
}

pub(super) fn read(path: &Path) -> Result<Value> {
    parse_file(path).with_context(|| format!("cannot read {}", path.display()))
}

fn parse_file(path: &Path) -> Result<Value> {
    let mut bytes = Vec::new();
    File::open(path)?
        .take(LARGEST_FILE)
        .read_to_end(&mut bytes)?;
    let EventFile {
        format_version,
        event,
    } = serde_json::from_slice(&bytes)?;
    ensure!(
        format_version == FORMAT_VERSION,
        "it is in format {format_version}, from a later version"
    );
    ensure!(event.is_object(), "it holds no event");
    Ok(event)
}
