//! Fills the backlog: with new events once they are stored, and with those that an earlier run has left.

use std::collections::HashSet;
use std::time::SystemTime;

use serde_json::Value;
use tokio::sync::watch;
use tracing::{error, info, warn};

use super::backlog::{Backlog, Event};
use super::store::{self, Store};
use crate::log::printable;

pub(super) struct Intake {
    backlog: watch::Sender<Backlog>,
    last_number: u64,
    /// Recovery tells again of files that the earlier run has events for.
    restored_ids: HashSet<String>,
}

impl Intake {
    pub(super) fn new(backlog: watch::Sender<Backlog>) -> Intake {
        Intake {
            backlog,
            last_number: 0,
            restored_ids: HashSet::new(),
        }
    }

    /// A file that cannot be read is left where it is.
    pub(super) fn restore(&mut self, store: &Store) {
        let files = store
            .list()
            .inspect_err(|cause| error!("webhook: {cause:#}"))
            .unwrap_or_default();
        let mut count = 0;
        for (number, file) in files {
            self.last_number = self.last_number.max(number);
            match store::read(&file) {
                Ok(event) => {
                    count += 1;
                    self.restored_ids.insert(event["id"].to_string());
                    self.enqueue(number, Event::new(&event, Some(file)));
                }
                Err(cause) => error!("webhook: {}", printable(&format!("{cause:#}"))),
            }
        }
        if count > 0 {
            info!("webhook: {count} events are waiting from an earlier run");
        }
    }

    pub(super) fn keep(&mut self, event: &Value, store: Option<Store>) {
        if self.restored_ids.remove(&event["id"].to_string()) {
            return;
        }
        // Numbers are times in microseconds, unless the clock has gone back.
        let now = SystemTime::UNIX_EPOCH
            .elapsed()
            .unwrap_or_default()
            .as_micros() as u64;
        self.last_number = now.max(self.last_number.saturating_add(1));
        let file = store
            .map(|store| store.write(self.last_number, event))
            .transpose()
            .unwrap_or_else(|cause| {
                warn!("webhook: {cause:#}; the event will not outlast a restart");
                None
            });
        self.enqueue(self.last_number, Event::new(event, file));
    }

    fn enqueue(&self, number: u64, event: Event) {
        let mut dropped = Vec::new();
        self.backlog
            .send_modify(|backlog| dropped = backlog.insert(number, event));
        for Event { subject, file, .. } in dropped {
            error!("webhook: too many events wait; that for {subject} is dropped");
            drop(file.map(std::fs::remove_file));
        }
    }
}
