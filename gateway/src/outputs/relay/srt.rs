//! Sends over SRT, as caller or listener, to one receiver at a time.

use std::io;
use std::net::SocketAddr;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use bytes::Bytes;
use parking_lot::Mutex;
use tracing::info;

use super::pacing::{BURST, wait_for_burst};
use crate::config::{Role, SrtAddress};
use crate::support::Stop;
use crate::support::log::Throttle;
use crate::support::metrics::SrtSeries;
use crate::support::srt::{Direction, SrtEvent, SrtLink};

/// The most that libsrt's receivers read unless they are told otherwise.
const USUAL_PAYLOAD: usize = 1316;

/// It calls or listens for as long as it lives.
pub(super) struct SrtOutput {
    link: SrtLink,
    payload_size: usize,
    subject: String,
    faults: Mutex<Throttle>,
    series: Option<SrtSeries>,
}

/// One connection of an output.
pub(crate) struct SrtSender {
    output: Arc<SrtOutput>,
    connection: u64,
    /// The limit on each wait for the receiver.
    timeout: Option<Duration>,
}

impl SrtOutput {
    /// A URL's own `pkt_size` goes before `datagram_size`. `subject` starts each line of the log.
    pub(super) fn open(
        address: &SrtAddress,
        datagram_size: usize,
        subject: String,
        series: Option<SrtSeries>,
    ) -> Result<Arc<SrtOutput>> {
        let options = address.options(Role::Sender);
        let link = if address.listens_as(Role::Sender) {
            let local = address.listening_address()?;
            SrtLink::listen(local, || address.bind(local), options, Direction::Send)?
        } else {
            let address = address.clone();
            SrtLink::call(move || address.dial(), options, Direction::Send)?
        };
        link.start();
        let stated_size = address.address.packet_size.map(usize::from);
        Ok(Arc::new(SrtOutput {
            link,
            payload_size: stated_size.unwrap_or(datagram_size.min(USUAL_PAYLOAD)),
            faults: Mutex::new(Throttle::new(subject.clone())),
            subject,
            series,
        }))
    }

    pub(super) fn listens_on(&self) -> Option<SocketAddr> {
        self.link.listens_on()
    }

    /// Logs and counts what has happened. Gives the cause if a call has failed.
    pub(super) fn take_events(&self) -> Option<String> {
        let mut failure = None;
        for event in self.link.take_events() {
            match event {
                SrtEvent::Connected { peer, latency } => info!(
                    "{}: connected to {peer}, with a latency of {} ms",
                    self.subject,
                    latency.as_millis()
                ),
                SrtEvent::Closed {
                    text,
                    is_fault: true,
                } => self.faults.lock().warn("connection", text),
                SrtEvent::Closed { text, .. } => info!("{}: {text}", self.subject),
                SrtEvent::CallFailed(cause) => failure = Some(cause),
                SrtEvent::Warning { kind, text } => self.faults.lock().warn(kind, text),
                SrtEvent::Statistics(statistics) => {
                    if let Some(series) = &self.series {
                        series.update(&statistics);
                    }
                    let mut packets = statistics.packets.iter();
                    if let Some((_, count @ 1..)) = packets.find(|(kind, _)| *kind == "dropped") {
                        let text = format!("SRT gave up on {count} packets");
                        self.faults.lock().warn("srt_dropped", text);
                    }
                }
                SrtEvent::Data { .. } | SrtEvent::Gap(_) | SrtEvent::Overflow => {}
            }
        }
        failure
    }

    /// The connection that is up, if one is. A call that has failed is an error.
    pub(super) fn sender(self: &Arc<Self>, timeout: Option<Duration>) -> Result<Option<SrtSender>> {
        let failure = self.take_events();
        match (self.link.connection(), failure) {
            (Some(connection), _) => Ok(Some(SrtSender {
                output: self.clone(),
                connection,
                timeout,
            })),
            (None, Some(cause)) => bail!(cause),
            (None, None) => Ok(None),
        }
    }

    /// Waits for a connection or a failed call. Returns `None` if `stop` comes first.
    pub(super) fn wait_for_sender(
        self: &Arc<Self>,
        timeout: Option<Duration>,
        stop: &Stop,
    ) -> Result<Option<SrtSender>> {
        while !stop.is_raised() {
            if let Some(sender) = self.sender(timeout)? {
                return Ok(Some(sender));
            }
            stop.wait(&[self.link.events_fd()], None)?;
        }
        Ok(None)
    }
}

impl SrtSender {
    pub(super) fn is_connected(&self) -> bool {
        self.output.link.connection() == Some(self.connection)
    }

    /// A receiver that is stalled gets none of `bytes`, and never a part.
    pub(super) fn send(&self, bytes: Bytes, window: Option<&Range<Instant>>) -> io::Result<()> {
        let SrtOutput {
            link, payload_size, ..
        } = &*self.output;
        self.output.take_events();
        link.wait_for_room(self.connection, self.timeout)?;
        let payloads: Vec<_> = bytes
            .chunks(*payload_size)
            .map(|payload| bytes.slice_ref(payload))
            .collect();
        for (number, burst) in payloads.chunks(BURST).enumerate() {
            wait_for_burst(number, payloads.len(), window);
            link.write(self.connection, burst)?;
        }
        Ok(())
    }

    pub(super) fn flush(&self) -> io::Result<()> {
        let flushed = self.output.link.flush(self.connection);
        self.output.take_events();
        flushed
    }
}
