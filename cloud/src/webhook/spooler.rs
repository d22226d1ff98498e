//! Stores new events and restores those of an earlier run, and adds both to the pending ones.

use std::collections::HashSet;
use std::time::SystemTime;

use serde_json::Value;
use tokio::sync::watch;
use tracing::{error, info, warn};

use super::pending::{PendingEvent, PendingEvents};
use super::store::{self, EventStore};
use crate::log::printable;

pub(super) struct EventSpooler {
    pending: watch::Sender<PendingEvents>,
    last_number: u64,
    /// Recovery reports files again that the earlier run has already stored events for.
    restored_ids: HashSet<String>,
}

impl EventSpooler {
    pub(super) fn new(pending: watch::Sender<PendingEvents>) -> EventSpooler {
        EventSpooler {
            pending,
            last_number: 0,
            restored_ids: HashSet::new(),
        }
    }

    /// A file that cannot be read is left where it is.
    pub(super) fn restore(&mut self, store: &EventStore) {
        let files = match store.list() {
            Ok(files) => files,
            Err(cause) => {
                error!("webhook: {cause:#}");
                return;
            }
        };
        let mut count = 0;
        for (number, file) in files {
            self.last_number = self.last_number.max(number);
            match store::read(&file) {
                Ok(event) => {
                    count += 1;
                    self.restored_ids.insert(event["id"].to_string());
                    self.enqueue(number, PendingEvent::new(&event, Some(file)));
                }
                Err(cause) => error!("webhook: {}", printable(&format!("{cause:#}"))),
            }
        }
        if count > 0 {
            info!("webhook: {count} events are waiting from an earlier run");
        }
    }

    pub(super) fn save(&mut self, event: &Value, store: Option<EventStore>) {
        let was_restored = self.restored_ids.remove(&event["id"].to_string());
        if was_restored {
            return;
        }
        // Numbers are times in microseconds, unless the clock has gone back.
        let since_epoch = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let now = since_epoch.as_micros() as u64;
        self.last_number = now.max(self.last_number.saturating_add(1));
        let mut file = None;
        if let Some(store) = store {
            match store.write(self.last_number, event) {
                Ok(path) => file = Some(path),
                Err(cause) => warn!("webhook: {cause:#}; the event will not outlast a restart"),
            }
        }
        self.enqueue(self.last_number, PendingEvent::new(event, file));
    }

    fn enqueue(&self, number: u64, event: PendingEvent) {
        let mut dropped = Vec::new();
        self.pending
            .send_modify(|pending| dropped = pending.insert(number, event));
        for PendingEvent { subject, file, .. } in dropped {
            error!("webhook: too many events wait; that for {subject} is dropped");
            if let Some(file) = file {
                let _ = std::fs::remove_file(file);
            }
        }
    }
}
