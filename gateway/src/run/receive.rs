//! An input's thread: reads, and hands each unit to its consumers. It never touches a disk or a codec.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use mxf_klv::{Event, Header, Unit};
use prometheus::{IntCounter, IntGauge};
use tracing::{debug, error, info, warn};

use super::Gateway;
use crate::input::{Input, Notice};
use crate::live::Message;
use crate::log::Throttle;
use crate::queue::Producer;
use crate::record;

/// Most senders repeat their header more often than this, though the spec allows a minute.
const USUAL_JOIN: Duration = Duration::from_secs(11);

pub(super) struct Receiver {
    gateway: Gateway,
    name: String,
    is_file: bool,
    input: Input,
    feed: record::Feed,
    live: Option<Producer<Message>>,
    /// The last header that was logged.
    announced: Option<Arc<Header>>,
    /// When bytes began to come, until a header is found or the lack of one is logged.
    searching_since: Option<Instant>,
    faults: Throttle,
    bytes: IntCounter,
    units: IntCounter,
    joined: IntGauge,
}

impl Receiver {
    pub(super) fn new(
        gateway: &Gateway,
        name: &str,
        is_file: bool,
        input: Input,
        feed: record::Feed,
        live: Option<Producer<Message>>,
    ) -> Receiver {
        feed.attach(live.as_ref().map(Producer::sender));
        Receiver {
            gateway: gateway.clone(),
            name: name.into(),
            is_file,
            input,
            feed,
            live,
            announced: None,
            searching_since: None,
            faults: Throttle::new(format!("input {name}")),
            bytes: gateway.metrics.input_bytes.with_label_values(&[name]),
            units: gateway.metrics.input_units.with_label_values(&[name]),
            joined: gateway.metrics.input_joined.with_label_values(&[name]),
        }
    }

    pub(super) fn location(&self) -> &str {
        &self.input.location
    }

    pub(super) fn run(mut self) -> Result<()> {
        let mut outcome = Ok(true);
        while let Ok(true) = outcome {
            outcome = self.input.advance(&self.gateway.stop);
            self.report_transport();
            for sample in self.input.take_samples() {
                self.units.inc();
                self.feed.push_sample(sample);
            }
            while let Some(event) = self.input.next_event() {
                self.dispatch(event);
            }
        }
        let usable = self.input.require_units();
        let outcome = match usable {
            _ if self.is_file && !self.gateway.stop.is_raised() => outcome.and(usable),
            Err(error) if self.input.intake.bytes > 0 => outcome.map(|_| warn!("input {}: {error}", self.name)),
            _ => outcome.map(drop),
        };
        // Alone, the error is the program's last line. With others it may be hours until then.
        if let (Err(error), 2..) = (&outcome, self.gateway.config.inputs.len()) {
            error!("input {}: {error:#}", self.name);
        }
        outcome.with_context(|| format!("input {}", self.name))
    }

    fn report_transport(&mut self) {
        let intake = &mut self.input.intake;
        if self.bytes.get() == 0 && intake.bytes > 0 && !self.is_file {
            self.searching_since = Some(Instant::now());
        }
        self.bytes.inc_by(intake.bytes - self.bytes.get());
        for (kind, count) in intake.irregular.drain(..) {
            self.gateway.metrics.input_packets.with_label_values(&[&self.name, kind]).inc_by(count);
        }
        for (leg, received, missing) in intake.legs.drain(..) {
            for (kind, count) in [("received", received), ("missing", missing)] {
                self.gateway
                    .metrics
                    .input_leg_packets
                    .with_label_values(&[&self.name, &leg.to_string(), kind])
                    .inc_by(count);
            }
        }
        for notice in intake.notices.drain(..) {
            match notice {
                Notice::Info(text) => info!("input {}: {text}", self.name),
                Notice::Warning(kind, text) => self.faults.warn(kind, text),
            }
        }
        if self.searching_since.take_if(|since| since.elapsed() >= USUAL_JOIN).is_some() && !self.input.has_header() {
            let bytes = self.input.intake.bytes;
            warn!(
                "input {}: no MXF header metadata in {bytes} bytes so far; is the sender's stream MXF Live?",
                self.name
            );
        }
    }

    fn dispatch(&mut self, event: Event) {
        self.feed.push(&event);
        match event {
            Event::Unit(unit) if !unit.is_early => {
                self.announce(&unit);
                self.units.inc();
                if !unit.was_foreseen {
                    self.show(unit);
                }
            }
            Event::Foreseen(unit) => self.show(unit),
            Event::Header(header) => {
                self.joined.set(1);
                debug!("input {}: header at {}", self.name, header.start());
            }
            Event::End(_) => self.joined.set(0),
            Event::Fault(fault) => {
                self.gateway.metrics.input_faults.with_label_values(&[&self.name, fault.kind()]).inc();
                // A file that yields nothing ends in an error that says why.
                if !self.is_file || self.input.has_header() {
                    self.faults.warn(fault.kind(), fault);
                }
            }
            _ => {}
        }
    }

    fn show(&mut self, unit: Arc<Unit>) {
        let size = unit.size();
        if self.live.as_ref().is_some_and(|live| live.push(Message::Unit(unit), size) > 0) {
            self.faults.warn("live", "the live output is not keeping up, and skips ahead");
        }
    }

    fn announce(&mut self, unit: &Unit) {
        let known = self.announced.replace(unit.header.clone());
        if known.is_none_or(|known| !known.same_format(&unit.header)) {
            info!("input {}: joined at {}: {}", self.name, unit.timecode, unit.header.format());
        }
    }
}
