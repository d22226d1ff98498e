//! The record folders, each with a thread that recovers its unfinished files and reads closed ones
//! back. Both take minutes for a long take, and must not delay the next.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::SystemTime;

use anyhow::Result;
use mxf_recorder::{Catalog, Report, Storage, Volume, recordings};
use tracing::{debug, error};

use super::handles::RecordHandles;
use super::recover::recover_all;
use crate::config::RecordSettings;
use crate::support::DiskMonitor;
use crate::support::queue::{Overflow, Producer, queue};

const QUEUE_BYTES: usize = 16 << 20;
/// About what a report takes.
const REPORT_BYTES: usize = 1024;

#[derive(Default)]
pub(crate) struct RecordFolders {
    /// Empty if recording is off.
    current: Vec<RecordFolder>,
    /// Those, and all that earlier configs named. Takes may be open in them, so they must not be
    /// recovered again.
    known: Vec<RecordFolder>,
}

impl RecordFolders {
    /// Goes by `settings` from now on, or fails and changes nothing. At the start, a folder that
    /// cannot be written is tried again later, unless that is so of all.
    pub(crate) fn open(
        &mut self,
        settings: &RecordSettings,
        handles: &RecordHandles,
    ) -> Result<()> {
        let storage = Storage {
            template: settings.name.clone(),
            reserve_bytes: u64::from(settings.reserve_mib) << 20,
            require_mount: settings.require_mount,
            ..Storage::default()
        };
        let mut volumes = Vec::new();
        let mut failures = Vec::new();
        for path in settings.folders() {
            let known = self.known.iter().find(|folder| folder.is_at(path));
            let volume = match known {
                Some(folder) => folder.disk.volume.with(storage.clone()),
                None => Volume::new(path, storage.clone()),
            };
            if known.is_none()
                && let Err(cause) = volume.prepare()
            {
                failures.push(cause);
            }
            volumes.push((volume, known));
        }
        let is_reload = !self.known.is_empty();
        if !failures.is_empty() && (is_reload || failures.len() == volumes.len()) {
            return Err(failures.remove(0).into());
        }
        for cause in failures {
            error!("{cause}");
        }
        let mut current = Vec::new();
        for (number, (volume, known)) in (1usize..).zip(volumes) {
            let free_bytes = handles
                .metrics
                .free_bytes
                .with_label_values(&[number.to_string()]);
            let disk = Arc::new(DiskMonitor::new(number, Arc::new(volume), free_bytes));
            current.push(match known {
                Some(folder) => RecordFolder {
                    disk,
                    ..folder.clone()
                },
                None => RecordFolder::start(disk, handles)?,
            });
        }
        self.known.retain(|known| {
            !current
                .iter()
                .any(|folder| known.is_at(folder.disk.volume.folder()))
        });
        self.known.extend(current.iter().cloned());
        self.current = current;
        Ok(())
    }

    pub(super) fn current(&self) -> &[RecordFolder] {
        &self.current
    }

    pub(crate) fn disks(&self) -> Vec<Arc<DiskMonitor>> {
        self.current
            .iter()
            .map(|folder| folder.disk.clone())
            .collect()
    }

    /// Whether a closed file is waiting for its checksum.
    pub(crate) fn is_reading_back(&self) -> bool {
        self.known
            .iter()
            .any(|folder| folder.pending.load(Ordering::Relaxed) > 0)
    }

    /// The number after that of the group's last take today, in any folder.
    pub(super) fn next_take(&self, group: &str) -> u32 {
        let numbers = self
            .current
            .iter()
            .map(|folder| folder.catalog.next_take(group, SystemTime::now()));
        numbers.max().unwrap_or(1)
    }
}

/// A closed file for the lists.
struct CatalogEntry {
    path: PathBuf,
    report: Report,
    /// Whether it has been added before, and its report has changed since.
    is_amended: bool,
}

#[derive(Clone)]
pub(super) struct RecordFolder {
    pub disk: Arc<DiskMonitor>,
    catalog: Arc<Catalog>,
    entries: Arc<Producer<CatalogEntry>>,
    /// How many files are still to be read back.
    pending: Arc<AtomicUsize>,
}

impl RecordFolder {
    fn start(disk: Arc<DiskMonitor>, handles: &RecordHandles) -> Result<RecordFolder> {
        let number = disk.number;
        let catalog = Arc::new(Catalog::new(disk.volume.folder()));
        // These are listed now, so that none of this run's files is among them.
        let earlier_files = recordings(disk.volume.folder()).unwrap_or_default();
        let series = handles
            .metrics
            .queues
            .series("", &format!("catalog_{number}"));
        let (producer, entries) = queue(QUEUE_BYTES, Overflow::DropNewest, series);
        let pending = Arc::new(AtomicUsize::new(0));
        let folder = RecordFolder {
            disk,
            catalog: catalog.clone(),
            entries: Arc::new(producer),
            pending: pending.clone(),
        };
        let stop = handles.stop.clone();
        let events = handles.events.clone();
        handles
            .threads
            .spawn("catalog", &number.to_string(), move || {
                let on_finished =
                    |path: &Path, report: &Report| events.take_closed(number, path, report);
                recover_all(&catalog, earlier_files, || !stop.is_raised(), on_finished);
                events.list_changed();
                while let Some(first) = entries.next() {
                    let mut batch = vec![first];
                    batch.extend(entries.ready(usize::MAX));
                    let count = batch.len();
                    add_to_catalog(&catalog, batch);
                    events.list_changed();
                    pending.fetch_sub(count, Ordering::Relaxed);
                    debug!("catalogued {count} recordings");
                }
                Ok(())
            })?;
        Ok(folder)
    }

    fn is_at(&self, path: &Path) -> bool {
        let own_path = self.disk.volume.folder();
        // The usual case is settled without asking a drive, which may have stalled.
        if own_path == path {
            return true;
        }
        let Ok(own_path) = own_path.canonicalize() else {
            return false;
        };
        path.canonicalize().is_ok_and(|path| path == own_path)
    }

    pub(super) fn add(&self, path: PathBuf, report: Report) {
        self.queue(CatalogEntry {
            path,
            report,
            is_amended: false,
        });
    }

    pub(super) fn amend(&self, path: PathBuf, report: Report) {
        self.queue(CatalogEntry {
            path,
            report,
            is_amended: true,
        });
    }

    fn queue(&self, entry: CatalogEntry) {
        let path = entry.path.clone();
        self.pending.fetch_add(1, Ordering::Relaxed);
        let dropped = self.entries.push(entry, REPORT_BYTES);
        if dropped > 0 {
            self.pending.fetch_sub(1, Ordering::Relaxed);
            error!(
                "{} gets its checksum at the next start: too many recordings wait for theirs",
                path.display()
            );
        }
    }
}

fn add_to_catalog(catalog: &Catalog, batch: Vec<CatalogEntry>) {
    let (amended, new): (Vec<_>, Vec<_>) = batch.into_iter().partition(|entry| entry.is_amended);
    let new = new
        .into_iter()
        .map(|entry| (entry.path, entry.report))
        .collect();
    let mut errors = catalog.add(new, SystemTime::now());
    for entry in amended {
        if let Err(cause) = catalog.amend(&entry.path, &entry.report) {
            errors.push(cause);
        }
    }
    for cause in errors {
        error!("checksums and shot logs: {cause}");
    }
}
