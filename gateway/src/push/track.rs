//! Uploads one track: its header first and acknowledged, then a segment a request (DASH-IF ingest, 5.3 and 6.2).

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use mxf_transcoder::{Segment, Track};
use prometheus::IntCounter;
use reqwest::header::CONTENT_TYPE;
use reqwest::{Client, StatusCode, redirect};
use tracing::{info, warn};
use url::Url;

use crate::queue::{Consumer, Overflow};
use crate::run::Gateway;
use crate::stop::{GRACE, Stop};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// A request may take this long beyond two segment durations.
const REQUEST_MARGIN: Duration = Duration::from_secs(2);
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// How often a segment is offered to a receiver that takes the header and refuses it,
/// and how often anything is tried once the input has ended.
const ATTEMPTS: u32 = 3;
/// An answer is read so that the connection can be used again, but only this far.
const LONGEST_ANSWER: usize = 64 << 10;

enum Failure {
    /// The receiver answered.
    Refused(StatusCode),
    Unreachable(String),
}

pub(super) struct Upload {
    gateway: Gateway,
    subject: String,
    url: Url,
    client: Client,
    segments: Consumer<Segment>,
    overflow: Overflow,
    /// The track whose header the receiver is known to have.
    acknowledged: Option<Arc<Track>>,
    /// What was last logged, while requests fail.
    trouble: Option<String>,
    succeeded: IntCounter,
    failed: IntCounter,
    bytes: IntCounter,
}

impl Upload {
    /// `labels` are the input, the destination's number and the track.
    pub(super) fn new(
        gateway: &Gateway,
        labels: [&str; 3],
        url: Url,
        segments: Consumer<Segment>,
        overflow: Overflow,
    ) -> Result<Upload> {
        let mut client = Client::builder()
            .user_agent(concat!("mxfgw/", env!("CARGO_PKG_VERSION")))
            .connect_timeout(CONNECT_TIMEOUT)
            // Following one would turn a POST into a GET, and the segment would be lost without a word.
            .redirect(redirect::Policy::none())
            .no_proxy();
        if url.scheme() == "http" {
            // A box without a CA store can still push plain HTTP.
            client = client.tls_certs_only([]);
        }
        let [input, number, track] = labels;
        let requests = |result| gateway.metrics.push_requests.with_label_values(&[input, number, track, result]);
        Ok(Upload {
            gateway: gateway.clone(),
            subject: format!("input {input}: push {number} ({track} to {})", url.origin().ascii_serialization()),
            url,
            client: client.build().context("cannot set up HTTP")?,
            segments,
            overflow,
            acknowledged: None,
            trouble: None,
            succeeded: requests("ok"),
            failed: requests("error"),
            bytes: gateway.metrics.push_bytes.with_label_values(&labels),
        })
    }

    pub(super) fn run(mut self) {
        let (runtime, stop) = (self.gateway.runtime.clone(), self.gateway.stop.clone());
        let mut deadline = runtime.spawn(grace(stop));
        while let Some(segment) = self.segments.next() {
            let goes_on = runtime.block_on(async {
                tokio::select! {
                    goes_on = self.deliver(&segment) => goes_on,
                    _ = &mut deadline => false,
                }
            });
            if !goes_on {
                let left = 1 + self.segments.ready(usize::MAX).len();
                return warn!("{}: giving up with {left} segments not delivered", self.subject);
            }
        }
    }

    /// Tries until the segment is taken or refused for good. `false` means that the destination is given up.
    async fn deliver(&mut self, segment: &Segment) -> bool {
        let (mut refusals, mut last_attempts, mut pause) = (0, 0, FIRST_PAUSE);
        loop {
            let Err(failure) = self.attempt(segment).await else {
                if self.trouble.take().is_some() {
                    info!("{}: working again", self.subject);
                    self.segments.set_overflow(self.overflow);
                }
                return true;
            };
            self.failed.inc();
            // A file waits for a slow destination, but not for a broken one.
            self.segments.set_overflow(Overflow::DropOldest);
            // After any error the header goes again (6.2, items 5 and 6).
            let had_header = self.acknowledged.take().is_some();
            let trouble = match failure {
                Failure::Unreachable(cause) => cause,
                Failure::Refused(status) => {
                    refusals += u32::from(had_header);
                    format!("the receiver answered {status}")
                }
            };
            if refusals == ATTEMPTS {
                warn!("{}: segment {} is skipped: {trouble}", self.subject, segment.outline.number);
                self.trouble = Some(trouble);
                return true;
            }
            if self.trouble.as_ref() != Some(&trouble) {
                warn!("{}: {trouble}; retrying", self.subject);
            }
            self.trouble = Some(trouble);
            last_attempts += u32::from(self.segments.is_closed());
            if last_attempts == ATTEMPTS {
                return false;
            }
            tokio::time::sleep(pause).await;
            pause = LONGEST_PAUSE.min(2 * pause);
        }
    }

    async fn attempt(&mut self, segment: &Segment) -> Result<(), Failure> {
        if self.acknowledged.as_ref().is_none_or(|track| !Arc::ptr_eq(track, &segment.track)) {
            self.acknowledged = None;
            self.post(segment, segment.track.header.clone()).await?;
            self.acknowledged = Some(segment.track.clone());
        }
        self.post(segment, segment.branded().concat().into()).await?;
        // A track that starts again after its last segment does so with its header (6.2, item 18).
        self.acknowledged.take_if(|_| segment.outline.is_last);
        Ok(())
    }

    async fn post(&self, segment: &Segment, body: Bytes) -> Result<(), Failure> {
        let size = body.len() as u64;
        let request = self.client.post(self.url.clone()).header(CONTENT_TYPE, segment.track.media_type());
        let request = request.timeout(2 * segment.period.timing.segment + REQUEST_MARGIN).body(body);
        let mut response =
            request.send().await.map_err(|error| Failure::Unreachable(root_cause(&error.without_url())))?;
        let mut read = 0;
        while let (0..=LONGEST_ANSWER, Ok(Some(chunk))) = (read, response.chunk().await) {
            read += chunk.len();
        }
        if !response.status().is_success() {
            return Err(Failure::Refused(response.status()));
        }
        self.succeeded.inc();
        self.bytes.inc_by(size);
        Ok(())
    }
}

async fn grace(stop: Stop) {
    stop.raised().await;
    tokio::time::sleep(GRACE).await;
}

fn root_cause(error: &dyn Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}
