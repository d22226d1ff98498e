//! The task that posts the pending events, oldest first.

use std::time::Duration;

use axum::http::StatusCode;
use tokio::sync::watch;
use tokio::time::timeout;
use tracing::{error, warn};

use super::endpoint::Webhook;
use super::pending::{PendingEvent, PendingEvents};
use crate::client::RequestError;
use crate::log::printable;

/// The pause before each further try. The last one is repeated.
const PAUSE_SECONDS: [u64; 5] = [1, 2, 5, 15, 60];
/// An event that is rejected this often is given up, so that it does not hold up the rest.
const MOST_REJECTIONS: usize = 4;
/// The statuses which say that the event itself is at fault.
const REJECTIONS: [StatusCode; 5] = [
    StatusCode::BAD_REQUEST,
    StatusCode::CONFLICT,
    StatusCode::PAYLOAD_TOO_LARGE,
    StatusCode::UNSUPPORTED_MEDIA_TYPE,
    StatusCode::UNPROCESSABLE_ENTITY,
];

/// Runs until the queue is dropped.
pub(super) async fn deliver(
    mut webhooks: watch::Receiver<Option<Webhook>>,
    pending: watch::Sender<PendingEvents>,
) {
    let mut changes = pending.subscribe();
    let mut failures = 0;
    let mut rejections = 0;
    while let Some((number, event)) = wait_for_event(&mut changes).await
        && let Some(webhook) = wait_for_webhook(&mut webhooks).await
    {
        if let Err(failure) = webhook.post(event.body.clone()).await {
            if matches!(failure, RequestError::Refused(status) if REJECTIONS.contains(&status)) {
                rejections += 1;
            }
            let failure = printable(&failure.to_string());
            if rejections < MOST_REJECTIONS {
                let seconds = PAUSE_SECONDS[failures.min(PAUSE_SECONDS.len() - 1)];
                failures += 1;
                warn!("webhook: {failure}; trying again in {seconds} s");
                // A reload ends the pause, since it may have mended the fault.
                let reload = timeout(Duration::from_secs(seconds), webhooks.changed()).await;
                if let Ok(Err(_queue_dropped)) = reload {
                    return;
                }
                continue;
            }
            error!("webhook: {failure}; giving up on {}", event.subject);
        }
        failures = 0;
        rejections = 0;
        if let Some(file) = event.file {
            let _ = tokio::fs::remove_file(file).await;
        }
        pending.send_modify(|events| {
            events.remove(number);
        });
    }
}

async fn wait_for_event(
    changes: &mut watch::Receiver<PendingEvents>,
) -> Option<(u64, PendingEvent)> {
    let events = changes.wait_for(|events| events.len() > 0).await.ok()?;
    events.oldest()
}

async fn wait_for_webhook(webhooks: &mut watch::Receiver<Option<Webhook>>) -> Option<Webhook> {
    let webhook = webhooks.wait_for(Option::is_some).await.ok()?;
    webhook.clone()
}
