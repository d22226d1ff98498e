//! A record folder, with the thread that recovers its unfinished files and reads closed ones back. Both take
//! minutes for a long take, and must not delay the next.

use std::path::PathBuf;
use std::sync::Arc;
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

#[derive(Clone)]
pub(crate) struct Folder {
    pub disk: Arc<Disk>,
    catalog: Arc<Catalog>,
    closed: Arc<Producer<(PathBuf, Report)>>,
}

/// None if recording is off. One that cannot be written now is tried again later, unless that is so of all.
pub(crate) fn open_all(gateway: &Gateway) -> Result<Vec<Folder>> {
    let settings = &gateway.config.record;
    let storage = Storage {
        template: settings.name.clone(),
        reserve_bytes: u64::from(settings.reserve_mib) << 20,
        require_mount: settings.require_mount,
        ..Storage::default()
    };
    let volumes: Vec<_> = settings.folders().map(|path| Volume::new(path, storage.clone())).collect();
    let mut failures: Vec<_> = volumes.iter().filter_map(|volume| volume.prepare().err()).collect();
    if failures.len() == volumes.len() && !failures.is_empty() {
        return Err(failures.remove(0).into());
    }
    failures.iter().for_each(|cause| error!("{cause}"));
    (1..).zip(volumes).map(|(number, volume)| Folder::start(gateway, number, volume)).collect()
}

impl Folder {
    fn start(gateway: &Gateway, number: usize, volume: Volume) -> Result<Folder> {
        let catalog = Arc::new(Catalog::new(volume.folder()));
        // Listed now, so that none of this run's files is among them.
        let (earlier, stop) = (recordings(volume.folder()).unwrap_or_default(), gateway.stop.clone());
        let (producer, closed) =
            queue(QUEUE_BYTES, Overflow::DropNewest, gateway.metrics.queue("", &format!("catalog_{number}")));
        let disk = Disk::new(
            number,
            Arc::new(volume),
            gateway.metrics.record_free_bytes.with_label_values(&[number.to_string()]),
        );
        let (folder, news) = (
            Folder { disk: Arc::new(disk), catalog: catalog.clone(), closed: Arc::new(producer) },
            gateway.news.clone(),
        );
        gateway.workers.spawn("catalog", &number.to_string(), move || {
            recover_all(&catalog, earlier, || !stop.is_raised());
            news.takes_changed();
            while let Some(first) = closed.next() {
                let batch = [vec![first], closed.ready(usize::MAX)].concat();
                let count = batch.len();
                catalog
                    .add(batch, SystemTime::now())
                    .iter()
                    .for_each(|cause| error!("checksums and shot logs: {cause}"));
                news.takes_changed();
                debug!("catalogued {count} recordings");
            }
            Ok(())
        })?;
        Ok(folder)
    }

    pub(super) fn next_take(&self, group: &str) -> u32 {
        self.catalog.next_take(group, SystemTime::now())
    }

    pub(super) fn add(&self, path: PathBuf, report: Report) {
        if self.closed.push((path.clone(), report), REPORT_BYTES) > 0 {
            error!("{} gets its checksum at the next start: too many recordings wait for theirs", path.display());
        }
    }
}
