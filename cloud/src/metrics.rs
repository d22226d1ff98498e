//! The metrics of pushing and of the ingest receiver. docs/reference/monitoring.md describes them
//! for users.

use prometheus::core::Collector;
use prometheus::{
    Gauge, GaugeVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry,
};

const NAMESPACE: &str = "mxfgw";

/// The `push_*` metrics, which all pushers share.
#[derive(Clone)]
pub struct PushMetrics {
    pub(crate) requests: IntCounterVec,
    pub(crate) bytes: IntCounterVec,
    backlog_bytes: IntGaugeVec,
    backlog_age: GaugeVec,
    dropped: IntCounterVec,
    is_ok: IntGaugeVec,
}

/// The metrics of one input at one destination.
pub(crate) struct UplinkMetrics {
    pub backlog_bytes: IntGauge,
    pub backlog_age: Gauge,
    pub dropped: IntCounter,
    pub is_ok: IntGauge,
}

pub(crate) struct IngestMetrics {
    pub bytes: IntCounterVec,
    pub segments: IntCounterVec,
    pub refusals: IntCounterVec,
}

fn register_family<Family: Collector + Clone + 'static>(
    registry: &Registry,
    new: fn(Opts, &[&str]) -> prometheus::Result<Family>,
    name: &str,
    labels: &[&str],
    help: &str,
) -> prometheus::Result<Family> {
    let family = new(Opts::new(name, help).namespace(NAMESPACE), labels)?;
    registry.register(Box::new(family.clone()))?;
    Ok(family)
}

impl PushMetrics {
    /// Adds the metrics to `registry`. Fails if they are there already.
    pub fn register(registry: &Registry) -> prometheus::Result<PushMetrics> {
        Ok(PushMetrics {
            requests: register_family(
                registry,
                IntCounterVec::new,
                "push_requests_total",
                &["input", "destination", "track", "result"],
                "Ingest requests.",
            )?,
            bytes: register_family(
                registry,
                IntCounterVec::new,
                "push_bytes_total",
                &["input", "destination", "track"],
                "Bytes that a destination acknowledged.",
            )?,
            backlog_bytes: register_family(
                registry,
                IntGaugeVec::new,
                "push_backlog_bytes",
                &["input", "destination"],
                "Bytes that a destination does not have yet.",
            )?,
            backlog_age: register_family(
                registry,
                GaugeVec::new,
                "push_backlog_age_seconds",
                &["input", "destination"],
                "How long the oldest of them have waited.",
            )?,
            dropped: register_family(
                registry,
                IntCounterVec::new,
                "push_dropped_segments_total",
                &["input", "destination"],
                "Segments that a destination will never get.",
            )?,
            is_ok: register_family(
                registry,
                IntGaugeVec::new,
                "push_ok",
                &["input", "destination"],
                "0 while requests to a destination fail.",
            )?,
        })
    }

    pub(crate) fn for_uplink(&self, input: &str, destination: &str) -> UplinkMetrics {
        let labels = [input, destination];
        UplinkMetrics {
            backlog_bytes: self.backlog_bytes.with_label_values(&labels),
            backlog_age: self.backlog_age.with_label_values(&labels),
            dropped: self.dropped.with_label_values(&labels),
            is_ok: self.is_ok.with_label_values(&labels),
        }
    }
}

impl IngestMetrics {
    pub(crate) fn register(registry: &Registry) -> prometheus::Result<IngestMetrics> {
        Ok(IngestMetrics {
            bytes: register_family(
                registry,
                IntCounterVec::new,
                "ingest_bytes_total",
                &["input"],
                "Bytes sent to a publishing point.",
            )?,
            segments: register_family(
                registry,
                IntCounterVec::new,
                "ingest_segments_total",
                &["input", "result"],
                "Segments sent to a publishing point.",
            )?,
            refusals: register_family(
                registry,
                IntCounterVec::new,
                "ingest_refusals_total",
                &["status"],
                "Ingest requests refused.",
            )?,
        })
    }
}
