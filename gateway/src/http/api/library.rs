//! Finds recordings in the record folders, and keeps the operator's marks there.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use axum::http::StatusCode;
use mxf_recorder::{Marks, Note, Report, recordings};
use xxhash_rust::xxh3::xxh3_64;

use super::problem::{Outcome, on_disk, problem};
use crate::config::Config;
use crate::support::{Published, RunningParts, TakeEvents};

#[derive(Clone)]
pub(in crate::http) struct TakeLibrary {
    pub parts: Published<RunningParts>,
    pub config: Published<Config>,
    pub events: Arc<TakeEvents>,
}

pub(in crate::http) struct StoredTake {
    pub path: PathBuf,
    /// Its path under its folder.
    pub name: String,
    pub report: Report,
}

impl TakeLibrary {
    pub(super) fn folders(&self) -> Vec<PathBuf> {
        self.parts
            .current()
            .disks
            .iter()
            .map(|disk| disk.volume.folder().into())
            .collect()
    }

    pub(super) async fn find(&self, id: String) -> Outcome<StoredTake> {
        let folders = self.folders();
        let mut found = on_disk(move || Ok(search(&folders, |name| id_of(name) == id))).await?;
        found
            .pop()
            .ok_or_else(|| problem(StatusCode::NOT_FOUND, "there is no such recording"))
    }

    /// Every finished recording.
    pub(in crate::http) async fn all(&self) -> Outcome<Vec<StoredTake>> {
        let folders = self.folders();
        on_disk(move || Ok(search(&folders, |_| true))).await
    }

    /// A recording's path under its folder.
    pub(in crate::http) fn name_of(&self, path: &Path) -> Option<String> {
        let folders = self.folders();
        let name = folders
            .iter()
            .find_map(|folder| path.strip_prefix(folder).ok())?;
        Some(name.to_string_lossy().into_owned())
    }

    pub(in crate::http) async fn keep_note(&self, note: Note) -> Outcome<()> {
        self.mark(move |marks| marks.notes.push(note.clone())).await
    }

    /// `names` are the recordings' paths under their folder.
    pub(in crate::http) async fn circle(
        &self,
        names: Vec<String>,
        is_circled: bool,
    ) -> Outcome<()> {
        if names.is_empty() {
            return Ok(());
        }
        self.mark(move |marks| {
            if is_circled {
                marks.circled.extend(names.iter().cloned());
            } else {
                marks.circled.retain(|name| !names.contains(name));
            }
        })
        .await
    }

    /// Changes the marks in every folder. It fails only if there are some, and all do.
    async fn mark(&self, change: impl Fn(&mut Marks) + Send + 'static) -> Outcome<()> {
        let folders = self.folders();
        on_disk(move || {
            let outcomes = folders.iter().map(|folder| Marks::change(folder, &change));
            Ok(outcomes.reduce(Result::or).unwrap_or(Ok(()))?)
        })
        .await?;
        self.events.list_changed();
        Ok(())
    }
}

/// A client never names a path, so it cannot name one outside the folders.
pub(super) fn id_of(name: &str) -> String {
    format!("{:016x}", xxh3_64(name.as_bytes()))
}

/// The recordings whose names are wanted, each from the first folder that has it.
pub(super) fn search(folders: &[PathBuf], is_wanted: impl Fn(&str) -> bool) -> Vec<StoredTake> {
    let mut seen = HashSet::new();
    let mut found = Vec::new();
    for folder in folders {
        for path in recordings(folder).unwrap_or_default() {
            let name = path
                .strip_prefix(folder)
                .unwrap_or(&path)
                .to_string_lossy()
                .into_owned();
            if !is_wanted(&name) || seen.contains(&name) || !path.exists() {
                continue;
            }
            if let Ok(report) = Report::of(&path) {
                seen.insert(name.clone());
                found.push(StoredTake { path, name, report });
            }
        }
    }
    found
}
