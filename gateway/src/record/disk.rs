//! An input's recording: the cutter on the receiving thread, and the disk on a thread of its own.

use anyhow::{Result, anyhow};
use mxf_klv::Event;
use mxf_recorder::{Command, Cutter, Outcome, Recorder, Rules};
use tracing::{error, info};

use crate::log::Throttle;
use crate::net::Endpoint;
use crate::queue::{Consumer, Overflow, Producer, queue};
use crate::run::Gateway;

/// Commands carried out with one write.
const BATCH: usize = 16;

pub(crate) struct Feed {
    cutter: Cutter,
    disk: Producer<Command>,
    faults: Throttle,
}

/// `None` if recording is off.
pub(crate) fn start(gateway: &Gateway, name: &str, endpoint: &Endpoint) -> Result<Option<Feed>> {
    let settings = &gateway.config.record;
    if settings.dir.as_os_str().is_empty() {
        return Ok(None);
    }
    let recorder = Recorder::new(&settings.dir, name)?;
    // A TCP sender can be made to wait too, and may have room to.
    let overflow =
        if matches!(endpoint, Endpoint::Udp(_) | Endpoint::Rtp(_)) { Overflow::DropNewest } else { Overflow::Wait };
    let (disk, commands) = queue((settings.buffer_mib as usize) << 20, overflow, gateway.metrics.queue(name, "record"));
    let (shared, input, is_file) = (gateway.clone(), name.to_owned(), endpoint.is_file());
    gateway.workers.spawn("disk", name, move || {
        let failed = write(&shared, &input, recorder, &commands);
        if failed && is_file { Err(anyhow!("input {input} was not recorded whole")) } else { Ok(()) }
    })?;
    Ok(Some(Feed {
        cutter: Cutter::new(Rules { when: settings.when }),
        disk,
        faults: Throttle::new(format!("input {name}")),
    }))
}

impl Feed {
    pub(crate) fn push(&mut self, event: &Event) {
        let Some(command) = self.cutter.push(event) else { return };
        let size = if let Command::Write(unit) = &command { unit.size() } else { 0 };
        if self.disk.push(command, size) > 0 {
            self.faults
                .warn("disk", "frames are being lost: the disk is not keeping up, and record.buffer_mib is used up");
        }
    }
}

/// Says whether anything failed.
fn write(gateway: &Gateway, input: &str, mut recorder: Recorder, commands: &Consumer<Command>) -> bool {
    let metrics = &gateway.metrics;
    let active = metrics.record_active.with_label_values(&[input]);
    let (files, errors) =
        (metrics.record_files.with_label_values(&[input]), metrics.record_errors.with_label_values(&[input]));
    let batches = std::iter::from_fn(|| Some([vec![commands.next()?], commands.ready(BATCH)].concat()));
    for outcome in batches.chain([vec![Command::Close(None)]]).flat_map(|batch| recorder.apply(batch)) {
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
            }
            Outcome::Failed(cause) => {
                errors.inc();
                error!("input {input}: {cause}");
            }
        }
    }
    errors.get() > 0
}
