//! An input's live thread: packages units, and hands the segments to the origin, the folder and the destinations.

mod folder;

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use mxf_klv::Unit;
use mxf_transcoder::{GroupClock, Output, Packager, Segment};
use tracing::{info, warn};

use crate::net::Endpoint;
use crate::origin::Channel;
use crate::push::Pusher;
use crate::queue::{Consumer, Overflow, Popped, Producer, queue};
use crate::run::Gateway;

const QUEUE_BYTES: usize = 128 << 20;

struct Live {
    gateway: Gateway,
    name: String,
    packager: Packager,
    channel: Option<Arc<Channel>>,
    folder: Option<Producer<Segment>>,
    pushers: Vec<Pusher>,
    /// When the clock leaves the grid cell of the last segment, and how long a cell is.
    last_cell: Option<(SystemTime, Duration)>,
}

/// The queue to put units in; `None` if nothing would use them.
pub(crate) fn start(
    gateway: &Gateway,
    name: &str,
    endpoint: &Endpoint,
    clock: GroupClock,
    channel: Option<Arc<Channel>>,
) -> Result<Option<Producer<Arc<Unit>>>> {
    let (config, real_time) = (&gateway.config, !endpoint.is_file());
    let overflow = if real_time { Overflow::DropOldest } else { Overflow::Wait };
    let folder = folder::start(gateway, name, overflow)?;
    let pushers: Vec<_> = (0..config.destinations.len()).map(|at| Pusher::new(gateway, at, name, overflow)).collect();
    if channel.is_none() && folder.is_none() && pushers.is_empty() {
        return Ok(None);
    }
    let packager = Packager::new(config.live.clone(), clock, real_time);
    let live =
        Live { gateway: gateway.clone(), name: name.into(), packager, channel, folder, pushers, last_cell: None };
    let (producer, units) = queue(QUEUE_BYTES, overflow, gateway.metrics.queue(name, "live"));
    gateway.workers.spawn("live", name, move || live.run(&units, real_time))?;
    Ok(Some(producer))
}

impl Live {
    fn run(mut self, units: &Consumer<Arc<Unit>>, real_time: bool) -> Result<()> {
        loop {
            let popped = units.pop(self.packager.patience());
            match &popped {
                Popped::Item(unit) => self.packager.push(unit.clone(), SystemTime::now()),
                Popped::TimedOut => self.packager.poll(SystemTime::now()),
                Popped::Closed => self.packager.end_run(),
            }
            self.packager.take().into_iter().for_each(|output| self.deliver(output));
            if let Popped::Closed = popped {
                break;
            }
        }
        self.channel.iter().for_each(|channel| channel.end());
        let (is_published, last_cell) = (self.channel.is_some() || !self.pushers.is_empty(), self.last_cell);
        drop(self);
        // A gateway started at once would otherwise fill the same cell, and give its URL other bytes.
        if let Some((end, length)) = last_cell.filter(|_| real_time && is_published) {
            std::thread::sleep(end.duration_since(SystemTime::now()).unwrap_or_default().min(length));
        }
        Ok(())
    }

    fn deliver(&mut self, output: Output) {
        let name = &self.name;
        match output {
            Output::Segment(segment) if !segment.is_growing() => self.publish(&segment),
            Output::Segment(chunk) => self.channel.iter().for_each(|channel| channel.add(&chunk)),
            Output::Note(note) => info!("input {name}: {note}"),
            Output::Warning(warning) => warn!("input {name}: {warning}"),
            Output::EncoderFailed(cause) => {
                self.gateway.metrics.encoder_failures.with_label_values(&[name]).inc();
                warn!("input {name}: {cause}; restarting it");
            }
            _ => {}
        }
    }

    fn publish(&mut self, segment: &Segment) {
        let metrics = &self.gateway.metrics;
        metrics.live_segments.with_label_values(&[&self.name, &segment.track.name]).inc();
        if Arc::ptr_eq(&segment.track, &segment.period.tracks[0]) {
            let (start, length) = (SystemTime::UNIX_EPOCH + segment.start(), segment.period.timing.segment);
            let delay =
                start.elapsed().map_or_else(|ahead| -ahead.duration().as_secs_f64(), |delay| delay.as_secs_f64());
            metrics.live_delay.with_label_values(&[&self.name]).set(delay);
            self.last_cell = Some((start + length, length));
        }
        self.channel.iter().for_each(|channel| channel.add(segment));
        if self.folder.as_ref().is_some_and(|folder| folder.push(segment.clone(), segment.data.len()) > 0) {
            warn!("input {}: the package folder is not keeping up; a segment is left out", self.name);
        }
        self.pushers.iter_mut().for_each(|pusher| pusher.push(segment));
    }
}
