//! Every metric, by name. docs/monitoring.md describes them for users.

use prometheus::core::{Collector, MetricVec, MetricVecBuilder};
use prometheus::{
    Gauge, GaugeVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, TextEncoder,
};

pub(crate) struct Metrics {
    registry: Registry,
    pub input_bytes: IntCounterVec,
    pub input_units: IntCounterVec,
    pub input_faults: IntCounterVec,
    pub input_packets: IntCounterVec,
    pub input_leg_packets: IntCounterVec,
    pub input_joined: IntGaugeVec,
    queue_bytes: IntGaugeVec,
    queue_dropped: IntCounterVec,
    pub record_active: IntGaugeVec,
    pub record_folder_ok: IntGaugeVec,
    pub record_damaged: IntCounterVec,
    pub record_free_bytes: IntGaugeVec,
    pub record_files: IntCounterVec,
    pub record_errors: IntCounterVec,
    pub live_segments: IntCounterVec,
    pub live_delay: GaugeVec,
    pub encoder_failures: IntCounterVec,
    pub package_errors: IntCounterVec,
    pub relay_bytes: IntCounterVec,
    pub relay_errors: IntCounterVec,
    pub push_requests: IntCounterVec,
    pub push_bytes: IntCounterVec,
    push_backlog_bytes: IntGaugeVec,
    push_backlog_age: GaugeVec,
    push_dropped: IntCounterVec,
    push_ok: IntGaugeVec,
    pub ingest_bytes: IntCounterVec,
    pub ingest_segments: IntCounterVec,
    pub ingest_refusals: IntCounterVec,
    pub http_requests: IntCounterVec,
    pub config_ok: IntGauge,
}

pub(crate) struct PushMetrics {
    pub backlog_bytes: IntGauge,
    pub backlog_age: Gauge,
    pub dropped: IntCounter,
    pub is_ok: IntGauge,
}

pub(crate) struct QueueMetrics {
    pub bytes: IntGauge,
    pub dropped: IntCounter,
}

fn register<B: MetricVecBuilder + 'static>(
    registry: &Registry,
    new: fn(Opts, &[&str]) -> prometheus::Result<MetricVec<B>>,
    (name, labels): (&str, &[&str]),
    help: &str,
) -> prometheus::Result<MetricVec<B>>
where
    MetricVec<B>: Collector,
{
    let family = new(Opts::new(name, help).namespace("mxfgw"), labels)?;
    registry.register(Box::new(family.clone())).map(|()| family)
}

/// One that has the label `input` too.
fn add<B: MetricVecBuilder + 'static>(
    registry: &Registry,
    new: fn(Opts, &[&str]) -> prometheus::Result<MetricVec<B>>,
    (name, labels): (&str, &[&str]),
    help: &str,
) -> prometheus::Result<MetricVec<B>>
where
    MetricVec<B>: Collector,
{
    register(registry, new, (name, &[&["input"], labels].concat()), help)
}

impl Metrics {
    pub(crate) fn new() -> prometheus::Result<Metrics> {
        let registry = Registry::new();
        let counter = |name, labels, help| add(&registry, IntCounterVec::new, (name, labels), help);
        let gauge = |name, labels, help| add(&registry, IntGaugeVec::new, (name, labels), help);
        let whole_gauge =
            |name, labels, help| register(&registry, IntGaugeVec::new, (name, labels), help);
        let whole_counter =
            |name, labels, help| register(&registry, IntCounterVec::new, (name, labels), help);
        whole_gauge("build_info", &["version"], "Always 1.")?
            .with_label_values(&[env!("CARGO_PKG_VERSION")])
            .set(1);
        let config_ok = whole_gauge("config_ok", &[], "0 if the last reload failed.")?
            .with_label_values(&[""; 0]);
        config_ok.set(1);
        Ok(Metrics {
            input_bytes: counter("input_bytes_total", &[], "Bytes of stream received.")?,
            input_units: counter(
                "input_units_total",
                &[],
                "Whole edit units, or tracker samples, read.",
            )?,
            input_faults: counter(
                "input_faults_total",
                &["kind"],
                "Faults found in the stream.",
            )?,
            input_packets: counter(
                "input_irregular_packets_total",
                &["kind"],
                "Datagrams that did not come once and in order.",
            )?,
            input_leg_packets: counter(
                "input_leg_packets_total",
                &["leg", "kind"],
                "Packets that each of two legs brought, and missed.",
            )?,
            record_folder_ok: gauge(
                "record_folder_ok",
                &["folder"],
                "0 while a full, failed or missing disk keeps a take from being recorded.",
            )?,
            record_damaged: counter(
                "record_damaged_frames_total",
                &["folder"],
                "Frames that closed recordings list as damaged.",
            )?,
            record_free_bytes: whole_gauge(
                "record_free_bytes",
                &["folder"],
                "Free space on a record folder's disk.",
            )?,
            input_joined: gauge(
                "input_joined",
                &[],
                "1 from a header until the stream ends or breaks off.",
            )?,
            queue_bytes: gauge("queue_bytes", &["queue"], "Bytes waiting for a consumer.")?,
            queue_dropped: counter(
                "queue_dropped_total",
                &["queue"],
                "Items that a full queue dropped.",
            )?,
            record_active: gauge("record_active", &["folder"], "1 while a file is open.")?,
            record_files: counter(
                "record_files_total",
                &["folder"],
                "Recordings closed and complete.",
            )?,
            record_errors: counter(
                "record_errors_total",
                &["folder"],
                "Failures to create, write or close a recording.",
            )?,
            live_segments: counter("live_segments_total", &["track"], "CMAF segments made.")?,
            live_delay: add(
                &registry,
                GaugeVec::new,
                ("live_delay_seconds", &[]),
                "The clock less the last video segment's media time, when it was made.",
            )?,
            encoder_failures: counter(
                "live_encoder_failures_total",
                &[],
                "Encoder children that died or hung.",
            )?,
            package_errors: counter(
                "package_errors_total",
                &[],
                "Failures to write to the package folder.",
            )?,
            relay_bytes: counter(
                "relay_bytes_total",
                &["relay"],
                "Bytes sent on as MXF Live.",
            )?,
            relay_errors: counter(
                "relay_errors_total",
                &["relay"],
                "Failures to connect or to send.",
            )?,
            push_requests: counter(
                "push_requests_total",
                &["destination", "track", "result"],
                "Ingest requests.",
            )?,
            push_bytes: counter(
                "push_bytes_total",
                &["destination", "track"],
                "Bytes that a destination acknowledged.",
            )?,
            push_backlog_bytes: gauge(
                "push_backlog_bytes",
                &["destination"],
                "Bytes that a destination does not have yet.",
            )?,
            push_backlog_age: add(
                &registry,
                GaugeVec::new,
                ("push_backlog_age_seconds", &["destination"]),
                "How long the oldest of them have waited.",
            )?,
            push_dropped: counter(
                "push_dropped_segments_total",
                &["destination"],
                "Segments that a destination will never get.",
            )?,
            push_ok: gauge(
                "push_ok",
                &["destination"],
                "0 while requests to a destination fail.",
            )?,
            ingest_bytes: counter(
                "ingest_bytes_total",
                &[],
                "Bytes sent to a publishing point.",
            )?,
            ingest_segments: counter(
                "ingest_segments_total",
                &["result"],
                "Segments sent to a publishing point.",
            )?,
            ingest_refusals: whole_counter(
                "ingest_refusals_total",
                &["status"],
                "Ingest requests refused.",
            )?,
            http_requests: whole_counter(
                "http_requests_total",
                &["area", "status"],
                "Requests answered.",
            )?,
            config_ok,
            registry,
        })
    }

    /// A counter that first appears at 1 has not risen, as Prometheus sees it.
    pub(crate) fn expect_faults(&self, input: &str) {
        self.input_faults.with_label_values(&[input, "loss"]);
        self.input_packets.with_label_values(&[input, "lost"]);
        self.encoder_failures.with_label_values(&[input]);
    }

    pub(crate) fn queue(&self, input: &str, queue: &str) -> QueueMetrics {
        let labels = [input, queue];
        QueueMetrics {
            bytes: self.queue_bytes.with_label_values(&labels),
            dropped: self.queue_dropped.with_label_values(&labels),
        }
    }

    pub(crate) fn push(&self, input: &str, destination: &str) -> PushMetrics {
        let labels = [input, destination];
        PushMetrics {
            backlog_bytes: self.push_backlog_bytes.with_label_values(&labels),
            backlog_age: self.push_backlog_age.with_label_values(&labels),
            dropped: self.push_dropped.with_label_values(&labels),
            is_ok: self.push_ok.with_label_values(&labels),
        }
    }

    /// In Prometheus's text format.
    pub(crate) fn text(&self) -> String {
        TextEncoder::new()
            .encode_to_string(&self.registry.gather())
            .unwrap_or_default()
    }
}
