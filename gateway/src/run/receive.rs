//! An input's thread: reads, and hands each unit to its consumers. It never touches a disk or a codec.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result};
use mxf_klv::{Ending, Event, Header, Unit};
use prometheus::{IntCounter, IntGauge};
use tracing::{debug, error, info, warn};

use super::{Gateway, Member};
use crate::input::{Input, Notice};
use crate::live::Message;
use crate::log::Throttle;
use crate::queue::Producer;
use crate::record;
use crate::status::{A_WHILE, Level, Monitor};
use crate::stop::Stop;

/// Most senders repeat their header more often than this, though the spec allows a minute.
const USUAL_JOIN: Duration = Duration::from_secs(11);
/// A stream that has been silent for this long at the stop is not waited for.
const STILL_COMING: Duration = Duration::from_millis(250);
const LONGEST_WIND_DOWN: Duration = Duration::from_secs(3);

pub(super) struct Receiver {
    gateway: Gateway,
    name: String,
    is_file: bool,
    is_tracker: bool,
    input: Input,
    feed: record::Feed,
    live: Option<Arc<Producer<Message>>>,
    monitor: Arc<Monitor>,
    /// Of the input's bytes, those that the metric has.
    counted: u64,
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

impl Receiver {
    pub(super) fn new(
        gateway: &Gateway,
        member: &Member,
        input: Input,
        feed: record::Feed,
        live: Option<Arc<Producer<Message>>>,
    ) -> Receiver {
        let name = member.settings.name.as_str();
        gateway.metrics.expect_faults(name);
        feed.attach(live.as_deref().map(Producer::sender));
        Receiver {
            gateway: gateway.clone(),
            name: name.into(),
            is_file: member.endpoint.is_file(),
            is_tracker: member.endpoint.is_tracker(),
            monitor: member.monitor.clone(),
            counted: 0,
            input,
            feed,
            live,
            last_arrival: None,
            announced: None,
            searching_since: None,
            faults: Throttle::new(format!("input {name}")),
            bytes: gateway.metrics.input_bytes.with_label_values(&[name]),
            units: gateway.metrics.input_units.with_label_values(&[name]),
            joined: gateway.metrics.input_joined.with_label_values(&[name]),
        }
    }

    pub(super) fn run(mut self) -> Result<()> {
        let mut outcome = Ok(true);
        while let (Ok(true), false) = (&outcome, self.gateway.stop.is_raised()) {
            outcome = self.turn(&self.gateway.stop.clone());
        }
        if let (Ok(true), false) = (&outcome, self.is_file) {
            outcome = self.wind_down();
        }
        if let Ok(true) = outcome {
            outcome = self.turn(&self.gateway.stop.clone());
        }
        self.monitor.end();
        let usable = self.input.require_units();
        let outcome = match usable {
            _ if self.is_file && !self.gateway.stop.is_raised() => outcome.and(usable),
            Err(error) if self.input.intake.bytes > 0 && !self.is_tracker => {
                outcome.map(|_| warn!("input {}: {error}", self.name))
            }
            _ => outcome.map(drop),
        };
        // For one file, the error is the program's last line. Otherwise it may be hours until then.
        if let (Err(error), true) = (
            &outcome,
            !self.is_file || self.gateway.config.inputs.len() > 1,
        ) {
            error!("input {}: {error:#}", self.name);
        }
        outcome.with_context(|| format!("input {}", self.name))
    }

    /// Waits for the input, and passes on what it brings. Says whether it goes on.
    fn turn(&mut self, stop: &Stop) -> Result<bool> {
        let outcome = self.input.advance(stop);
        self.report_transport();
        for sample in self.input.take_samples() {
            self.units.inc();
            self.monitor.show_sample(&sample);
            self.feed.push_sample(sample);
        }
        while let Some(event) = self.input.next_event() {
            self.dispatch(event);
        }
        outcome
    }

    /// After the stop, a stream that is still coming is read on to the end of its run of B-pictures, and of its
    /// primary's take, so that no file needs stand-ins. Says whether the input has still to be closed.
    fn wind_down(&mut self) -> Result<bool> {
        let (never, deadline) = (Stop::new()?, Instant::now() + LONGEST_WIND_DOWN);
        // All that had come by the stop has been read by this time.
        let mut caught_up: Option<SystemTime> = None;
        while self.input.was_heard_within(STILL_COMING) && Instant::now() < deadline {
            if !self.turn(&never)? {
                return Ok(false);
            }
            caught_up = caught_up.or_else(|| (!self.input.is_behind()).then(SystemTime::now));
            let has_all = caught_up.is_some() && (self.is_tracker || self.last_arrival > caught_up);
            if has_all && !self.feed.is_behind() {
                return Ok(self.is_tracker);
            }
        }
        Ok(true)
    }

    fn report_transport(&mut self) {
        let intake = &mut self.input.intake;
        if self.counted == 0 && intake.bytes > 0 && !self.is_file && !self.is_tracker {
            self.searching_since = Some(Instant::now());
            self.feed.note_signal();
        }
        if intake.bytes > self.counted {
            self.bytes
                .inc_by(intake.bytes - std::mem::replace(&mut self.counted, intake.bytes));
            self.monitor.count_bytes(intake.bytes);
        }
        for (kind, count) in intake.irregular.drain(..) {
            self.gateway
                .metrics
                .input_packets
                .with_label_values(&[&self.name, kind])
                .inc_by(count);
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
        if self
            .searching_since
            .take_if(|since| since.elapsed() >= USUAL_JOIN)
            .is_some()
            && !self.input.has_header()
        {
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
                self.last_arrival = Some(unit.arrival);
                self.announce(&unit);
                self.monitor.show(&unit);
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
            Event::End(ending) => {
                self.joined.set(0);
                if let Ending::Footer(_) = ending {
                    self.monitor.sign_off();
                }
            }
            Event::Fault(fault) => {
                self.gateway
                    .metrics
                    .input_faults
                    .with_label_values(&[&self.name, fault.kind()])
                    .inc();
                if fault.kind() == "loss" && !self.is_file {
                    let text = format!(
                        "{} is losing packets",
                        self.gateway.roster.title_of(&self.name)
                    );
                    let advice = "Check its cable or radio link. A take's report lists the frames that are affected.";
                    self.gateway
                        .alarms
                        .raise(&text, Level::Critical, &text, advice, A_WHILE);
                }
                // A file that yields nothing ends in an error that says why.
                if !self.is_file || self.input.has_header() {
                    self.faults.warn(fault.kind(), fault);
                }
            }
            _ => {}
        }
    }

    fn show(&mut self, unit: Arc<Unit>) {
        let (size, live) = (
            unit.size(),
            self.live
                .as_ref()
                .filter(|_| unit.header.format().picture().is_some()),
        );
        if live.is_some_and(|live| live.push(Message::Unit(unit), size) > 0) {
            self.faults
                .warn("live", "the live output is not keeping up, and skips ahead");
        }
    }

    fn announce(&mut self, unit: &Unit) {
        let known = self.announced.replace(unit.header.clone());
        if known.is_none_or(|known| !known.same_format(&unit.header)) {
            info!(
                "input {}: joined at {}: {}",
                self.name,
                unit.timecode,
                unit.header.format()
            );
        }
    }
}
