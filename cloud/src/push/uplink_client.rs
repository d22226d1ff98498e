//! One task's requests to a destination, with their metrics, log lines and pauses after failures.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};
use tracing::{error, warn};
use url::Url;

use super::profile::FailureAction;
use super::uplink::{LONGEST_PAUSE, Uplink};
use crate::client::{HttpClient, Payload, RequestError, RequestHead};
use crate::log::printable;

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const BACK_OFF_PAUSE: Duration = Duration::from_secs(30);
/// How often a request is tried once the input has ended.
const MOST_FINAL_TRIES: u32 = 3;

pub(super) struct UplinkClient {
    uplink: Arc<Uplink>,
    /// A track's name, or `manifests`.
    task: String,
    client: HttpClient,
    failures_in_a_row: u32,
    /// The failed tries since the input ended.
    final_tries: u32,
}

impl UplinkClient {
    pub(super) fn new(uplink: &Arc<Uplink>, task: &str) -> UplinkClient {
        UplinkClient {
            uplink: uplink.clone(),
            task: task.into(),
            client: HttpClient::new(uplink.destination.context.clone(), uplink.base_url.clone()),
            failures_in_a_row: 0,
            final_tries: 0,
        }
    }

    /// What its log lines start with.
    pub(super) fn subject(&self) -> String {
        self.uplink.subject_of(&self.task)
    }

    pub(super) fn is_failing(&self) -> bool {
        self.failures_in_a_row > 0
    }

    /// Returns the URL that accepted the request, after any redirects.
    pub(super) async fn send(
        &mut self,
        head: RequestHead,
        payload: Payload,
    ) -> Result<Url, RequestError> {
        let outcome = self.client.send(head, payload).await;
        let uplink = &self.uplink;
        let result = if outcome.is_ok() { "ok" } else { "error" };
        let labels = [
            uplink.input.as_str(),
            &uplink.destination.name,
            &self.task,
            result,
        ];
        uplink.metrics.requests.with_label_values(&labels).inc();
        outcome
    }

    pub(super) fn note_success(&mut self) {
        if self.is_failing() {
            self.failures_in_a_row = 0;
            self.final_tries = 0;
            self.uplink.note_recovery(&self.task);
        }
    }

    /// Logs `failure` unless it repeats the last one, and returns what to do about it.
    pub(super) fn note_failure(&mut self, failure: &RequestError, refusals: u32) -> FailureAction {
        self.failures_in_a_row += 1;
        let settings = self.uplink.settings();
        let action = settings.action_after(failure, self.failures_in_a_row, refusals);
        let consequence = match action {
            FailureAction::Retry => "retrying",
            FailureAction::BackOff => "trying only every 30 s",
            FailureAction::Skip => "that is skipped",
        };
        let trouble = format!("{}; {consequence}", printable(&failure.to_string()));
        let last_trouble = self
            .uplink
            .update(|state| state.troubles.insert(self.task.clone(), trouble.clone()));
        if last_trouble.as_ref() != Some(&trouble) {
            if action == FailureAction::Retry {
                warn!("{}: {trouble}", self.subject());
            } else {
                error!("{}: {trouble}", self.subject());
            }
        }
        action
    }

    /// Waits until the next try is due. Returns `false` if there is to be none.
    pub(super) async fn wait_for_next_try(&mut self, action: FailureAction) -> bool {
        if action == FailureAction::BackOff {
            let closed = self.uplink.wait_until(|state| state.is_closed);
            let _ = timeout(BACK_OFF_PAUSE, closed).await;
        }
        if action != FailureAction::Skip {
            let is_closed = self.uplink.state.lock().is_closed;
            if is_closed {
                self.final_tries += 1;
            }
            if self.final_tries < MOST_FINAL_TRIES {
                let doubled_pause = FIRST_PAUSE * (1 << self.failures_in_a_row.min(8)) / 2;
                sleep(doubled_pause.min(LONGEST_PAUSE)).await;
            }
        }
        self.final_tries < MOST_FINAL_TRIES
    }
}
