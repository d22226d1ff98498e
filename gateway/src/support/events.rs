//! Tells of closed takes: to the page and the API's listeners, and to the webhook.

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use mxf_cloud::WebhookQueue;
use mxf_recorder::Report;
use serde_json::{Value, json};
use tokio::sync::broadcast;
use xxhash_rust::xxh3::xxh3_64;

/// A listener that is this many events behind misses the oldest.
const LISTENER_BACKLOG: usize = 256;

pub(crate) struct TakeEvents {
    listeners: broadcast::Sender<Value>,
    list_version: AtomicU64,
    pub webhook: WebhookQueue,
}

impl TakeEvents {
    pub(crate) fn new(webhook: WebhookQueue) -> TakeEvents {
        TakeEvents {
            listeners: broadcast::Sender::new(LISTENER_BACKLOG),
            list_version: AtomicU64::new(0),
            webhook,
        }
    }

    pub(crate) fn subscribe(&self) -> broadcast::Receiver<Value> {
        self.listeners.subscribe()
    }

    /// It rises whenever the list of takes may have changed.
    pub(crate) fn list_version(&self) -> u64 {
        self.list_version.load(Ordering::Relaxed)
    }

    pub(crate) fn list_changed(&self) {
        self.list_version.fetch_add(1, Ordering::Relaxed);
    }

    /// `folder` is the record folder's number.
    pub(crate) fn take_closed(&self, folder: usize, path: &Path, report: &Report) {
        // A later run may tell of the file again, and must then give it the same id.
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
        self.list_changed();
        // It fails only if nobody is listening.
        let _ = self.listeners.send(event.clone());
        self.webhook.push(event);
    }
}
