//! The thread that writes one stream's recordings to one folder.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use mxf_recorder::{Command, Outcome, Recorder, Report};
use prometheus::{IntCounter, IntGauge};
use tracing::{error, info, warn};

use super::folder::RecordFolder;
use super::handles::RecordHandles;
use crate::support::queue::{Consumer, Overflow, Popped, Producer, queue};
use crate::support::{Alarm, Alarms, Level, TakeEvents};

/// Commands carried out with one write.
const BATCH: usize = 16;
/// How often a disk that has failed is tried while no frames come.
const RETRY_AFTER: Duration = Duration::from_secs(1);

/// The way to that thread.
pub(super) struct DiskWriter {
    pub queue: Producer<Command>,
    pub folder: PathBuf,
    /// The thread cannot lower this itself while it is stalled.
    pub is_ok: IntGauge,
}

impl DiskWriter {
    /// For a file input, any failure to write is the program's failure.
    pub(super) fn start(
        input: &str,
        folder: RecordFolder,
        buffer_bytes: usize,
        overflow: Overflow,
        is_file: bool,
        handles: &RecordHandles,
    ) -> Result<DiskWriter> {
        let metrics = &handles.metrics;
        let number = folder.disk.number.to_string();
        let labels = [input, &number];
        let series = metrics.queues.series(input, &format!("record_{number}"));
        let (producer, commands) = queue(buffer_bytes, overflow, series);
        let writer = DiskWriter {
            queue: producer,
            folder: folder.disk.volume.folder().into(),
            is_ok: metrics.folder_ok.with_label_values(&labels),
        };
        writer.is_ok.set(1);
        let thread = DiskThread {
            input: input.into(),
            recorder: Recorder::new(folder.disk.volume.clone(), input).with_backlog(buffer_bytes),
            folder,
            trouble: None,
            alarm_key: format!("disk {labels:?}"),
            alarms: handles.alarms.clone(),
            events: handles.events.clone(),
            is_ok: writer.is_ok.clone(),
            is_active: metrics.active.with_label_values(&labels),
            files: metrics.files.with_label_values(&labels),
            errors: metrics.errors.with_label_values(&labels),
            damaged_frames: metrics.damaged_frames.with_label_values(&labels),
        };
        handles
            .threads
            .spawn("disk", input, move || thread.run(&commands, is_file))?;
        Ok(writer)
    }
}

struct DiskThread {
    input: String,
    recorder: Recorder,
    folder: RecordFolder,
    /// Why the folder cannot be written, while that is so.
    trouble: Option<String>,
    alarm_key: String,
    alarms: Arc<Alarms>,
    events: Arc<TakeEvents>,
    is_ok: IntGauge,
    is_active: IntGauge,
    files: IntCounter,
    errors: IntCounter,
    damaged_frames: IntCounter,
}

impl DiskThread {
    fn run(mut self, commands: &Consumer<Command>, is_file: bool) -> Result<()> {
        loop {
            let timeout = if self.recorder.is_holding() {
                Some(RETRY_AFTER)
            } else {
                None
            };
            match commands.pop(timeout) {
                Popped::Item(first) => self.apply([vec![first], commands.ready(BATCH)].concat()),
                Popped::TimedOut => self.apply(Vec::new()),
                Popped::Closed => break,
            }
        }
        self.apply(vec![Command::Close(None, Default::default())]);
        self.alarms.clear(&self.alarm_key);
        let folder = self.folder.disk.volume.folder().display();
        ensure!(
            self.errors.get() == 0 || !is_file,
            "input {} was not recorded whole in {folder}",
            self.input
        );
        Ok(())
    }

    fn apply(&mut self, batch: Vec<Command>) {
        for outcome in self.recorder.apply(batch) {
            self.is_active
                .set(matches!(outcome, Outcome::Opened(_)).into());
            match outcome {
                Outcome::Opened(path) => {
                    self.trouble = None;
                    self.alarms.clear(&self.alarm_key);
                    info!("input {}: recording {}", self.input, path.display());
                }
                Outcome::Closed(path, report) => self.note_closed(path, *report),
                Outcome::Failed(cause) => self.note_failure(cause.to_string()),
            }
            self.is_ok.set(self.trouble.is_none().into());
        }
        for (path, report) in self.recorder.take_amended() {
            info!(
                "input {}: a loss has shown only now, so the report of {} is amended",
                self.input,
                path.display()
            );
            self.warn_of_damage(&report);
            self.folder.amend(path, report);
        }
    }

    fn note_closed(&self, path: PathBuf, report: Report) {
        self.files.inc();
        self.damaged_frames.inc_by(report.damaged_frames());
        let Report {
            frames,
            start_timecode,
            ..
        } = &report;
        info!(
            "input {}: closed {}: {frames} frames from {start_timecode}",
            self.input,
            path.display()
        );
        self.warn_of_damage(&report);
        self.events
            .take_closed(self.folder.disk.number, &path, &report);
        self.folder.add(path, report);
    }

    fn note_failure(&mut self, cause: String) {
        self.errors.inc();
        if self.trouble.as_ref() == Some(&cause) {
            return;
        }
        error!("input {} is not being recorded: {cause}", self.input);
        let text = format!(
            "{} is not being recorded: {cause}",
            self.alarms.title_of(&self.input)
        );
        let advice =
            "Free some space, or connect the drive again. Recording then resumes by itself.";
        self.alarms.raise(
            &self.alarm_key,
            Alarm {
                level: Level::Critical,
                text,
                advice,
            },
        );
        self.trouble = Some(cause);
    }

    fn warn_of_damage(&self, report: &Report) {
        if report.damaged.is_empty() {
            return;
        }
        let text = format!(
            "{} has {} damaged frames, which its report lists",
            report.file,
            report.damaged_frames()
        );
        warn!("input {}: {text}", self.input);
        let advice = "Look at the take before moving on.";
        self.alarms.raise_briefly(
            &format!("damage {}", self.input),
            Alarm {
                level: Level::Warning,
                text,
                advice,
            },
        );
    }
}
