//! The webhook: each event is stored, and then posted in its turn until the receiver has taken it.

mod backlog;
mod intake;
mod store;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};
use axum::http::{Method, StatusCode};
use parking_lot::Mutex;
use serde_json::Value;
use tokio::runtime::Handle;
use tokio::sync::{mpsc, watch};
use tracing::{error, warn};
use url::Url;

use crate::client::{Call, Client, Failure, Payload, Remote};
use crate::error::Error;
use crate::log::printable;
use crate::settings::{Auth, PushSettings, SpoolSettings, WebhookSettings};
use crate::shutdown::SHUTDOWN_GRACE;
use backlog::{Backlog, Event, MOST_EVENTS};
use intake::Intake;
use store::Store;

/// The seconds before each further try. The last goes on.
const PAUSES: [u64; 5] = [1, 2, 5, 15, 60];
/// An event that the receiver objects to this often is given up, so that it does not hold up the rest.
const MOST_OBJECTIONS: usize = 4;
const OBJECTIONS: [StatusCode; 5] = [
    StatusCode::BAD_REQUEST,
    StatusCode::CONFLICT,
    StatusCode::PAYLOAD_TOO_LARGE,
    StatusCode::UNSUPPORTED_MEDIA_TYPE,
    StatusCode::UNPROCESSABLE_ENTITY,
];

/// Where events go, and where they wait.
#[derive(Clone)]
pub struct Webhook {
    remote: Arc<Remote>,
    url: Url,
    store: Option<Store>,
}

impl Webhook {
    /// `None` if there is none. Nothing is written yet.
    pub fn new(
        settings: &WebhookSettings,
        spool: &SpoolSettings,
        record_folder: Option<&Path>,
    ) -> Result<Option<Webhook>, Error> {
        let own = settings.clone();
        if own.url.is_empty() {
            return Ok(None);
        }
        let settings = PushSettings {
            auth: Auth::Bearer,
            secret: own.secret,
            ca_file: own.ca_file,
            ..PushSettings::new(own.url)
        };
        let url = settings
            .publishing_point("")
            .map_err(anyhow::Error::msg)
            .context("webhook")
            .map_err(Error)?;
        let remote = Arc::new(Remote::new(settings).context("webhook").map_err(Error)?);
        Ok(Some(Webhook {
            remote,
            url,
            store: Store::of(spool, record_folder),
        }))
    }

    async fn post(&self, event: &Event) -> Result<(), Failure> {
        let url = self.url.clone();
        let mut client = Client::new(self.remote.clone(), url.clone());
        let call = Call {
            method: Method::POST,
            url,
            media_type: "application/json",
            is_gzipped: false,
        };
        client
            .send(call, Payload::Whole(vec![event.body.clone()]))
            .await
            .map(drop)
    }
}

/// Work for the task that has the disk.
enum Chore {
    Restore(Store),
    Keep(Value, Option<Store>),
}

/// Takes events from any thread without holding it up.
pub struct WebhookQueue {
    webhook: watch::Sender<Option<Webhook>>,
    backlog: watch::Sender<Backlog>,
    chores: mpsc::Sender<Chore>,
    /// Those that are queued or in hand.
    chore_count: Arc<AtomicUsize>,
}

impl WebhookQueue {
    /// Starts the tasks that store and post events. They end when the queue is dropped.
    pub fn start(runtime: &Handle) -> WebhookQueue {
        let (chores, queue) = mpsc::channel(MOST_EVENTS);
        let outbox = WebhookQueue {
            webhook: watch::Sender::new(None),
            backlog: watch::Sender::new(Backlog::default()),
            chores,
            chore_count: Arc::default(),
        };
        runtime.spawn(do_chores(
            queue,
            outbox.chore_count.clone(),
            outbox.backlog.clone(),
        ));
        runtime.spawn(deliver(outbox.webhook.subscribe(), outbox.backlog.clone()));
        outbox
    }

    /// What waits goes to `webhook` from now on, with what an earlier run has left in its store.
    pub fn direct_to(&self, webhook: Option<Webhook>) {
        let store = webhook.as_ref().and_then(|own| own.store.clone());
        let former_store = self.webhook.send_replace(webhook).and_then(|own| own.store);
        if let Some(store) = store.filter(|store| former_store.as_ref() != Some(store)) {
            self.order(Chore::Restore(store));
        }
    }

    /// Queues `event`, unless there is no webhook.
    pub fn push(&self, event: Value) {
        let Some(webhook) = self.webhook.borrow().clone() else {
            return;
        };
        self.order(Chore::Keep(event, webhook.store));
    }

    fn order(&self, chore: Chore) {
        let Ok(place) = self.chores.try_reserve() else {
            return error!("webhook: its disk is not keeping up, and an event is lost");
        };
        self.chore_count.fetch_add(1, Ordering::SeqCst);
        place.send(chore);
    }

    /// Gives what waits a few seconds to be delivered.
    pub async fn flush(&self) {
        let chore_count = || self.chore_count.load(Ordering::SeqCst);
        let mut changes = self.backlog.subscribe();
        drop(
            tokio::time::timeout(
                SHUTDOWN_GRACE,
                changes.wait_for(|backlog| backlog.len() + chore_count() == 0),
            )
            .await,
        );
        let backlog = self.backlog.borrow();
        let stored = backlog.stored();
        let lost = backlog.len() - stored + chore_count();
        if stored > 0 {
            warn!("webhook: {stored} events are kept for the next start");
        }
        if lost > 0 {
            warn!("webhook: {lost} calls were not made");
        }
    }
}

/// One at a time, so that events keep their order.
async fn do_chores(
    mut queue: mpsc::Receiver<Chore>,
    count: Arc<AtomicUsize>,
    backlog: watch::Sender<Backlog>,
) {
    let intake = Arc::new(Mutex::new(Intake::new(backlog.clone())));
    while let Some(chore) = queue.recv().await {
        let intake = intake.clone();
        let done = tokio::task::spawn_blocking(move || match chore {
            Chore::Restore(store) => intake.lock().restore(&store),
            Chore::Keep(event, store) => intake.lock().keep(&event, store),
        });
        drop(done.await);
        // This wakes a flush.
        backlog.send_modify(|_| {
            count.fetch_sub(1, Ordering::SeqCst);
        });
    }
}

/// Ends when the outbox is gone.
async fn deliver(
    mut webhook: watch::Receiver<Option<Webhook>>,
    backlog: watch::Sender<Backlog>,
) -> Option<()> {
    let mut changes = backlog.subscribe();
    let mut failures = 0;
    let mut objections = 0;
    loop {
        let (number, event) = changes
            .wait_for(|backlog| backlog.len() > 0)
            .await
            .ok()?
            .oldest()?;
        let current = webhook.wait_for(Option::is_some).await.ok()?.clone()?;
        if let Err(failure) = current.post(&event).await {
            objections += usize::from(
                matches!(failure, Failure::Refused(status) if OBJECTIONS.contains(&status)),
            );
            let failure = printable(&failure.to_string());
            if objections < MOST_OBJECTIONS {
                let seconds = PAUSES[failures.min(PAUSES.len() - 1)];
                failures += 1;
                warn!("webhook: {failure}; trying again in {seconds} s");
                // A reload may have mended it.
                tokio::time::timeout(Duration::from_secs(seconds), webhook.changed())
                    .await
                    .unwrap_or(Ok(()))
                    .ok()?;
                continue;
            }
            error!("webhook: {failure}; giving up on {}", event.subject);
        }
        failures = 0;
        objections = 0;
        if let Some(file) = event.file {
            drop(tokio::fs::remove_file(file).await);
        }
        backlog.send_modify(|backlog| drop(backlog.remove(number)));
    }
}
