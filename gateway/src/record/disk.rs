//! The thread that writes one stream's recordings to one folder.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use mxf_recorder::{Command, Outcome, Recorder, Report};
use prometheus::IntGauge;
use tracing::{error, info, warn};

use super::Folder;
use crate::queue::{Consumer, Overflow, Popped, Producer, queue};
use crate::run::Gateway;
use crate::status::{A_WHILE, Level};

/// Commands carried out with one write.
const BATCH: usize = 16;
/// How often a disk that has failed is tried while no frames come.
const RETRY_AFTER: Duration = Duration::from_secs(1);

/// The way to that thread.
pub(super) struct Disk {
    pub queue: Producer<Command>,
    pub folder: PathBuf,
    /// The thread cannot lower this itself while it is stalled.
    pub is_ok: IntGauge,
}

/// For a file input, any failure to write is the program's failure.
pub(super) fn start(
    gateway: &Gateway,
    name: &str,
    overflow: Overflow,
    is_file: bool,
    folder: Folder,
) -> Result<Disk> {
    let metrics = gateway
        .metrics
        .queue(name, &format!("record_{}", folder.disk.number));
    let (producer, commands) = queue(
        gateway.config.record.rules().buffer_bytes,
        overflow,
        metrics,
    );
    let is_ok = gateway
        .metrics
        .record_folder_ok
        .with_label_values(&[name, &folder.disk.number.to_string()]);
    let disk = Disk {
        queue: producer,
        folder: folder.disk.volume.folder().into(),
        is_ok: is_ok.clone(),
    };
    let (shared, input) = (gateway.clone(), name.to_owned());
    gateway.workers.spawn("disk", name, move || {
        let failures = write(&shared, &input, &commands, &folder, &is_ok);
        ensure!(
            failures == 0 || !is_file,
            "input {input} was not recorded whole in {}",
            folder.disk.volume.folder().display()
        );
        Ok(())
    })?;
    Ok(disk)
}

/// Gives the number of failures.
fn write(
    gateway: &Gateway,
    input: &str,
    commands: &Consumer<Command>,
    folder: &Folder,
    is_ok: &IntGauge,
) -> u64 {
    let (metrics, labels) = (&gateway.metrics, [input, &folder.disk.number.to_string()]);
    let active = metrics.record_active.with_label_values(&labels);
    let [files, errors, damaged] = [
        &metrics.record_files,
        &metrics.record_errors,
        &metrics.record_damaged,
    ]
    .map(|counter| counter.with_label_values(&labels));
    is_ok.set(1);
    let alarm = format!("disk {labels:?}");
    let backlog_bytes = gateway.config.record.rules().buffer_bytes;
    let mut recorder = Recorder::new(folder.disk.volume.clone(), input).with_backlog(backlog_bytes);
    let mut trouble = None;
    let mut is_last = false;
    while !is_last {
        let batch = match commands.pop(recorder.is_holding().then_some(RETRY_AFTER)) {
            Popped::Item(first) => [vec![first], commands.ready(BATCH)].concat(),
            Popped::TimedOut => Vec::new(),
            Popped::Closed => {
                is_last = true;
                vec![Command::Close(None, Default::default())]
            }
        };
        for outcome in recorder.apply(batch) {
            active.set(matches!(outcome, Outcome::Opened(_)).into());
            match outcome {
                Outcome::Opened(path) => {
                    trouble = None;
                    gateway.alarms.clear(&alarm);
                    info!("input {input}: recording {}", path.display());
                }
                Outcome::Closed(path, report) => {
                    files.inc();
                    damaged.inc_by(report.damaged_frames());
                    let Report {
                        frames,
                        start_timecode,
                        ..
                    } = &*report;
                    info!(
                        "input {input}: closed {}: {frames} frames from {start_timecode}",
                        path.display()
                    );
                    warn_of_damage(gateway, input, &report);
                    gateway.news.take_closed(folder.disk.number, &path, &report);
                    folder.add(path, *report);
                }
                Outcome::Failed(cause) => {
                    errors.inc();
                    if trouble.replace(cause.to_string()) != trouble {
                        error!("input {input} is not being recorded: {cause}");
                        let text = format!(
                            "{} is not being recorded: {cause}",
                            gateway.roster.title_of(input)
                        );
                        let advice = "Free some space, or connect the drive again. Recording then resumes by itself.";
                        gateway
                            .alarms
                            .raise(&alarm, Level::Critical, &text, advice, None);
                    }
                }
            }
            is_ok.set(trouble.is_none().into());
        }
        for (path, report) in recorder.take_amended() {
            info!(
                "input {input}: a loss has shown only now, so the report of {} is amended",
                path.display()
            );
            warn_of_damage(gateway, input, &report);
            folder.amend(path, report);
        }
    }
    gateway.alarms.clear(&alarm);
    errors.get()
}

fn warn_of_damage(gateway: &Gateway, input: &str, report: &Report) {
    if !report.damaged.is_empty() {
        let text = format!(
            "{} has {} damaged frames, which its report lists",
            report.file,
            report.damaged_frames()
        );
        warn!("input {input}: {text}");
        let advice = "Look at the take before moving on.";
        gateway.alarms.raise(
            &format!("damage {input}"),
            Level::Warning,
            &text,
            advice,
            A_WHILE,
        );
    }
}
