//! Keeps an input's segment numbering in a file, so that numbers do not fall after a restart with
//! longer segments.

use std::fs;
use std::io::{self, Read, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use mxf_transcoder::Numbering;
use serde::{Deserialize, Serialize};

const FORMAT_VERSION: u32 = 1;
const LARGEST_FILE: u64 = 4096;

#[derive(Serialize, Deserialize)]
struct NumberingFile {
    format_version: u32,
    numbering: Numbering,
}

/// `None` if there is no such file.
pub(super) fn read(path: &Path) -> Result<Option<Numbering>> {
    let read = || {
        let file = match fs::File::open(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            opened => opened?,
        };
        let stored: NumberingFile =
            serde_json::from_reader(io::BufReader::new(file.take(LARGEST_FILE)))?;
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
        let stored = NumberingFile {
            format_version: FORMAT_VERSION,
            numbering,
        };
        draft.write_all(&serde_json::to_vec(&stored)?)?;
        draft.as_file().sync_data()?;
        draft.persist(path)?;
        anyhow::Ok(())
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}
