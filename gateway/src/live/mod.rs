//! An input's live thread: packages units, and hands the segments to the origin, the folder and the destinations.

mod folder;
mod numbering;
mod values;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use mxf_klv::Unit;
use mxf_transcoder::{Cue, GroupClock, Numbering, Output, Packager, Segment, Splice};
use tokio::sync::mpsc;
use tracing::{info, warn};

use crate::net::Endpoint;
use crate::origin::Channel;
use crate::push::Pusher;
use crate::queue::{Consumer, FILE_QUEUE_BYTES, Overflow, Popped, Producer, queue};
use crate::run::Gateway;
use crate::status::{A_WHILE, Level};
pub(crate) use folder::set_aside;
use values::Values;

const QUEUE_BYTES: usize = 128 << 20;

#[derive(Clone)]
pub(crate) enum Message {
    Unit(Arc<Unit>),
    /// A unit of another input in the group, and that input's name.
    Data(Arc<str>, Arc<Unit>),
    Cue(Cue),
    /// The settings and the destinations to go by from now on.
    Reload(Box<Gateway>),
    /// The notice and the duration of a break, and where to say what became of it.
    Splice(
        (Duration, Duration),
        mpsc::Sender<Result<Splice, &'static str>>,
    ),
}

impl Message {
    pub(crate) fn size(&self) -> usize {
        match self {
            Message::Unit(unit) | Message::Data(_, unit) => unit.size(),
            Message::Cue(_) | Message::Splice(..) | Message::Reload(_) => 0,
        }
    }
}

struct Live {
    gateway: Gateway,
    name: String,
    real_time: bool,
    packager: Packager,
    /// `None` unless values go out.
    values: Option<Values>,
    channel: Option<Arc<Channel>>,
    folder: Option<Producer<Segment>>,
    pushers: Vec<Pusher>,
    /// When the clock leaves the grid cell of the last segment, and how long a cell is.
    last_cell: Option<(SystemTime, Duration)>,
    numbering: Option<Numbering>,
}

/// The queue to put units in; `None` if nothing would use them.
pub(crate) fn start(
    gateway: &Gateway,
    name: &str,
    endpoint: &Endpoint,
    clock: GroupClock,
    channel: Option<Arc<Channel>>,
) -> Result<Option<Producer<Message>>> {
    let (config, real_time) = (&gateway.config, !endpoint.is_file());
    let overflow = if real_time {
        Overflow::DropAll
    } else {
        Overflow::Wait
    };
    let folder = folder::start(gateway, name, overflow)?;
    let targets = gateway.targets.iter().filter(|target| target.takes(name));
    let pushers = targets
        .map(|target| Pusher::start(gateway, target, name, real_time))
        .collect::<Result<Vec<_>>>()?;
    let values = (!config.live.metadata.is_empty()).then(Values::default);
    if channel.is_none() && folder.is_none() && pushers.is_empty() {
        return Ok(None);
    }
    let mut packager = Packager::new(config.live.settings(), clock, real_time);
    packager.set_tone_mapping(config.live.tone_map);
    let live = Live {
        gateway: gateway.clone(),
        name: name.into(),
        real_time,
        packager,
        values,
        channel,
        folder,
        pushers,
        last_cell: None,
        numbering: None,
    };
    let (producer, units) = queue(
        if real_time {
            QUEUE_BYTES
        } else {
            FILE_QUEUE_BYTES
        },
        overflow,
        gateway.metrics.queue(name, "live"),
    );
    gateway
        .workers
        .spawn("live", name, move || live.run(&units))?;
    Ok(Some(producer))
}

impl Live {
    fn run(mut self, units: &Consumer<Message>) -> Result<()> {
        self.restore_numbering();
        loop {
            let popped = units.pop(self.packager.patience());
            match &popped {
                Popped::Item(message) => self.take(message),
                Popped::TimedOut => self.packager.poll(SystemTime::now()),
                Popped::Closed => self.packager.end_run(),
            }
            self.packager
                .take()
                .into_iter()
                .for_each(|output| self.deliver(output));
            if let Popped::Closed = popped {
                break;
            }
        }
        self.channel.iter().for_each(|channel| channel.end());
        let (is_published, last_cell) = (
            self.channel.is_some() || !self.pushers.is_empty(),
            self.last_cell,
        );
        let finished = futures_util::future::join_all(
            self.pushers.drain(..).map(|pusher| pusher.finish(false)),
        );
        self.folder = None;
        self.gateway.runtime.block_on(finished);
        // A gateway started at once would otherwise fill the same cell, and give its URL other bytes.
        if let Some((end, length)) = last_cell.filter(|_| self.real_time && is_published) {
            end.duration_since(SystemTime::now())
                .into_iter()
                .filter(|rest| *rest <= 2 * length)
                .for_each(std::thread::sleep);
        }
        Ok(())
    }

    fn take(&mut self, message: &Message) {
        let (source, unit) = match message {
            Message::Unit(unit) => {
                self.packager.push(unit.clone(), SystemTime::now());
                (self.name.as_str(), unit)
            }
            Message::Data(source, unit) => {
                // A feed that goes on must not keep the loss of the picture from being noticed.
                self.packager.poll(SystemTime::now());
                (&**source, unit)
            }
            Message::Reload(gateway) => return self.reload(gateway),
            Message::Cue(cue) => return self.packager.cue(cue.clone()),
            Message::Splice((notice, duration), reply) => {
                return drop(reply.try_send(self.packager.splice(*notice, *duration)));
            }
        };
        self.values
            .iter_mut()
            .flat_map(|values| values.cues(source, unit))
            .for_each(|cue| self.packager.cue(cue));
    }

    fn reload(&mut self, gateway: &Gateway) {
        self.packager.reconfigure(&gateway.config.live.settings());
        self.packager.set_tone_mapping(gateway.config.live.tone_map);
        self.values = (!gateway.config.live.metadata.is_empty()).then(Values::default);
        let former_path = self.numbering_path();
        self.gateway = gateway.clone();
        if self.numbering_path() != former_path {
            self.store_numbering();
        }
        let wanted = || {
            gateway
                .targets
                .iter()
                .filter(|target| target.takes(&self.name))
        };
        // The old one lets go of its spool before the new one takes it up.
        for pusher in self
            .pushers
            .extract_if(.., |pusher| !wanted().any(|target| pusher.serves(target)))
        {
            gateway.runtime.block_on(pusher.finish(true));
        }
        for target in wanted() {
            if !self.pushers.iter().any(|pusher| pusher.serves(target)) {
                let started = Pusher::start(gateway, target, &self.name, self.real_time);
                self.pushers
                    .extend(started.inspect_err(|cause| warn!("input {}: {cause:#}", self.name)));
            }
        }
    }

    /// A file's presentation is one of its own.
    fn numbering_path(&self) -> Option<PathBuf> {
        if self.real_time {
            numbering::path(&self.gateway.config, &self.name)
        } else {
            None
        }
    }

    fn restore_numbering(&mut self) {
        let Some(path) = self.numbering_path() else {
            return;
        };
        match numbering::read(&path) {
            Ok(stored) => self.numbering = stored,
            Err(cause) => self.warn(&format!(
                "segment numbers start afresh, and may fall: {cause:#}"
            )),
        }
        if let Some(numbering) = self.numbering {
            self.packager.take_over(numbering, SystemTime::now());
        }
    }

    fn store_numbering(&self) {
        let (Some(path), Some(numbering)) = (self.numbering_path(), self.numbering) else {
            return;
        };
        if let Err(cause) = numbering::write(&path, numbering) {
            warn!(
                "input {}: segment numbers may fall after a restart with longer segments: {cause:#}",
                self.name
            );
        }
    }

    fn warn(&self, warning: &str) {
        let (text, advice) = (
            format!(
                "input {}: {warning}",
                self.gateway.roster.title_of(&self.name)
            ),
            "This concerns only the live picture; recording is not affected.",
        );
        warn!("{text}");
        self.gateway.alarms.raise(
            &format!("live {}", self.name),
            Level::Warning,
            &text,
            advice,
            A_WHILE,
        );
    }

    fn deliver(&mut self, output: Output) {
        let name = &self.name;
        match output {
            Output::Segment(segment) if !segment.is_growing() => self.publish(&segment),
            Output::Segment(chunk) => {
                self.channel.iter().for_each(|channel| channel.add(&chunk));
                self.pushers
                    .iter_mut()
                    .for_each(|pusher| pusher.push(&chunk));
            }
            Output::Numbering(numbering) => {
                self.numbering = Some(numbering);
                self.store_numbering();
            }
            Output::Note(note) => info!("input {name}: {note}"),
            Output::Warning(warning) => self.warn(&warning),
            Output::EncoderFailed(cause) => {
                self.gateway
                    .metrics
                    .encoder_failures
                    .with_label_values(&[name])
                    .inc();
                self.warn(&format!("{cause}; restarting it"));
            }
            _ => {}
        }
    }

    fn publish(&mut self, segment: &Segment) {
        let metrics = &self.gateway.metrics;
        metrics
            .live_segments
            .with_label_values(&[&self.name, &segment.track.name])
            .inc();
        if segment.is_lead() {
            let (start, length) = (
                SystemTime::UNIX_EPOCH + segment.start(),
                segment.period.timing.segment,
            );
            let delay = start.elapsed().map_or_else(
                |ahead| -ahead.duration().as_secs_f64(),
                |delay| delay.as_secs_f64(),
            );
            metrics
                .live_delay
                .with_label_values(&[&self.name])
                .set(delay);
            self.last_cell = Some((start + length, length));
        }
        self.channel.iter().for_each(|channel| channel.add(segment));
        if self
            .folder
            .as_ref()
            .is_some_and(|folder| folder.push(segment.clone(), segment.data.len()) > 0)
        {
            warn!(
                "input {}: the package folder is not keeping up; a segment is left out",
                self.name
            );
        }
        self.pushers
            .iter_mut()
            .for_each(|pusher| pusher.push(segment));
    }
}
