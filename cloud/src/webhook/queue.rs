//! The handle that events are given to, and the task that does its disk work.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::Mutex;
use serde_json::Value;
use tokio::runtime::Handle;
use tokio::sync::{mpsc, watch};
use tracing::{error, warn};

use super::delivery::deliver;
use super::endpoint::Webhook;
use super::pending::{MOST_EVENTS, PendingEvents};
use super::spooler::EventSpooler;
use super::store::EventStore;
use crate::shutdown::SHUTDOWN_GRACE;

enum DiskJob {
    Restore(EventStore),
    Save(Value, Option<EventStore>),
}

/// Takes events from any thread without blocking it, and posts them in order.
pub struct WebhookQueue {
    webhook: watch::Sender<Option<Webhook>>,
    pending: watch::Sender<PendingEvents>,
    disk_jobs: mpsc::Sender<DiskJob>,
    /// The disk jobs that are queued or running.
    unfinished_jobs: Arc<AtomicUsize>,
}

impl WebhookQueue {
    /// Starts the tasks that store and post events. At first there is no webhook.
    pub fn start(runtime: &Handle) -> WebhookQueue {
        let (job_sender, job_receiver) = mpsc::channel(MOST_EVENTS);
        let queue = WebhookQueue {
            webhook: watch::Sender::new(None),
            pending: watch::Sender::new(PendingEvents::default()),
            disk_jobs: job_sender,
            unfinished_jobs: Arc::default(),
        };
        runtime.spawn(run_disk_jobs(
            job_receiver,
            queue.unfinished_jobs.clone(),
            queue.pending.clone(),
        ));
        runtime.spawn(deliver(queue.webhook.subscribe(), queue.pending.clone()));
        queue
    }

    /// Posts to `webhook` from now on, including the events that an earlier run left in its store.
    pub fn direct_to(&self, webhook: Option<Webhook>) {
        let store = webhook.as_ref().and_then(|webhook| webhook.store.clone());
        let former_webhook = self.webhook.send_replace(webhook);
        let former_store = former_webhook.and_then(|webhook| webhook.store);
        if let Some(store) = store
            && former_store.as_ref() != Some(&store)
        {
            self.submit(DiskJob::Restore(store));
        }
    }

    /// Queues `event`, unless there is no webhook.
    pub fn push(&self, event: Value) {
        let Some(webhook) = self.webhook.borrow().clone() else {
            return;
        };
        self.submit(DiskJob::Save(event, webhook.store));
    }

    fn submit(&self, job: DiskJob) {
        let Ok(permit) = self.disk_jobs.try_reserve() else {
            error!("webhook: its disk is not keeping up, and an event is lost");
            return;
        };
        self.unfinished_jobs.fetch_add(1, Ordering::SeqCst);
        permit.send(job);
    }

    /// Waits up to [`SHUTDOWN_GRACE`] for all events to be delivered, and warns of any that are
    /// left.
    pub async fn flush(&self) {
        let unfinished_jobs = || self.unfinished_jobs.load(Ordering::SeqCst);
        let mut changes = self.pending.subscribe();
        let all_delivered = changes.wait_for(|events| events.len() + unfinished_jobs() == 0);
        let _ = tokio::time::timeout(SHUTDOWN_GRACE, all_delivered).await;

        let events = self.pending.borrow();
        let stored = events.stored_count();
        let lost = events.len() - stored + unfinished_jobs();
        if stored > 0 {
            warn!("webhook: {stored} events are kept for the next start");
        }
        if lost > 0 {
            warn!("webhook: {lost} calls were not made");
        }
    }
}

/// Runs one job at a time, so that events keep their order.
async fn run_disk_jobs(
    mut jobs: mpsc::Receiver<DiskJob>,
    unfinished_jobs: Arc<AtomicUsize>,
    pending: watch::Sender<PendingEvents>,
) {
    let spooler = Arc::new(Mutex::new(EventSpooler::new(pending.clone())));
    while let Some(job) = jobs.recv().await {
        let spooler = spooler.clone();
        let running = tokio::task::spawn_blocking(move || match job {
            DiskJob::Restore(store) => spooler.lock().restore(&store),
            DiskJob::Save(event, store) => spooler.lock().save(&event, store),
        });
        let _ = running.await;
        // Counting inside `send_modify` wakes a flush.
        pending.send_modify(|_| {
            unfinished_jobs.fetch_sub(1, Ordering::SeqCst);
        });
    }
}
