//! A presentation as files in a folder.

use std::collections::HashMap;
use std::fs;
use std::path::PathBuf;
use std::time::SystemTime;

use anyhow::{Context, Result};
use bytes::Bytes;
use mxf_cloud::set_aside;
use mxf_transcoder::{Naming, Presentation, Scheme, Segment};
use tracing::info;

pub(super) struct PackageFolder {
    path: PathBuf,
    presentation: Presentation,
    /// By track: the last segment that is not all filler, and the paths of those after it.
    tails: HashMap<String, (Segment, Vec<String>)>,
    has_started: bool,
}

impl PackageFolder {
    pub(super) fn new(path: PathBuf) -> PackageFolder {
        PackageFolder {
            path,
            presentation: Presentation::new(None, Naming::default()),
            tails: HashMap::new(),
            has_started: false,
        }
    }

    pub(super) fn add(&mut self, segment: &Segment) -> Result<()> {
        if !self.has_started {
            self.set_aside_earlier()?;
            self.has_started = true;
        }
        let track = &segment.track.name;
        let header = segment.track.header_path();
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
            None => {
                if let Some((_, fillers)) = self.tails.get_mut(track) {
                    fillers.push(path);
                }
            }
        }
        Ok(())
    }

    fn set_aside_earlier(&self) -> Result<()> {
        if !self.path.join("manifest.mpd").exists() {
            return Ok(());
        }
        let folder = self.path.display();
        let moved = set_aside(&self.path).with_context(|| format!("cannot move {folder} aside"))?;
        info!(
            "the earlier presentation in {folder} is now {}",
            moved.display()
        );
        Ok(())
    }

    /// The presentation ends with the input's last frame, and not with the filler that waited for
    /// more.
    pub(super) fn end(&mut self) -> Result<()> {
        let tails = std::mem::take(&mut self.tails);
        for (last, _) in tails.values() {
            self.presentation.cut_back(last);
        }
        self.presentation.end();
        for (last, fillers) in tails.values() {
            if last.outline.is_filler {
                self.write(
                    &Scheme::Own.segment_path(&last.track, &last.outline),
                    &last.data,
                )?;
            }
            for path in fillers {
                fs::remove_file(self.path.join(path)).context("cannot remove filler")?;
            }
        }
        Ok(())
    }

    pub(super) fn write_manifests(&self) -> Result<()> {
        for (name, text) in self.presentation.manifests(SystemTime::now()) {
            self.write(&name, text.as_bytes())?;
        }
        Ok(())
    }

    /// A web server that shares the folder never sees half a file.
    fn write(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let draft = self.path.join(".draft");
        let path = self.path.join(name);
        let written = fs::write(&draft, bytes).and_then(|()| fs::rename(&draft, &path));
        written.with_context(|| format!("cannot write {}", path.display()))
    }
}
