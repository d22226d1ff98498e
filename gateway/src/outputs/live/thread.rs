//! An input's live thread: packages units, and hands the segments to viewers, the package folder
//! and the destinations.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mxf_klv::Unit;
use mxf_transcoder::{GroupClock, LiveSettings, Numbering, Output, Packager, Segment};
use tracing::{info, warn};

use super::message::{LiveMessage, LiveSetup};
use super::numbering;
use super::values::ValueCues;
use crate::outputs::package::PackageWriter;
use crate::outputs::push::Pushers;
use crate::support::metrics::LiveMetrics;
use crate::support::queue::{Consumer, Popped};
use crate::support::{Alarm, Alarms, Level, SegmentStore};

/// Where an input's segments go.
pub(crate) struct SegmentOutputs {
    /// For the gateway's own viewers.
    pub store: Option<Arc<SegmentStore>>,
    pub package: Option<PackageWriter>,
    pub pushers: Pushers,
}

impl SegmentOutputs {
    pub(crate) fn is_empty(&self) -> bool {
        !self.has_viewers() && self.package.is_none()
    }

    fn has_viewers(&self) -> bool {
        self.store.is_some() || !self.pushers.is_empty()
    }
}

pub(crate) struct LiveHandles {
    pub metrics: LiveMetrics,
    pub alarms: Arc<Alarms>,
}

/// The place of a segment on the grid of media time.
#[derive(Clone, Copy)]
struct GridCell {
    end: SystemTime,
    length: Duration,
}

pub(super) struct LiveThread {
    input: String,
    real_time: bool,
    packager: Packager,
    /// `None` unless values go out.
    values: Option<ValueCues>,
    outputs: SegmentOutputs,
    handles: LiveHandles,
    last_cell: Option<GridCell>,
    numbering: Option<Numbering>,
    numbering_file: Option<PathBuf>,
}

fn value_cues_for(settings: &LiveSettings) -> Option<ValueCues> {
    if settings.metadata.is_empty() {
        None
    } else {
        Some(ValueCues::default())
    }
}

impl LiveThread {
    pub(super) fn new(
        input: &str,
        real_time: bool,
        setup: LiveSetup,
        clock: GroupClock,
        outputs: SegmentOutputs,
        handles: LiveHandles,
    ) -> LiveThread {
        LiveThread {
            input: input.into(),
            real_time,
            values: value_cues_for(&setup.settings),
            packager: Packager::with_settings(setup.settings, clock, real_time),
            outputs,
            handles,
            last_cell: None,
            numbering: None,
            numbering_file: setup.numbering_file,
        }
    }

    pub(super) fn run(mut self, messages: &Consumer<LiveMessage>) {
        self.restore_numbering();
        loop {
            match messages.pop(self.packager.patience()) {
                Popped::Item(message) => self.take(message),
                Popped::TimedOut => self.packager.poll(SystemTime::now()),
                Popped::Closed => break,
            }
            self.deliver_all();
        }
        self.packager.end_run();
        self.deliver_all();
        self.finish();
    }

    fn finish(self) {
        let has_viewers = self.outputs.has_viewers();
        let SegmentOutputs {
            store,
            package,
            pushers,
        } = self.outputs;
        if let Some(store) = store {
            store.end();
        }
        drop(package);
        pushers.finish();
        // A gateway started at once would otherwise fill the same cell, and give its URL other
        // bytes.
        if self.real_time
            && has_viewers
            && let Some(cell) = self.last_cell
            && let Ok(rest) = cell.end.duration_since(SystemTime::now())
            && rest <= 2 * cell.length
        {
            std::thread::sleep(rest);
        }
    }

    fn take(&mut self, message: LiveMessage) {
        match message {
            LiveMessage::Unit(unit) => {
                self.packager.push(unit.clone(), SystemTime::now());
                self.cue_values(None, &unit);
            }
            LiveMessage::Data { source, unit } => {
                // A feed that goes on must not keep the loss of the picture from being noticed.
                self.packager.poll(SystemTime::now());
                self.cue_values(Some(&source), &unit);
            }
            LiveMessage::Cue(cue) => self.packager.cue(cue),
            LiveMessage::Reload(setup) => self.reload(*setup),
            LiveMessage::Splice {
                notice,
                duration,
                reply,
            } => {
                // Whoever asked may have gone.
                let _ = reply.send(self.packager.splice(notice, duration));
            }
        }
    }

    /// `feed` names the input that `unit` is from, unless that is this one.
    fn cue_values(&mut self, feed: Option<&str>, unit: &Unit) {
        let Some(values) = &mut self.values else {
            return;
        };
        for cue in values.cues(feed.unwrap_or(&self.input), unit) {
            self.packager.cue(cue);
        }
    }

    fn reload(&mut self, setup: LiveSetup) {
        self.packager.apply(&setup.settings);
        self.values = value_cues_for(&setup.settings);
        if self.numbering_file != setup.numbering_file {
            self.numbering_file = setup.numbering_file;
            self.store_numbering();
        }
        self.outputs.pushers.reroute(&setup.routes);
    }

    fn restore_numbering(&mut self) {
        let Some(path) = &self.numbering_file else {
            return;
        };
        match numbering::read(path) {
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
        if let Some(path) = &self.numbering_file
            && let Some(numbering) = self.numbering
            && let Err(cause) = numbering::write(path, numbering)
        {
            warn!(
                "input {}: segment numbers may fall after a restart with longer segments: \
                 {cause:#}",
                self.input
            );
        }
    }

    fn warn(&self, warning: &str) {
        let alarms = &self.handles.alarms;
        let text = format!("input {}: {warning}", alarms.title_of(&self.input));
        let advice = "This concerns only the live picture; recording is not affected.";
        warn!("{text}");
        alarms.raise_briefly(
            &format!("live {}", self.input),
            Alarm {
                level: Level::Warning,
                text,
                advice,
            },
        );
    }

    fn deliver_all(&mut self) {
        for output in self.packager.take() {
            match output {
                Output::Segment(segment) => self.publish(&segment),
                Output::Numbering(numbering) => {
                    self.numbering = Some(numbering);
                    self.store_numbering();
                }
                Output::Note(note) => info!("input {}: {note}", self.input),
                Output::Warning(warning) => self.warn(&warning),
                Output::EncoderFailed(cause) => {
                    self.handles
                        .metrics
                        .encoder_failures
                        .with_label_values(&[&self.input])
                        .inc();
                    self.warn(&format!("{cause}; restarting it"));
                }
                _ => {}
            }
        }
    }

    /// Takes a whole segment, or a chunk of one that is growing.
    fn publish(&mut self, segment: &Segment) {
        let is_whole = !segment.is_growing();
        if is_whole {
            self.measure(segment);
        }
        if let Some(store) = &self.outputs.store {
            store.add(segment);
        }
        if is_whole && let Some(package) = &self.outputs.package {
            package.push(segment);
        }
        self.outputs.pushers.push(segment);
    }

    fn measure(&mut self, segment: &Segment) {
        let metrics = &self.handles.metrics;
        metrics
            .segments
            .with_label_values(&[&self.input, &segment.track.name])
            .inc();
        if !segment.is_lead() {
            return;
        }
        let start = SystemTime::UNIX_EPOCH + segment.start();
        let delay = match start.elapsed() {
            Ok(behind) => behind.as_secs_f64(),
            Err(ahead) => -ahead.duration().as_secs_f64(),
        };
        metrics.delay.with_label_values(&[&self.input]).set(delay);
        let length = segment.period.timing.segment;
        self.last_cell = Some(GridCell {
            end: start + length,
            length,
        });
    }
}
