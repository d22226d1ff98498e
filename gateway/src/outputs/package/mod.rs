//! `--package`: the thread that writes an input's presentation as files.

mod folder;

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use mxf_transcoder::Segment;
use prometheus::IntCounter;
use tracing::{error, warn};

use crate::support::Threads;
use crate::support::metrics::LiveMetrics;
use crate::support::queue::{Consumer, FILE_QUEUE_BYTES, Overflow, Producer, queue};
use folder::PackageFolder;

const QUEUE_BYTES: usize = 128 << 20;
const LIST_EVERY: Duration = Duration::from_secs(1);

/// The way to that thread. Dropping it ends the presentation.
pub(crate) struct PackageWriter {
    input: String,
    segments: Producer<Segment>,
}

impl PackageWriter {
    /// The presentation goes into a folder under `dir` that is named after `input`.
    pub(crate) fn start(
        dir: &Path,
        input: &str,
        real_time: bool,
        metrics: &LiveMetrics,
        threads: &Threads,
    ) -> Result<PackageWriter> {
        let writable = fs::create_dir_all(dir).and_then(|()| tempfile::tempfile_in(dir));
        writable.with_context(|| format!("cannot package to {}", dir.display()))?;
        let series = metrics.queues.series(input, "package");
        let (producer, consumer) = if real_time {
            queue(QUEUE_BYTES, Overflow::DropAll, series)
        } else {
            queue(FILE_QUEUE_BYTES, Overflow::Wait, series)
        };
        let thread = PackageThread {
            input: input.into(),
            real_time,
            errors: metrics.package_errors.with_label_values(&[input]),
        };
        let folder = PackageFolder::new(dir.join(input));
        threads.spawn("package", input, move || thread.run(folder, &consumer))?;
        Ok(PackageWriter {
            input: input.into(),
            segments: producer,
        })
    }

    pub(super) fn push(&self, segment: &Segment) {
        let dropped = self.segments.push(segment.clone(), segment.data.len());
        if dropped > 0 {
            warn!(
                "input {}: the package folder is not keeping up; a segment is left out",
                self.input
            );
        }
    }
}

struct PackageThread {
    input: String,
    real_time: bool,
    errors: IntCounter,
}

impl PackageThread {
    fn run(&self, mut folder: PackageFolder, segments: &Consumer<Segment>) -> Result<()> {
        let mut next_listing = Instant::now();
        while let Some(first) = segments.next() {
            for segment in std::iter::once(first).chain(segments.ready(usize::MAX)) {
                self.report(folder.add(&segment));
            }
            // A file input would otherwise spend its time on playlists that grow ever longer.
            if self.real_time || next_listing <= Instant::now() {
                self.report(folder.write_manifests());
                next_listing = Instant::now() + LIST_EVERY;
            }
        }
        self.report(folder.end());
        self.report(folder.write_manifests());
        ensure!(
            self.real_time || self.errors.get() == 0,
            "input {} was not packaged whole",
            self.input
        );
        Ok(())
    }

    fn report(&self, outcome: Result<()>) {
        if let Err(cause) = outcome {
            self.errors.inc();
            error!("input {}: {cause:#}", self.input);
        }
    }
}
