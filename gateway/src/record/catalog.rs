//! The thread that reads closed recordings back. That takes minutes for a long take, and must not delay the next.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::Result;
use mxf_recorder::{Catalog, Report};
use tracing::{debug, error};

use crate::queue::{Overflow, Producer, queue};
use crate::run::Gateway;

const QUEUE_BYTES: usize = 16 << 20;
/// About what a report takes.
const REPORT_BYTES: usize = 1024;

#[derive(Clone)]
pub(crate) struct Cataloguer {
    catalog: Arc<Catalog>,
    closed: Arc<Producer<(PathBuf, Report)>>,
}

impl Cataloguer {
    /// `None` if recording is off.
    pub(crate) fn start(gateway: &Gateway) -> Result<Option<Cataloguer>> {
        let folder = &gateway.config.record.dir;
        if folder.as_os_str().is_empty() {
            return Ok(None);
        }
        let catalog = Arc::new(Catalog::new(folder));
        let (producer, closed) = queue(QUEUE_BYTES, Overflow::DropNewest, gateway.metrics.queue("", "catalog"));
        let cataloguer = Cataloguer { catalog: catalog.clone(), closed: Arc::new(producer) };
        gateway.workers.spawn("catalog", "all", move || {
            while let Some(first) = closed.next() {
                let batch = [vec![first], closed.ready(usize::MAX)].concat();
                let count = batch.len();
                catalog
                    .add(batch, SystemTime::now())
                    .iter()
                    .for_each(|cause| error!("checksums and shot logs: {cause}"));
                debug!("catalogued {count} recordings");
            }
            Ok(())
        })?;
        Ok(Some(cataloguer))
    }

    pub(super) fn next_take(&self, group: &str) -> u32 {
        self.catalog.next_take(group, SystemTime::now())
    }

    pub(super) fn add(&self, path: PathBuf, report: Report) {
        if self.closed.push((path.clone(), report), REPORT_BYTES) > 0 {
            error!("{} gets no checksum: too many recordings wait for theirs", path.display());
        }
    }
}
