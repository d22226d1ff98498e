//! Stores, deletes and locates the objects that are served as they came.

use std::path::PathBuf;
use std::time::SystemTime;

use super::session::EARLIEST_EPOCH_TIME;
use super::state::PublishingPoint;
use crate::ingest::folder::JournalEntry;
use crate::ingest::index::StoredSegment;
use crate::ingest::object_path::ObjectPath;
use crate::ingest::refusal::Refusal;
use crate::ingest::templates::SegmentTemplates;

/// Where an MPD is hidden if it lists no segment. It only gives names, and is no use to a player.
const NAMES_ONLY_MPD: &str = ".names.mpd";

impl PublishingPoint {
    /// Stores a manifest, or anything else that is not read as CMAF.
    pub(in crate::ingest) fn add_file(
        &mut self,
        object: &ObjectPath,
        data: &[u8],
        now: SystemTime,
    ) -> Result<(), Refusal> {
        if object.extension() == "mpd" {
            return self.add_mpd(object, data, now);
        }
        self.folder.write(&object.path, data)?;
        Ok(())
    }

    fn add_mpd(&mut self, object: &ObjectPath, mpd: &[u8], now: SystemTime) -> Result<(), Refusal> {
        let (templates, summary) = SegmentTemplates::read(mpd, object)
            .map_err(|cause| Refusal::bad_request(format!("the MPD is not valid: {cause}")))?;
        let path = if summary.lists_segments {
            &object.path
        } else {
            NAMES_ONLY_MPD
        };
        self.folder.write(path, mpd)?;
        if templates != self.templates {
            self.folder.append_to_journal(&JournalEntry::Names {
                sent_to: object.path.clone(),
                path: path.into(),
            })?;
            self.templates = templates;
        }
        self.is_static = summary.is_static;
        if summary.is_static {
            let tracks: Vec<String> = self.index.tracks.keys().cloned().collect();
            for track in &tracks {
                self.end_track(track, now)?;
            }
        }
        Ok(())
    }

    /// If `object` is a segment, the receiver's own manifests then list nothing up to its end.
    pub(in crate::ingest) fn delete(&mut self, object: &ObjectPath) -> Result<(), Refusal> {
        self.folder.remove(&object.path)?;
        for indexed in self.index.tracks.values_mut() {
            let mut matching = indexed
                .segments
                .extract_if(.., |_, stored| stored.path == object.path);
            if let Some((_, deleted)) = matching.next() {
                self.presentation.drop_until(deleted.end);
            }
        }
        Ok(())
    }

    /// The file that a manifest means by `object`, and whether it will always have these bytes.
    pub(in crate::ingest) fn locate(&self, object: &ObjectPath) -> (PathBuf, bool) {
        let Some(stored) = self.listed_segment(object) else {
            return (self.folder.path.join(&object.path), false);
        };
        let is_fixed = !stored.is_filler && !stored.is_last && stored.end > EARLIEST_EPOCH_TIME;
        (self.folder.path.join(&stored.path), is_fixed)
    }

    fn listed_segment(&self, object: &ObjectPath) -> Option<&StoredSegment> {
        let (track, start) = self.presentation.resolve(&object.path)?;
        self.index.tracks.get(track)?.segments.get(&start)
    }
}
