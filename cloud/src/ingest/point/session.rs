//! A sender whose time starts again from zero gets a new presentation, and the earlier one is set aside.

use super::{EPOCH_TIMES, NEW_SESSION_AFTER, Point};
use crate::ingest::folder::Folder;
use crate::ingest::names::Place;
use mxf_transcoder::Track;
use std::ops::Range;
use std::time::Duration;
use tracing::info;

impl Point {
    pub(super) fn start_anew(&mut self) -> std::io::Result<()> {
        let moved = crate::names::set_aside(&self.folder.path)?;
        info!("ingest {}: a new session starts, and the earlier one is now in {}", self.name, moved.display());
        let (folder, templates) = (
            Folder { path: self.folder.path.clone(), used: self.folder.used.clone() },
            std::mem::take(&mut self.templates),
        );
        *self = Point { templates, ..Point::new(&self.name, folder, &self.settings) };
        Ok(())
    }

    /// How far the open track at `place` has come, if its time starts at zero. After a silence such a track cannot go
    /// on, since its next header starts a new session.
    pub(in crate::ingest) fn end_of_own_time(&self, place: &Place) -> Option<Duration> {
        let shelf = self.index.shelves.get(&self.name_at(place))?;
        let end = shelf.segments.last_key_value()?.1.end;
        if end < EPOCH_TIMES && !shelf.is_closed { Some(end) } else { None }
    }

    /// Whether a sender whose time starts at zero has started again, too soon for its silence to show it.
    pub(super) fn is_restarted(&self, track: &Track, span: &Range<Duration>, data: &[u8]) -> bool {
        let (edge, keep) = (self.index.edge(), self.settings.keep);
        let is_other = || match self.index.rival(&track.name, span) {
            Some((_, first)) => {
                !first.is_filler && std::fs::read(self.folder.path.join(&first.path)).is_ok_and(|own| own != data)
            }
            None => !keep.is_zero() && edge >= span.end + keep,
        };
        span.start < span.end / 2 && (span.end + NEW_SESSION_AFTER..EPOCH_TIMES).contains(&edge) && is_other()
    }

    /// The new session's headers have come already.
    pub(super) fn start_anew_with_headers(&mut self) -> std::io::Result<()> {
        let (shelves, owners) = (std::mem::take(&mut self.index.shelves), std::mem::take(&mut self.owners));
        let streams = std::mem::take(&mut self.streams);
        let multiplexes = std::mem::take(&mut self.multiplexes);
        self.start_anew()?;
        streams.into_iter().try_for_each(|(key, track)| self.name_stream(key, &track))?;
        shelves.values().try_for_each(|shelf| self.adopt(&shelf.track))?;
        self.owners = owners;
        multiplexes.into_iter().try_for_each(|(track, header)| self.keep_multiplex(&track, header))?;
        let mut sent = self.owners.iter().filter_map(|(path, track)| Some((path, shelves.get(track)?)));
        sent.try_for_each(|(path, shelf)| self.folder.write(path, &self.header_as_sent(&shelf.track)))
    }
}
