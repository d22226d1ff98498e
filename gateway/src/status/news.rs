//! Tells of closed takes: to the page and the API's listeners, and to the webhook.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};
use axum::http::Method;
use parking_lot::Mutex;
use serde_json::Value;
use tokio::runtime::Handle;
use tokio::sync::{broadcast, mpsc};
use tracing::warn;
use url::Url;

use crate::client::{Call, Client, Payload, Remote};
use crate::config::{self, Auth, Destination};
use crate::stop::GRACE;

const QUEUE: usize = 4096;
/// The pauses before each further try.
const PAUSES: [u64; 6] = [1, 2, 5, 15, 60, 240];

#[derive(Clone)]
pub(crate) struct Webhook(Arc<Remote>, Url);

impl Webhook {
    /// `None` if there is none.
    pub(crate) fn new(settings: &config::Webhook) -> Result<Option<Webhook>> {
        let config::Webhook { url, secret, ca_file } = settings.clone();
        let open = |url| {
            let settings = Destination { auth: Auth::Bearer, secret, ca_file, ..Destination::new(url) };
            let url = settings.publishing_point("").map_err(anyhow::Error::msg)?;
            anyhow::Ok(Webhook(Arc::new(Remote::new(settings)?), url))
        };
        Some(url).filter(|url| !url.is_empty()).map(open).transpose().context("webhook")
    }

    async fn send(self, event: &Value) {
        let Webhook(remote, url) = self;
        let (mut client, mut pauses) = (Client::new(remote, url.clone()), PAUSES.into_iter());
        let call = Call { method: Method::POST, url, media_type: "application/json", is_gzipped: false };
        while let Err(failure) = client.send(call.clone(), Payload::Whole(vec![event.to_string().into()])).await {
            let Some(seconds) = pauses.next() else {
                return warn!("webhook: {failure}; giving up on {}", event["path"]);
            };
            warn!("webhook: {failure}; trying again in {seconds} s");
            tokio::time::sleep(Duration::from_secs(seconds)).await;
        }
    }
}

pub(crate) struct News {
    pub listeners: broadcast::Sender<Value>,
    /// Rises whenever the list of takes may have changed.
    pub takes_version: AtomicU64,
    webhook: Mutex<Option<Webhook>>,
    queue: mpsc::Sender<(Webhook, Value)>,
    unsent: tokio::sync::watch::Sender<usize>,
}

impl News {
    pub(crate) fn start(webhook: Option<Webhook>, runtime: &Handle) -> Arc<News> {
        let ((queue, mut queued), unsent) =
            (mpsc::channel::<(Webhook, Value)>(QUEUE), tokio::sync::watch::Sender::new(0));
        let count = unsent.clone();
        runtime.spawn(async move {
            while let Some((webhook, event)) = queued.recv().await {
                webhook.send(&event).await;
                count.send_modify(|count| *count -= 1);
            }
        });
        Arc::new(News {
            listeners: broadcast::Sender::new(256),
            takes_version: 0.into(),
            webhook: Mutex::new(webhook),
            queue,
            unsent,
        })
    }

    pub(crate) fn set_webhook(&self, webhook: Option<Webhook>) {
        *self.webhook.lock() = webhook;
    }

    pub(crate) fn takes_changed(&self) {
        self.takes_version.fetch_add(1, Ordering::Relaxed);
    }

    pub(crate) fn take_closed(&self, event: Value) {
        self.takes_changed();
        drop(self.listeners.send(event.clone()));
        let Some(webhook) = self.webhook.lock().clone() else { return };
        let Ok(place) = self.queue.try_reserve() else {
            return warn!("webhook: too many calls wait; there is none for {}", event["path"]);
        };
        self.unsent.send_modify(|count| *count += 1);
        place.send((webhook, event));
    }

    pub(crate) async fn flush(&self) {
        if tokio::time::timeout(GRACE, self.unsent.subscribe().wait_for(|count| *count == 0)).await.is_err() {
            warn!("webhook: {} calls were not made", *self.unsent.borrow());
        }
    }
}
