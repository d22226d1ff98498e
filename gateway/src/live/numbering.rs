//! Keeps an input's segment numbering in a file, so that numbers do not fall after a restart with longer segments.

use std::fs;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use mxf_transcoder::Numbering;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::config::Config;

const FORMAT_VERSION: u32 = 1;
const LARGEST_FILE: u64 = 4096;

#[derive(Serialize, Deserialize)]
struct Stored {
    format_version: u32,
    numbering: Numbering,
}

/// In the spool folder. Without one it is in the user's state folder, under a name for where the output goes.
/// `None` if a later run could not be told to be the same output.
pub(super) fn path(config: &Config, input: &str) -> Option<PathBuf> {
    if !config.spool.dir.as_os_str().is_empty() {
        return Some(config.spool.dir.join(format!("{input}.numbering")));
    }
    let folder = |name| {
        std::env::var_os(name)
            .map(PathBuf::from)
            .filter(|folder| folder.is_absolute())
    };
    let state = folder("XDG_STATE_HOME").or_else(|| Some(folder("HOME")?.join(".local/state")))?;
    let hash = xxh3_64(address(config)?.as_bytes());
    Some(state.join(format!("mxfgw/{input}-{hash:016x}.numbering")))
}

fn address(config: &Config) -> Option<String> {
    let listen = &config.http.listen;
    if let Some(destination) = config.destinations.first() {
        Some(destination.url.clone())
    } else if !listen.is_empty() && !listen.ends_with(":0") {
        Some(listen.clone())
    } else {
        // An empty path is an error here.
        std::path::absolute(&config.package.dir)
            .ok()
            .map(|folder| folder.display().to_string())
    }
}

/// `None` if there is no such file.
pub(super) fn read(path: &Path) -> Result<Option<Numbering>> {
    let read = || {
        let file = match fs::File::open(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            opened => opened?,
        };
        let stored: Stored = serde_json::from_reader(io::BufReader::new(file.take(LARGEST_FILE)))?;
        ensure!(
            stored.format_version == FORMAT_VERSION,
            "it is in format {}",
            stored.format_version
        );
        Ok(Some(stored.numbering))
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

pub(super) fn write(path: &Path, numbering: Numbering) -> Result<()> {
    let write = || {
        let folder = path.parent().context("it has no folder")?;
        fs::create_dir_all(folder)?;
        let mut draft = tempfile::NamedTempFile::new_in(folder)?;
        draft.write_all(&serde_json::to_vec(&Stored {
            format_version: FORMAT_VERSION,
            numbering,
        })?)?;
        draft.as_file().sync_data()?;
        draft.persist(path)?;
        anyhow::Ok(())
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}
