//! `mxfgw verify`: the structure and the checksums of recordings.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use mxf_recorder::Verdict;

use crate::support::log::{self, printable};

pub(super) fn verify(path: &Path) -> Result<()> {
    let is_folder = path
        .metadata()
        .with_context(|| format!("cannot read {}", path.display()))?
        .is_dir();
    let files = if is_folder {
        mxf_recorder::recordings(path)?
    } else {
        vec![path.to_owned()]
    };
    ensure!(!files.is_empty(), "{} holds no recordings", path.display());

    let total_bytes = files
        .iter()
        .filter_map(|file| file.metadata().ok())
        .map(|metadata| metadata.len())
        .sum();
    // The bar is drawn only on a terminal.
    let bar = ProgressBar::new(total_bytes);
    bar.set_style(ProgressStyle::with_template(
        "{wide_bar} {decimal_bytes} of {decimal_total_bytes}, {eta} left",
    )?);
    let mut faulty = Vec::new();
    for file in &files {
        let name = file.display();
        let line = match mxf_recorder::verify(file, |bytes| bar.inc(bytes as u64)) {
            Verdict::Sound(frames) => format!("ok      {name}: {frames} frames"),
            Verdict::Unsummed(frames) => {
                format!(
                    "ok      {name}: {frames} frames; structure only, \
                     as no report gives a checksum"
                )
            }
            Verdict::Faulty(problem) => {
                faulty.push(name.to_string());
                format!("FAILED  {name}: {problem}")
            }
        };
        bar.suspend(|| log::print(&printable(&line)))?;
    }
    bar.finish_and_clear();
    ensure!(
        faulty.is_empty(),
        "{} of {} recordings failed: {}",
        faulty.len(),
        files.len(),
        faulty.join(", ")
    );
    Ok(())
}
