//! A record folder, with the thread that recovers its unfinished files and reads closed ones back. Both take
//! minutes for a long take, and must not delay the next.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::SystemTime;

use anyhow::Result;
use mxf_recorder::{Catalog, Report, Storage, Volume, recordings};
use tracing::{debug, error};

use crate::queue::{Overflow, Producer, queue};
use crate::recover::recover_all;
use crate::run::Gateway;
use crate::status::Disk;

const QUEUE_BYTES: usize = 16 << 20;
/// About what a report takes.
const REPORT_BYTES: usize = 1024;

/// A closed file for the lists.
#[derive(Clone)]
struct Recording {
    path: PathBuf,
    report: Report,
    /// Whether it has been added before, and its report has changed since.
    is_amended: bool,
}

#[derive(Clone)]
pub(crate) struct Folder {
    pub disk: Arc<Disk>,
    catalog: Arc<Catalog>,
    closed: Arc<Producer<Recording>>,
    /// Files that are still to be read back.
    pending: Arc<AtomicUsize>,
}

/// None if recording is off. `known` are the folders used so far, which must not be recovered again, since takes may
/// be open in them. At the start, one that cannot be written is tried again later, unless that is so of all.
pub(crate) fn open_all(gateway: &Gateway, known: &[Folder]) -> Result<Vec<Folder>> {
    let settings = &gateway.config.record;
    let storage = Storage {
        template: settings.name.clone(),
        reserve_bytes: u64::from(settings.reserve_mib) << 20,
        require_mount: settings.require_mount,
        ..Storage::default()
    };
    let volumes = settings
        .folders()
        .map(|path| match known.iter().find(|own| own.is_at(path)) {
            Some(own) => (own.disk.volume.with(storage.clone()), Some(own)),
            None => (Volume::new(path, storage.clone()), None),
        });
    let volumes: Vec<_> = volumes.collect();
    let mut failures: Vec<_> = volumes
        .iter()
        .filter(|(_, own)| own.is_none())
        .filter_map(|(volume, _)| volume.prepare().err())
        .collect();
    if !failures.is_empty() && (failures.len() == volumes.len() || !known.is_empty()) {
        return Err(failures.remove(0).into());
    }
    failures.iter().for_each(|cause| error!("{cause}"));
    let folders = (1..)
        .zip(volumes)
        .map(|(number, (volume, own)): (usize, _)| {
            let free_bytes = gateway
                .metrics
                .record_free_bytes
                .with_label_values(&[number.to_string()]);
            let disk = Arc::new(Disk::new(number, Arc::new(volume), free_bytes));
            own.map_or_else(
                || Folder::start(gateway, disk.clone()),
                |own| {
                    Ok(Folder {
                        disk: disk.clone(),
                        ..own.clone()
                    })
                },
            )
        });
    folders.collect()
}

impl Folder {
    fn start(gateway: &Gateway, disk: Arc<Disk>) -> Result<Folder> {
        let (number, volume) = (disk.number, &disk.volume);
        let (catalog, pending) = (
            Arc::new(Catalog::new(volume.folder())),
            Arc::<AtomicUsize>::default(),
        );
        // Listed now, so that none of this run's files is among them.
        let (earlier, stop) = (
            recordings(volume.folder()).unwrap_or_default(),
            gateway.stop.clone(),
        );
        let (producer, closed) = queue(
            QUEUE_BYTES,
            Overflow::DropNewest,
            gateway.metrics.queue("", &format!("catalog_{number}")),
        );
        let (folder, news) = (
            Folder {
                disk,
                catalog: catalog.clone(),
                closed: Arc::new(producer),
                pending: pending.clone(),
            },
            gateway.news.clone(),
        );
        gateway
            .workers
            .spawn("catalog", &number.to_string(), move || {
                recover_all(
                    &catalog,
                    earlier,
                    || !stop.is_raised(),
                    |path, report| news.take_closed(number, path, report),
                );
                news.takes_changed();
                while let Some(first) = closed.next() {
                    let batch = [vec![first], closed.ready(usize::MAX)].concat();
                    let count = batch.len();
                    let (amended, new): (Vec<Recording>, _) =
                        batch.into_iter().partition(|own| own.is_amended);
                    let mut errors = catalog.add(
                        new.into_iter().map(|own| (own.path, own.report)).collect(),
                        SystemTime::now(),
                    );
                    errors.extend(
                        amended
                            .iter()
                            .filter_map(|own| catalog.amend(&own.path, &own.report).err()),
                    );
                    errors
                        .iter()
                        .for_each(|cause| error!("checksums and shot logs: {cause}"));
                    news.takes_changed();
                    pending.fetch_sub(count, Ordering::Relaxed);
                    debug!("catalogued {count} recordings");
                }
                Ok(())
            })?;
        Ok(folder)
    }

    pub(crate) fn is_at(&self, path: &Path) -> bool {
        let own = self.disk.volume.folder();
        own == path
            || own
                .canonicalize()
                .is_ok_and(|own| path.canonicalize().is_ok_and(|path| own == path))
    }

    pub(crate) fn is_reading_back(&self) -> bool {
        self.pending.load(Ordering::Relaxed) > 0
    }

    pub(super) fn next_take(&self, group: &str) -> u32 {
        self.catalog.next_take(group, SystemTime::now())
    }

    pub(super) fn add(&self, path: PathBuf, report: Report) {
        self.queue(Recording {
            path,
            report,
            is_amended: false,
        });
    }

    pub(super) fn amend(&self, path: PathBuf, report: Report) {
        self.queue(Recording {
            path,
            report,
            is_amended: true,
        });
    }

    fn queue(&self, recording: Recording) {
        let path = recording.path.clone();
        self.pending.fetch_add(1, Ordering::Relaxed);
        if self.closed.push(recording, REPORT_BYTES) > 0 {
            self.pending.fetch_sub(1, Ordering::Relaxed);
            error!(
                "{} gets its checksum at the next start: too many recordings wait for theirs",
                path.display()
            );
        }
    }
}
