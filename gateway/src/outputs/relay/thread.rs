//! A relay's thread: connects, and sends units at the pace of their stream.

use std::io::ErrorKind;
use std::net::TcpListener;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;
use mxf_cloud::SHUTDOWN_GRACE;
use mxf_klv::{Event, Identity, Klv, LiveFlags, StreamWriter, StreamingMode, Unit};
use prometheus::IntCounter;
use tracing::{info, warn};
use uuid::Uuid;

use super::sender::StreamSender;
use super::srt::SrtOutput;
use crate::config::{Endpoint, RelaySettings, SrtAddress, UsageError, without_secrets};
use crate::support::Stop;
use crate::support::metrics::{RelayMetrics, SrtMetrics};
use crate::support::queue::{Consumer, Popped};

const RETRY_AFTER: Duration = Duration::from_secs(1);
/// A TCP or SRT receiver that takes nothing for this long is given up, and tried again.
const STALLED_AFTER: Duration = Duration::from_secs(5);
/// Units come in bursts, as their display order is settled. Each is spread over its duration
/// divided by this.
const SPREAD_DIVISOR: u32 = 2;
/// The same while other units wait.
const BACKLOG_SPREAD_DIVISOR: u32 = 16;

pub(super) struct RelayThread {
    subject: String,
    settings: RelaySettings,
    target: Endpoint,
    /// A file comes as fast as it is taken, so the relay sets the pace.
    sets_pace: bool,
    /// Where a TCP receiver calls us, once that port is open.
    listener: Option<TcpListener>,
    /// It outlasts its connections, and makes the next by itself.
    srt: Option<Arc<SrtOutput>>,
    link: Option<(StreamSender, StreamWriter)>,
    failed_at: Option<Instant>,
    /// The stream's time so far.
    played: Duration,
    /// When its next unit is due.
    due: Instant,
    stop: Stop,
    bytes: IntCounter,
    errors: IntCounter,
    srt_metrics: SrtMetrics,
    number: u32,
}

impl RelayThread {
    /// `number` is the relay's place in the config, from 1.
    pub(super) fn new(
        settings: &RelaySettings,
        number: u32,
        is_file: bool,
        metrics: &RelayMetrics,
        stop: Stop,
    ) -> Result<RelayThread> {
        let labels = [&settings.input, &number.to_string()];
        let url = without_secrets(&settings.url);
        Ok(RelayThread {
            subject: format!("input {}: relay to {url}", settings.input),
            settings: settings.clone(),
            target: Endpoint::parse(&settings.url).map_err(UsageError)?,
            sets_pace: is_file,
            listener: None,
            srt: None,
            link: None,
            failed_at: None,
            played: Duration::ZERO,
            due: Instant::now(),
            stop,
            bytes: metrics.bytes.with_label_values(&labels),
            errors: metrics.errors.with_label_values(&labels),
            srt_metrics: metrics.srt.clone(),
            number,
        })
    }

    pub(super) fn run(mut self, events: &Consumer<Event>) {
        if let Endpoint::Srt(_) = self.target {
            self.connect_if_due();
        }
        let mut stopped_at = None;
        loop {
            if self.stop.is_raised() {
                let stopped_at = stopped_at.get_or_insert_with(Instant::now);
                if stopped_at.elapsed() > SHUTDOWN_GRACE {
                    warn!("{}: giving up on what is still to send", self.subject);
                    return;
                }
            }
            let needs_tending = self.link.is_none() || self.srt.is_some();
            let timeout = needs_tending.then_some(RETRY_AFTER);
            let popped = events.pop(timeout);
            if let Popped::Closed = popped {
                break;
            }
            self.tend_srt();
            if self.link.is_none() {
                self.connect_if_due();
            }
            let Popped::Item(event) = popped else {
                continue;
            };
            let Some((_, writer)) = &mut self.link else {
                continue;
            };
            match &event {
                Event::Unit(unit) => {
                    let triplets = writer.push(
                        unit,
                        flags(unit, self.settings.interest_only, self.sets_pace),
                    );
                    self.send(
                        &triplets,
                        unit.header.format().rate.duration_of(1),
                        events.is_empty(),
                    );
                    if self.sets_pace && self.stop.is_raised() && unit.picture.completes_order {
                        break;
                    }
                }
                Event::Generic(piece) => writer.push_generic(piece),
                _ => self.end_segment(),
            }
        }
        self.end_segment();
        if let Some((sender, _)) = &mut self.link
            && let Err(cause) = sender.flush()
        {
            warn!("{}: {cause}", self.subject);
        }
    }

    /// Notices a connection that has ended, so that no unit is spent on finding that out.
    fn tend_srt(&mut self) {
        if let (Some(output), Some((StreamSender::Srt(sender), _))) = (&self.srt, &self.link) {
            output.take_events();
            if !sender.is_connected() {
                self.errors.inc();
                self.link = None;
            }
        }
    }

    fn connect_if_due(&mut self) {
        if self
            .failed_at
            .is_some_and(|failed| failed.elapsed() < RETRY_AFTER)
        {
            return;
        }
        let connected = self.connect();
        // A port that nobody has called yet is neither a failure nor a success.
        if connected.is_err() || self.link.is_some() {
            self.report(connected);
        }
    }

    fn connect(&mut self) -> Result<()> {
        let sender = match (&self.target, &self.listener) {
            (_, Some(listener)) => match listener.accept() {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                call => StreamSender::over(call?.0, Some(STALLED_AFTER))?,
            },
            (Endpoint::Tcp(address), None) if address.listens => {
                let listener = self.listener.insert(address.listen_tcp()?);
                info!(
                    "{}: waiting for a receiver on tcp://{}",
                    self.subject,
                    listener.local_addr()?
                );
                return Ok(());
            }
            (Endpoint::Srt(address), None) => match self.connect_srt(&address.clone())? {
                Some(sender) => sender,
                None => return Ok(()),
            },
            _ => StreamSender::open(
                &self.target,
                self.settings.payload.into(),
                Some(STALLED_AFTER),
            )?,
        };
        let identity = Identity::new(Uuid::new_v4().into_bytes(), SystemTime::now());
        self.link = Some((sender, StreamWriter::new(identity, self.settings.partition)));
        Ok(())
    }

    /// Only the first call is waited for, so that a file is sent from its start.
    fn connect_srt(&mut self, address: &SrtAddress) -> Result<Option<StreamSender>> {
        if let Some(output) = &self.srt {
            return Ok(output.sender(Some(STALLED_AFTER))?.map(StreamSender::Srt));
        }
        let number = self.number.to_string();
        let series = self.srt_metrics.series(&[&self.settings.input, &number]);
        let size = self.settings.payload.into();
        let output = SrtOutput::open(address, size, self.subject.clone(), Some(series))?;
        let output = self.srt.insert(output);
        if let Some(local) = output.listens_on() {
            info!("{}: waiting for a receiver on srt://{local}", self.subject);
            return Ok(None);
        }
        let sender = output.wait_for_sender(Some(STALLED_AFTER), &self.stop)?;
        Ok(sender.map(StreamSender::Srt))
    }

    fn end_segment(&mut self) {
        let footer = self
            .link
            .as_mut()
            .map(|(_, writer)| writer.finish())
            .unwrap_or_default();
        self.send(&footer, Duration::ZERO, false);
    }

    fn send(&mut self, triplets: &[Klv], duration: Duration, is_last_waiting: bool) {
        let Some((sender, _)) = &mut self.link else {
            return;
        };
        let now = Instant::now();
        let window = if self.sets_pace {
            let begins = if self.due + RETRY_AFTER < now {
                now
            } else {
                self.due
            };
            begins..begins + duration
        } else if is_last_waiting {
            now..now + duration / SPREAD_DIVISOR
        } else {
            now..now + duration / BACKLOG_SPREAD_DIVISOR
        };
        self.due = window.end;
        let sent = sender.send(triplets, self.played, Some(window));
        self.played += duration;
        if sent.is_ok() {
            self.bytes
                .inc_by(triplets.iter().map(Klv::size).sum::<usize>() as u64);
        } else {
            self.link = None;
        }
        if !triplets.is_empty() {
            self.report(sent.map_err(Into::into));
        }
    }

    fn report(&mut self, outcome: Result<()>) {
        match outcome {
            Ok(()) => {
                if self.failed_at.is_some() {
                    info!("{}: working again", self.subject);
                }
                self.failed_at = None;
            }
            Err(cause) => {
                self.errors.inc();
                let is_first_failure = self.failed_at.is_none();
                self.failed_at = Some(Instant::now());
                if is_first_failure {
                    warn!("{}: {cause:#}; retrying", self.subject);
                }
            }
        }
    }
}

/// The sender's flags, a generation on; what is played from a file is the first (MXF Live, table
/// 3).
fn flags(unit: &Unit, interest_only: bool, is_from_file: bool) -> LiveFlags {
    let mut flags = unit.header.flags().unwrap_or_default();
    let generation = if is_from_file {
        0
    } else {
        flags.generation.unwrap_or(0)
    };
    flags.generation = Some(generation.saturating_add(1));
    if interest_only {
        flags.mode = Some(StreamingMode::Intermittent);
        flags.interest = flags.interest.or(Some(true));
    }
    flags
}
