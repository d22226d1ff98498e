//! `--package`: a presentation as files.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use mxf_transcoder::{Naming, Presentation, Scheme, Segment};
use tracing::{error, info};

use crate::queue::{FILE_QUEUE_BYTES, Overflow, Producer, queue};
use crate::run::Gateway;

const QUEUE_BYTES: usize = 128 << 20;
const LIST_EVERY: Duration = Duration::from_secs(1);

struct Folder {
    path: PathBuf,
    presentation: Presentation,
    /// By track: the last segment that is not all filler, and the paths of those after it.
    tails: HashMap<String, (Segment, Vec<String>)>,
    is_made: bool,
}

/// The queue to put segments in; `None` if packaging is off.
pub(super) fn start(
    gateway: &Gateway,
    name: &str,
    overflow: Overflow,
) -> Result<Option<Producer<Segment>>> {
    let dir = &gateway.config.package.dir;
    if dir.as_os_str().is_empty() {
        return Ok(None);
    }
    let writable = fs::create_dir_all(dir).and_then(|()| tempfile::tempfile_in(dir));
    writable.with_context(|| format!("cannot package to {}", dir.display()))?;
    let mut folder = Folder {
        path: dir.join(name),
        presentation: Presentation::new(None, Naming::default()),
        tails: HashMap::new(),
        is_made: false,
    };
    let (producer, segments) = queue(
        if overflow == Overflow::Wait {
            FILE_QUEUE_BYTES
        } else {
            QUEUE_BYTES
        },
        overflow,
        gateway.metrics.queue(name, "package"),
    );
    let (errors, input) = (
        gateway.metrics.package_errors.with_label_values(&[name]),
        name.to_owned(),
    );
    gateway.workers.spawn("package", name, move || {
        let note = |outcome: Result<()>| {
            if let Err(cause) = outcome {
                errors.inc();
                error!("input {input}: {cause:#}");
            }
        };
        let mut next_listing = Instant::now();
        while let Some(first) = segments.next() {
            std::iter::once(first)
                .chain(segments.ready(usize::MAX))
                .for_each(|segment| note(folder.add(&segment)));
            // A file input would otherwise spend its time on playlists that grow ever longer.
            if overflow != Overflow::Wait || next_listing <= Instant::now() {
                note(folder.write_manifests());
                next_listing = Instant::now() + LIST_EVERY;
            }
        }
        note(folder.end());
        note(folder.write_manifests());
        ensure!(
            errors.get() == 0 || overflow != Overflow::Wait,
            "input {input} was not packaged whole"
        );
        Ok(())
    })?;
    Ok(Some(producer))
}

impl Folder {
    fn add(&mut self, segment: &Segment) -> Result<()> {
        if !self.is_made {
            if self.path.join("manifest.mpd").exists() {
                let moved = set_aside(&self.path)
                    .with_context(|| format!("cannot move {} aside", self.path.display()))?;
                info!(
                    "the earlier presentation in {} is now {}",
                    self.path.display(),
                    moved.display()
                );
            }
            self.is_made = true;
        }
        let (track, header) = (&segment.track.name, segment.track.header_path());
        if !self.path.join(&header).exists() {
            let folder = self.path.join(track);
            fs::create_dir_all(&folder)
                .with_context(|| format!("cannot create {}", folder.display()))?;
            self.write(&header, &segment.track.header)?;
        }
        let path = Scheme::Own.segment_path(&segment.track, &segment.outline);
        self.write(&path, &segment.data)?;
        self.presentation.add(segment);
        match segment.real_part() {
            Some(mut real) => {
                // Only one that ends in filler is ever written again.
                if !real.outline.is_filler {
                    real.data = Bytes::new();
                }
                self.tails.insert(track.clone(), (real, Vec::new()));
            }
            None => self
                .tails
                .get_mut(track)
                .into_iter()
                .for_each(|(_, fillers)| fillers.push(path.clone())),
        }
        Ok(())
    }

    /// The presentation ends with the input's last frame, and not with the filler that waited for more.
    fn end(&mut self) -> Result<()> {
        let tails = std::mem::take(&mut self.tails);
        tails
            .values()
            .for_each(|(last, _)| self.presentation.cut_back(last));
        self.presentation.end();
        for (last, fillers) in tails.values() {
            if last.outline.is_filler {
                self.write(
                    &Scheme::Own.segment_path(&last.track, &last.outline),
                    &last.data,
                )?;
            }
            fillers
                .iter()
                .try_for_each(|path| fs::remove_file(self.path.join(path)))
                .context("cannot remove filler")?;
        }
        Ok(())
    }

    fn write_manifests(&self) -> Result<()> {
        self.presentation
            .manifests(SystemTime::now())
            .iter()
            .try_for_each(|(name, text)| self.write(name, text.as_bytes()))
    }

    /// A web server that shares the folder never sees half a file.
    fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let (draft, path) = (self.path.join(".draft"), self.path.join(name));
        let written = fs::write(&draft, bytes).and_then(|()| fs::rename(&draft, &path));
        written.with_context(|| format!("cannot write {}", path.display()))
    }
}

/// Keeps an earlier presentation whole, as `NAME.1`, `NAME.2` and so on.
pub(crate) fn set_aside(path: &Path) -> std::io::Result<PathBuf> {
    let free = (1..)
        .map(|number| path.with_extension(number.to_string()))
        .find(|name| !name.exists())
        .unwrap_or_default();
    fs::rename(path, &free).map(|()| free)
}
