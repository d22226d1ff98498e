//! The thread that writes one stream's recordings.

use anyhow::{Result, ensure};
use mxf_recorder::{Command, Outcome, Recorder};
use tracing::{error, info};

use super::Cataloguer;
use crate::queue::{Consumer, Overflow, Producer, queue};
use crate::run::Gateway;

/// Commands carried out with one write.
const BATCH: usize = 16;

/// For a file input, any failure to write is the program's failure.
pub(super) fn start(
    gateway: &Gateway,
    name: &str,
    overflow: Overflow,
    is_file: bool,
    catalog: Cataloguer,
) -> Result<Producer<Command>> {
    let settings = &gateway.config.record;
    let recorder = Recorder::new(&settings.dir, name, settings.name.clone())?;
    let (producer, commands) = queue(settings.rules().buffer_bytes, overflow, gateway.metrics.queue(name, "record"));
    let (shared, input) = (gateway.clone(), name.to_owned());
    gateway.workers.spawn("disk", name, move || {
        let failures = write(&shared, &input, recorder, &commands, &catalog);
        ensure!(failures == 0 || !is_file, "input {input} was not recorded whole");
        Ok(())
    })?;
    Ok(producer)
}

/// Gives the number of failures.
fn write(
    gateway: &Gateway,
    input: &str,
    mut recorder: Recorder,
    commands: &Consumer<Command>,
    catalog: &Cataloguer,
) -> u64 {
    let metrics = &gateway.metrics;
    let active = metrics.record_active.with_label_values(&[input]);
    let (files, errors) =
        (metrics.record_files.with_label_values(&[input]), metrics.record_errors.with_label_values(&[input]));
    let batches = std::iter::from_fn(|| Some([vec![commands.next()?], commands.ready(BATCH)].concat()));
    let last = vec![Command::Close(None, Default::default())];
    for outcome in batches.chain([last]).flat_map(|batch| recorder.apply(batch)) {
        active.set(matches!(outcome, Outcome::Opened(_)).into());
        match outcome {
            Outcome::Opened(path) => info!("input {input}: recording {}", path.display()),
            Outcome::Closed(path, report) => {
                files.inc();
                info!(
                    "input {input}: closed {}: {} frames from {}",
                    path.display(),
                    report.frames,
                    report.start_timecode
                );
                catalog.add(path, *report);
            }
            Outcome::Failed(cause) => {
                errors.inc();
                error!("input {input}: {cause}");
            }
        }
    }
    errors.get()
}
