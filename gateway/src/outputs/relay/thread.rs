//! A relay's thread: connects, and sends units at the pace of their stream.

use std::io::ErrorKind;
use std::net::TcpListener;
use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;
use mxf_cloud::SHUTDOWN_GRACE;
use mxf_klv::{Event, Identity, Klv, LiveFlags, StreamWriter, StreamingMode, Unit};
use prometheus::IntCounter;
use tracing::{info, warn};
use uuid::Uuid;

use super::sender::StreamSender;
use crate::config::{Endpoint, RelaySettings, UsageError};
use crate::support::Stop;
use crate::support::metrics::RelayMetrics;
use crate::support::queue::{Consumer, Popped};

const RETRY_AFTER: Duration = Duration::from_secs(1);
/// A TCP receiver that takes nothing for this long is given up, and tried again.
const STALLED_AFTER: Duration = Duration::from_secs(5);
/// Units come in bursts, as their display order is settled. Each is spread over this part of its duration,
/// or over the second while others wait.
const SPREAD_DIVISORS: (u32, u32) = (2, 16);

pub(super) struct RelayThread {
    subject: String,
    settings: RelaySettings,
    target: Endpoint,
    /// A file comes as fast as it is taken, so the relay sets the pace.
    sets_pace: bool,
    /// Where a TCP receiver calls us, once that port is open.
    listener: Option<TcpListener>,
    link: Option<(StreamSender, StreamWriter)>,
    failed_at: Option<Instant>,
    /// The stream's time so far, and when its next unit is due.
    played: Duration,
    due: Instant,
    stop: Stop,
    bytes: IntCounter,
    errors: IntCounter,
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
        Ok(RelayThread {
            subject: format!("input {}: relay to {}", settings.input, settings.url),
            settings: settings.clone(),
            target: Endpoint::parse(&settings.url).map_err(UsageError)?,
            sets_pace: is_file,
            listener: None,
            link: None,
            failed_at: None,
            played: Duration::ZERO,
            due: Instant::now(),
            stop,
            bytes: metrics.bytes.with_label_values(&labels),
            errors: metrics.errors.with_label_values(&labels),
        })
    }

    pub(super) fn run(mut self, events: &Consumer<Event>) {
        let mut stopped = None;
        loop {
            if self.stop.is_raised()
                && stopped.get_or_insert_with(Instant::now).elapsed() > SHUTDOWN_GRACE
            {
                return warn!("{}: giving up on what is still to send", self.subject);
            }
            let popped = events.pop(self.link.is_none().then_some(RETRY_AFTER));
            if let Popped::Closed = popped {
                break;
            }
            if self.link.is_none()
                && self
                    .failed_at
                    .is_none_or(|failed| failed.elapsed() >= RETRY_AFTER)
            {
                let connected = self.connect();
                // A port that nobody has called yet is neither a failure nor a success.
                if connected.is_err() || self.link.is_some() {
                    self.note(connected);
                }
            }
            let (Popped::Item(event), Some((_, writer))) = (popped, &mut self.link) else {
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
    }

    fn connect(&mut self) -> Result<()> {
        let outlet = match (&self.target, &self.listener) {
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
            _ => StreamSender::open(
                &self.target,
                self.settings.payload.into(),
                Some(STALLED_AFTER),
            )?,
        };
        let identity = Identity::new(Uuid::new_v4().into_bytes(), SystemTime::now());
        self.link = Some((outlet, StreamWriter::new(identity, self.settings.partition)));
        Ok(())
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
        let Some((outlet, _)) = &mut self.link else {
            return;
        };
        let now = Instant::now();
        let window = match (self.sets_pace, is_last_waiting) {
            (true, _) => {
                let begins = if self.due + RETRY_AFTER < now {
                    now
                } else {
                    self.due
                };
                begins..begins + duration
            }
            (false, true) => now..now + duration / SPREAD_DIVISORS.0,
            (false, false) => now..now + duration / SPREAD_DIVISORS.1,
        };
        self.due = window.end;
        let sent = outlet.send(triplets, self.played, Some(window));
        self.played += duration;
        if sent.is_ok() {
            self.bytes
                .inc_by(triplets.iter().map(Klv::size).sum::<usize>() as u64);
        } else {
            self.link = None;
        }
        if !triplets.is_empty() {
            self.note(sent.map_err(Into::into));
        }
    }

    fn note(&mut self, outcome: Result<()>) {
        match outcome {
            Ok(()) if self.failed_at.take().is_some() => info!("{}: working again", self.subject),
            Ok(()) => {}
            Err(cause) => {
                self.errors.inc();
                if self.failed_at.replace(Instant::now()).is_none() {
                    warn!("{}: {cause:#}; retrying", self.subject);
                }
            }
        }
    }
}

/// The sender's flags, a generation on; what is played from a file is the first (MXF Live, table 3).
fn flags(unit: &Unit, interest_only: bool, is_from_file: bool) -> LiveFlags {
    let own = unit.header.flags().unwrap_or_default();
    LiveFlags {
        generation: Some(
            own.generation
                .filter(|_| !is_from_file)
                .unwrap_or(0)
                .saturating_add(1),
        ),
        mode: if interest_only {
            Some(StreamingMode::Intermittent)
        } else {
            own.mode
        },
        interest: own.interest.or(interest_only.then_some(true)),
        ..own
    }
}
