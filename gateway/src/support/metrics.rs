//! The gateway's metrics, in a set for each part. docs/reference/monitoring.md describes them for
//! users.

use mxf_cloud::PushMetrics;
use prometheus::core::Collector;
use prometheus::{
    GaugeVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, Result,
};

use super::srt::SrtStatistics;

pub(crate) struct Metrics {
    pub registry: Registry,
    pub input: InputMetrics,
    pub record: RecordMetrics,
    pub live: LiveMetrics,
    pub relay: RelayMetrics,
    pub push: PushMetrics,
    pub http_requests: IntCounterVec,
    pub config_ok: IntGauge,
}

#[derive(Clone)]
pub(crate) struct InputMetrics {
    pub bytes: IntCounterVec,
    pub units: IntCounterVec,
    pub faults: IntCounterVec,
    pub irregular_packets: IntCounterVec,
    pub leg_packets: IntCounterVec,
    pub joined: IntGaugeVec,
    pub srt: SrtMetrics,
}

#[derive(Clone)]
pub(crate) struct RecordMetrics {
    pub active: IntGaugeVec,
    pub folder_ok: IntGaugeVec,
    pub damaged_frames: IntCounterVec,
    pub free_bytes: IntGaugeVec,
    pub files: IntCounterVec,
    pub errors: IntCounterVec,
    pub queues: QueueMetrics,
}

#[derive(Clone)]
pub(crate) struct LiveMetrics {
    pub segments: IntCounterVec,
    pub delay: GaugeVec,
    pub encoder_failures: IntCounterVec,
    pub package_errors: IntCounterVec,
    pub queues: QueueMetrics,
}

#[derive(Clone)]
pub(crate) struct RelayMetrics {
    pub bytes: IntCounterVec,
    pub errors: IntCounterVec,
    pub srt: SrtMetrics,
    pub queues: QueueMetrics,
}

#[derive(Clone)]
pub(crate) struct SrtMetrics {
    connected: IntGaugeVec,
    round_trip: GaugeVec,
    latency: GaugeVec,
    packets: IntCounterVec,
}

/// One SRT link's series.
pub(crate) struct SrtSeries {
    metrics: SrtMetrics,
    labels: Vec<String>,
}

#[derive(Clone)]
pub(crate) struct QueueMetrics {
    bytes: IntGaugeVec,
    dropped: IntCounterVec,
}

/// One queue's series.
pub(crate) struct QueueSeries {
    pub bytes: IntGauge,
    pub dropped: IntCounter,
}

impl Metrics {
    pub(crate) fn new() -> Result<Metrics> {
        let registry = Registry::new();
        let build = gauge(&registry, "build_info", &["version"], "Always 1.")?;
        build.with_label_values(&[env!("CARGO_PKG_VERSION")]).set(1);
        let config_ok = IntGauge::with_opts(options("config_ok", "0 if the last reload failed."))?;
        config_ok.set(1);
        let queues = QueueMetrics::register(&registry)?;
        Ok(Metrics {
            input: InputMetrics::register(&registry)?,
            record: RecordMetrics::register(&registry, queues.clone())?,
            live: LiveMetrics::register(&registry, queues.clone())?,
            relay: RelayMetrics::register(&registry, queues)?,
            push: PushMetrics::register(&registry)?,
            http_requests: counter(
                &registry,
                "http_requests_total",
                &["area", "status"],
                "Requests answered.",
            )?,
            config_ok: register(&registry, config_ok)?,
            registry,
        })
    }

    /// Starts an input's fault counters at 0. One that first appears at 1 has not risen, as
    /// Prometheus sees it.
    pub(crate) fn expect_faults(&self, input: &str) {
        self.input.faults.with_label_values(&[input, "loss"]);
        self.input
            .irregular_packets
            .with_label_values(&[input, "lost"]);
        self.live.encoder_failures.with_label_values(&[input]);
    }
}

impl InputMetrics {
    fn register(registry: &Registry) -> Result<InputMetrics> {
        let by_kind = &["input", "kind"];
        Ok(InputMetrics {
            bytes: counter(
                registry,
                "input_bytes_total",
                &["input"],
                "Bytes of stream received.",
            )?,
            units: counter(
                registry,
                "input_units_total",
                &["input"],
                "Whole edit units, or tracker samples, read.",
            )?,
            faults: counter(
                registry,
                "input_faults_total",
                by_kind,
                "Faults found in the stream.",
            )?,
            irregular_packets: counter(
                registry,
                "input_irregular_packets_total",
                by_kind,
                "Datagrams that did not come once and in order.",
            )?,
            leg_packets: counter(
                registry,
                "input_leg_packets_total",
                &["input", "leg", "kind"],
                "Packets that each of two legs brought, and missed.",
            )?,
            joined: gauge(
                registry,
                "input_joined",
                &["input"],
                "1 from a header until the stream ends or breaks off.",
            )?,
            srt: SrtMetrics::register(registry, "input", &["input"])?,
        })
    }
}

impl RecordMetrics {
    fn register(registry: &Registry, queues: QueueMetrics) -> Result<RecordMetrics> {
        let labels = &["input", "folder"];
        Ok(RecordMetrics {
            active: gauge(registry, "record_active", labels, "1 while a file is open.")?,
            folder_ok: gauge(
                registry,
                "record_folder_ok",
                labels,
                "0 while a full, failed or missing disk keeps a take from being recorded.",
            )?,
            damaged_frames: counter(
                registry,
                "record_damaged_frames_total",
                labels,
                "Frames that closed recordings list as damaged.",
            )?,
            free_bytes: gauge(
                registry,
                "record_free_bytes",
                &["folder"],
                "Free space on a record folder's disk.",
            )?,
            files: counter(
                registry,
                "record_files_total",
                labels,
                "Recordings closed and complete.",
            )?,
            errors: counter(
                registry,
                "record_errors_total",
                labels,
                "Failures to create, write or close a recording.",
            )?,
            queues,
        })
    }
}

impl LiveMetrics {
    fn register(registry: &Registry, queues: QueueMetrics) -> Result<LiveMetrics> {
        let delay = options(
            "live_delay_seconds",
            "The clock less the last video segment's media time, when it was made.",
        );
        Ok(LiveMetrics {
            segments: counter(
                registry,
                "live_segments_total",
                &["input", "track"],
                "CMAF segments made.",
            )?,
            delay: register(registry, GaugeVec::new(delay, &["input"])?)?,
            encoder_failures: counter(
                registry,
                "live_encoder_failures_total",
                &["input"],
                "Encoder children that died or hung.",
            )?,
            package_errors: counter(
                registry,
                "package_errors_total",
                &["input"],
                "Failures to write to the package folder.",
            )?,
            queues,
        })
    }
}

impl RelayMetrics {
    fn register(registry: &Registry, queues: QueueMetrics) -> Result<RelayMetrics> {
        let labels = &["input", "relay"];
        Ok(RelayMetrics {
            bytes: counter(
                registry,
                "relay_bytes_total",
                labels,
                "Bytes sent on as MXF Live.",
            )?,
            errors: counter(
                registry,
                "relay_errors_total",
                labels,
                "Failures to connect or to send.",
            )?,
            srt: SrtMetrics::register(registry, "relay", labels)?,
            queues,
        })
    }
}

impl SrtMetrics {
    /// `part` starts each name.
    fn register(registry: &Registry, part: &str, labels: &[&str]) -> Result<SrtMetrics> {
        let seconds = |name: &str, help| {
            let options = options(&format!("{part}_srt_{name}_seconds"), help);
            register(registry, GaugeVec::new(options, labels)?)
        };
        Ok(SrtMetrics {
            connected: gauge(
                registry,
                &format!("{part}_srt_connected"),
                labels,
                "1 while an SRT connection is up.",
            )?,
            round_trip: seconds("rtt", "SRT's smoothed round-trip time.")?,
            latency: seconds("latency", "The latency that the two ends have agreed on.")?,
            packets: counter(
                registry,
                &format!("{part}_srt_packets_total"),
                &[labels, &["kind"]].concat(),
                "SRT's data packets, by what became of them.",
            )?,
        })
    }

    pub(crate) fn series(&self, labels: &[&str]) -> SrtSeries {
        SrtSeries {
            metrics: self.clone(),
            labels: labels.iter().map(|label| label.to_string()).collect(),
        }
    }
}

impl SrtSeries {
    pub(crate) fn update(&self, statistics: &SrtStatistics) {
        let SrtSeries { metrics, labels } = self;
        let connected = metrics.connected.with_label_values(labels);
        connected.set(statistics.is_connected.into());
        let round_trip = metrics.round_trip.with_label_values(labels);
        round_trip.set(statistics.round_trip.as_secs_f64());
        let latency = metrics.latency.with_label_values(labels);
        latency.set(statistics.latency.as_secs_f64());
        for (kind, count) in &statistics.packets {
            let labels: Vec<_> = labels.iter().map(String::as_str).chain([*kind]).collect();
            metrics.packets.with_label_values(&labels).inc_by(*count);
        }
    }
}

impl QueueMetrics {
    pub(super) fn register(registry: &Registry) -> Result<QueueMetrics> {
        let labels = &["input", "queue"];
        Ok(QueueMetrics {
            bytes: gauge(
                registry,
                "queue_bytes",
                labels,
                "Bytes waiting for a consumer.",
            )?,
            dropped: counter(
                registry,
                "queue_dropped_total",
                labels,
                "Items that a full queue dropped.",
            )?,
        })
    }

    pub(crate) fn series(&self, input: &str, queue: &str) -> QueueSeries {
        let labels = [input, queue];
        QueueSeries {
            bytes: self.bytes.with_label_values(&labels),
            dropped: self.dropped.with_label_values(&labels),
        }
    }
}

fn options(name: &str, help: &str) -> Opts {
    Opts::new(name, help).namespace("mxfgw")
}

fn register<C: Collector + Clone + 'static>(registry: &Registry, metric: C) -> Result<C> {
    registry.register(Box::new(metric.clone()))?;
    Ok(metric)
}

fn counter(registry: &Registry, name: &str, labels: &[&str], help: &str) -> Result<IntCounterVec> {
    register(registry, IntCounterVec::new(options(name, help), labels)?)
}

fn gauge(registry: &Registry, name: &str, labels: &[&str], help: &str) -> Result<IntGaugeVec> {
    register(registry, IntGaugeVec::new(options(name, help), labels)?)
}
