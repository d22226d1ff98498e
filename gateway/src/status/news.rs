//! Tells of closed takes: to the page and the API's listeners, and to the webhook.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use mxf_recorder::Report;
use serde_json::{Value, json};
use tokio::runtime::Handle;
use tokio::sync::broadcast;
use xxhash_rust::xxh3::xxh3_64;

use crate::webhook::Outbox;

pub(crate) struct News {
    pub listeners: broadcast::Sender<Value>,
    /// Rises whenever the list of takes may have changed.
    pub takes_version: AtomicU64,
    pub webhook: Outbox,
}

impl News {
    pub(crate) fn start(runtime: &Handle) -> Arc<News> {
        let listeners = broadcast::Sender::new(256);
        Arc::new(News {
            listeners,
            takes_version: 0.into(),
            webhook: Outbox::start(runtime),
        })
    }

    pub(crate) fn takes_changed(&self) {
        self.takes_version.fetch_add(1, Ordering::Relaxed);
    }

    /// `folder` is the record folder's number.
    pub(crate) fn take_closed(&self, folder: usize, path: &Path, report: &Report) {
        // The same when a later run tells of the file again, not knowing whether this one got so far.
        let identity = format!(
            "{folder} {} {} {}",
            report.umid, report.file, report.recovered
        );
        let event = json!({
            "event": "take_closed",
            "id": format!("{:016x}", xxh3_64(identity.as_bytes())),
            "folder": folder,
            "path": path.to_string_lossy(),
            "report": report,
        });
        self.takes_changed();
        drop(self.listeners.send(event.clone()));
        self.webhook.push(event);
    }
}
