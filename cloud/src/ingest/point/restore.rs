//! Rebuilds a publishing point from its journal.

use std::io;
use std::sync::Arc;

use mxf_transcoder::Track;
use tracing::warn;

use super::state::PublishingPoint;
use crate::ingest::folder::{JournalEntry, PointFolder};
use crate::ingest::object_path::ObjectPath;
use crate::ingest::refusal::Refusal;
use crate::ingest::templates::SegmentTemplates;
use crate::settings::IngestSettings;

impl PublishingPoint {
    /// Goes on from what is in the folder.
    pub(in crate::ingest) fn open(
        name: &str,
        folder: PointFolder,
        settings: &IngestSettings,
    ) -> io::Result<PublishingPoint> {
        let mut point = PublishingPoint::new(name, folder, settings);
        for entry in point.folder.compact_journal()? {
            if let Err(Refusal { cause, .. }) = point.replay(entry) {
                warn!("ingest {name}: a line of its journal is passed over: {cause}");
            }
        }
        Ok(point)
    }

    fn replay(&mut self, entry: JournalEntry) -> Result<(), Refusal> {
        match entry {
            JournalEntry::Header { track, path } => {
                let header = self.folder.read(&path)?;
                let track = Track::parse(&track, header.into())?;
                self.index.set_header(Arc::new(track));
            }
            JournalEntry::Multiplex { track, path } => {
                let header = self.folder.read(&path)?;
                self.multiplex_headers.insert(track, header.into());
            }
            JournalEntry::Segment {
                track,
                path,
                outline,
            } => {
                let track = self.track(&track)?;
                let segment = self.index.add(&track, outline, path);
                self.list(&segment);
            }
            JournalEntry::Names { sent_to, path } => {
                let Some(object) = ObjectPath::parse(&sent_to) else {
                    return Err(Refusal::bad_request("its path is not allowed"));
                };
                let mpd = self.folder.read(&path)?;
                let (templates, _) =
                    SegmentTemplates::read(&mpd, &object).map_err(Refusal::bad_request)?;
                self.templates = templates;
            }
            JournalEntry::Stream { key, track } => {
                self.tracks_by_stream.insert(key, track);
            }
            JournalEntry::End { track } => self.mark_closed(&track),
        }
        Ok(())
    }
}
