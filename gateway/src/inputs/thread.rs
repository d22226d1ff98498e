//! An input's thread: reads, and hands each unit to its consumers. It never touches a disk or a
//! codec.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result};
use mxf_klv::{Ending, Event, Fault, Header, TrackerSample, Unit};
use mxf_sources::SourceOptions;
use prometheus::{IntCounter, IntGauge};
use tracing::{debug, error, info, warn};

use super::open::open_source;
use super::source::{Received, UnitSource};
use crate::config::Endpoint;
use crate::support::log::Throttle;
use crate::support::metrics::InputMetrics;
use crate::support::{Alarm, Alarms, InputMonitor, Level, Stop, UnitConsumer};

/// Most senders repeat their header more often than this, though the spec allows a minute.
const USUAL_JOIN: Duration = Duration::from_secs(11);
/// A stream that has been silent for this long at the stop is not waited for.
const STILL_COMING: Duration = Duration::from_millis(250);
const LONGEST_WIND_DOWN: Duration = Duration::from_secs(3);

/// An input whose sockets are open, and from which nothing has been read.
pub(crate) struct OpenInput {
    name: String,
    is_file: bool,
    is_tracker: bool,
    is_command: bool,
    source: Box<dyn UnitSource>,
}

/// What an input's thread reports to, and what ends it.
pub(crate) struct InputHandles {
    pub monitor: Arc<InputMonitor>,
    pub metrics: InputMetrics,
    pub alarms: Arc<Alarms>,
    pub stop: Stop,
}

impl OpenInput {
    pub(crate) fn new(
        name: &str,
        endpoint: &Endpoint,
        options: SourceOptions,
    ) -> Result<OpenInput> {
        let source = open_source(endpoint, options).with_context(|| format!("input {name}"))?;
        Ok(OpenInput {
            name: name.into(),
            is_file: endpoint.is_file(),
            is_tracker: endpoint.is_tracker(),
            is_command: matches!(endpoint, Endpoint::Command(_)),
            source,
        })
    }

    pub(crate) fn location(&self) -> &str {
        self.source.location()
    }

    /// The work of the input's thread. Each event goes to `consumers` in their order, and they are
    /// dropped at the end. `is_alone` says that the gateway has no other input.
    pub(crate) fn into_work(
        self,
        consumers: Vec<Arc<dyn UnitConsumer>>,
        handles: InputHandles,
        is_alone: bool,
    ) -> impl FnOnce() -> Result<()> {
        let labels = [self.name.as_str()];
        let thread = InputThread {
            faults: Throttle::new(format!("input {}", self.name)),
            bytes: handles.metrics.bytes.with_label_values(&labels),
            units: handles.metrics.units.with_label_values(&labels),
            joined: handles.metrics.joined.with_label_values(&labels),
            input: self,
            consumers,
            handles,
            counted_bytes: 0,
            last_arrival: None,
            announced: None,
            searching_since: None,
        };
        move || thread.run(is_alone)
    }
}

struct InputThread {
    input: OpenInput,
    consumers: Vec<Arc<dyn UnitConsumer>>,
    handles: InputHandles,
    /// Of the source's bytes, those that the metric has.
    counted_bytes: u64,
    /// When the last unit that was passed on began to arrive.
    last_arrival: Option<SystemTime>,
    /// The last header that was logged.
    announced: Option<Arc<Header>>,
    /// When bytes began to come, until a header is found or the lack of one is logged.
    searching_since: Option<Instant>,
    faults: Throttle,
    bytes: IntCounter,
    units: IntCounter,
    joined: IntGauge,
}

impl InputThread {
    fn run(mut self, is_alone: bool) -> Result<()> {
        let read = self.read_to_end();
        self.handles.monitor.end();
        let outcome = read.and_then(|()| self.check_usable());
        let OpenInput { name, is_file, .. } = &self.input;
        // For one file, the error is the program's last line. Otherwise it may be hours until then.
        if let Err(error) = &outcome
            && !(*is_file && is_alone)
        {
            error!("input {name}: {error:#}");
        }
        outcome.with_context(|| format!("input {name}"))
    }

    fn read_to_end(&mut self) -> Result<()> {
        let stop = self.handles.stop.clone();
        while !stop.is_raised() {
            if !self.turn(&stop)? {
                return Ok(());
            }
        }
        if self.input.is_file || self.wind_down()? {
            self.turn(&stop)?;
        }
        Ok(())
    }

    /// A file that has given no unit is a failure, but a stream is worth only a warning.
    fn check_usable(&self) -> Result<()> {
        let OpenInput {
            name,
            is_file,
            is_tracker,
            source,
            ..
        } = &self.input;
        let Err(error) = source.require_units() else {
            return Ok(());
        };
        if *is_file && !self.handles.stop.is_raised() {
            return Err(error);
        }
        if source.bytes() > 0 && !is_tracker {
            warn!("input {name}: {error}");
        }
        Ok(())
    }

    /// Waits for the source, and passes on what it brings. Says whether it goes on.
    fn turn(&mut self, stop: &Stop) -> Result<bool> {
        let goes_on = self.input.source.advance(stop);
        self.count_bytes();
        while let Some(received) = self.input.source.next_received() {
            self.take(received);
        }
        self.warn_if_no_header_comes();
        goes_on
    }

    /// After the stop, a stream that is still coming is read on to the end of its run of
    /// B-pictures, and of its primary's take, so that no file needs stand-ins. Says whether the
    /// source has still to be closed.
    fn wind_down(&mut self) -> Result<bool> {
        let never = Stop::new()?;
        let deadline = Instant::now() + LONGEST_WIND_DOWN;
        // All that had come by the stop has been read by this time.
        let mut caught_up: Option<SystemTime> = None;
        while self.input.source.was_heard_within(STILL_COMING) && Instant::now() < deadline {
            if !self.turn(&never)? {
                return Ok(false);
            }
            if caught_up.is_none() && !self.input.source.is_behind() {
                caught_up = Some(SystemTime::now());
            }
            let has_all =
                caught_up.is_some() && (self.input.is_tracker || self.last_arrival > caught_up);
            if has_all && !self.consumers.iter().any(|consumer| consumer.needs_more()) {
                // A child has frames in hand, which it writes when it is told to stop.
                return Ok(self.input.is_tracker || self.input.is_command);
            }
        }
        Ok(true)
    }

    fn count_bytes(&mut self) {
        let total = self.input.source.bytes();
        if total == self.counted_bytes {
            return;
        }
        if self.counted_bytes == 0 && !self.input.is_file && !self.input.is_tracker {
            self.searching_since = Some(Instant::now());
            for consumer in &self.consumers {
                consumer.note_signal();
            }
        }
        self.bytes.inc_by(total - self.counted_bytes);
        self.counted_bytes = total;
        self.handles.monitor.count_bytes(total);
    }

    fn warn_if_no_header_comes(&mut self) {
        if self
            .searching_since
            .is_none_or(|since| since.elapsed() < USUAL_JOIN)
        {
            return;
        }
        self.searching_since = None;
        let OpenInput { name, source, .. } = &self.input;
        if !source.has_header() {
            let bytes = source.bytes();
            warn!(
                "input {name}: no MXF header metadata or key frame in {bytes} bytes so far; \
                 is the sender's stream MXF Live or MPEG-TS?"
            );
        }
    }

    fn take(&mut self, received: Received) {
        let name = self.input.name.as_str();
        let metrics = &self.handles.metrics;
        match received {
            Received::Event(event) => self.take_event(event),
            Received::Sample(sample) => self.take_sample(&sample),
            Received::Info(text) => info!("input {name}: {text}"),
            Received::Warning { kind, text } => self.faults.warn(kind, text),
            Received::IrregularPackets { kind, count } => {
                metrics
                    .irregular_packets
                    .with_label_values(&[name, kind])
                    .inc_by(count);
            }
            Received::LegPackets {
                leg,
                received,
                missing,
            } => {
                let leg = leg.to_string();
                for (kind, count) in [("received", received), ("missing", missing)] {
                    metrics
                        .leg_packets
                        .with_label_values(&[name, &leg, kind])
                        .inc_by(count);
                }
            }
            Received::SrtStatistics(statistics) => metrics.srt.series(&[name]).update(&statistics),
        }
    }

    fn take_sample(&self, sample: &TrackerSample) {
        for consumer in &self.consumers {
            consumer.push_sample(sample);
        }
        self.handles.monitor.show_sample(sample);
        self.units.inc();
    }

    fn take_event(&mut self, event: Event) {
        if let Event::Unit(unit) = &event
            && !unit.is_early
        {
            self.announce(unit);
        }
        for consumer in &self.consumers {
            consumer.push(&event);
            consumer.wait_for_room();
        }
        match event {
            Event::Unit(unit) if !unit.is_early => {
                self.last_arrival = Some(unit.arrival);
                self.handles.monitor.show(&unit);
                self.units.inc();
            }
            Event::Header(header) => {
                self.joined.set(1);
                debug!("input {}: header at {}", self.input.name, header.start());
            }
            Event::End(ending) => {
                self.joined.set(0);
                if let Ending::Footer(_) = ending {
                    self.handles.monitor.sign_off();
                }
            }
            Event::Fault(fault) => self.report(&fault),
            _ => {}
        }
    }

    fn report(&mut self, fault: &Fault) {
        let OpenInput {
            name,
            is_file,
            source,
            ..
        } = &self.input;
        let InputHandles {
            metrics, alarms, ..
        } = &self.handles;
        metrics
            .faults
            .with_label_values(&[name, fault.kind()])
            .inc();
        if fault.kind() == "loss" && !is_file {
            let text = format!("{} is losing packets", alarms.title_of(name));
            let advice = "Check its cable or radio link. \
                          A take's report lists the frames that are affected.";
            alarms.raise_briefly(
                &text.clone(),
                Alarm {
                    level: Level::Critical,
                    text,
                    advice,
                },
            );
        }
        // A file that yields nothing ends in an error that says why.
        if !is_file || source.has_header() {
            self.faults.warn(fault.kind(), fault);
        }
    }

    fn announce(&mut self, unit: &Unit) {
        let known = self.announced.replace(unit.header.clone());
        if known.is_none_or(|known| !known.same_format(&unit.header)) {
            info!(
                "input {}: joined at {}: {}",
                self.input.name,
                unit.timecode,
                unit.header.format()
            );
        }
    }
}
