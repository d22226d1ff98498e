//! Sends an input, or a group's merged stream, on as MXF Live.

mod pacing;
mod sender;
mod socket;
mod srt;
mod thread;

use anyhow::{Context, Result};
use mxf_klv::Event;
use parking_lot::Mutex;

use crate::config::{Endpoint, RelaySettings, UsageError, without_secrets};
use crate::support::log::Throttle;
use crate::support::metrics::RelayMetrics;
use crate::support::queue::{Overflow, Producer, queue};
use crate::support::{Stop, Threads, UnitConsumer};
pub(crate) use sender::StreamSender;
pub(crate) use socket::datagram_sender;
use thread::RelayThread;

const QUEUE_BYTES: usize = 256 << 20;

pub(crate) struct RelayHandles {
    pub metrics: RelayMetrics,
    pub threads: Threads,
    pub stop: Stop,
}

/// The way to a relay's thread. Dropping it ends the stream.
pub(crate) struct Relay {
    input: String,
    events: Producer<Event>,
    faults: Mutex<Throttle>,
}

impl Relay {
    /// A TCP or SRT receiver may come later, but a datagram socket that cannot be had now is a mistake.
    pub(crate) fn probe(settings: &RelaySettings) -> Result<()> {
        let target = Endpoint::parse(&settings.url).map_err(UsageError)?;
        if matches!(target, Endpoint::Udp(_) | Endpoint::Rtp { .. }) {
            StreamSender::open(&target, settings.payload.into(), None).with_context(|| {
                format!(
                    "input {}: relay to {}",
                    settings.input,
                    without_secrets(&settings.url)
                )
            })?;
        }
        Ok(())
    }

    /// `number` is its place in the config, from 1, and `group` is that of its input.
    pub(crate) fn start(
        settings: &RelaySettings,
        number: u32,
        group: &str,
        is_file: bool,
        handles: &RelayHandles,
    ) -> Result<Relay> {
        let input = &settings.input;
        let thread = RelayThread::new(
            settings,
            number,
            is_file,
            &handles.metrics,
            handles.stop.clone(),
        )?;
        let overflow = if is_file {
            Overflow::Wait
        } else {
            Overflow::DropOldest
        };
        let series = handles
            .metrics
            .queues
            .series(input, &format!("relay_{number}"));
        let (producer, consumer) = queue(QUEUE_BYTES, overflow, series);
        handles.threads.spawn("relay", input, move || {
            thread.run(&consumer);
            Ok(())
        })?;
        Ok(Relay {
            input: input.clone(),
            events: producer,
            faults: Mutex::new(Throttle::new(format!("group {group}"))),
        })
    }
}

impl UnitConsumer for Relay {
    fn push(&self, event: &Event) {
        let size = match event {
            Event::Unit(unit) if !unit.is_early => unit.size(),
            Event::Generic(piece) => piece.size(),
            Event::End(_) => 0,
            _ => return,
        };
        let dropped = self.events.push_now(event.clone(), size);
        if dropped > 0 {
            self.faults.lock().warn(
                "relay",
                format_args!(
                    "a relay of {} is not keeping up, and skips ahead",
                    self.input
                ),
            );
        }
    }

    fn wait_for_room(&self) {
        self.events.wait_for_room();
    }
}
