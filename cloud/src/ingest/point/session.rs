//! A sender whose time starts again from zero gets a new presentation, and the earlier one is set
//! aside.

use std::ops::Range;
use std::time::{Duration, SystemTime};
use std::{io, mem};

use mxf_transcoder::Track;
use tracing::info;

use super::state::PublishingPoint;
use crate::ingest::object_path::ObjectPath;
use crate::names::set_aside;

/// The year 2000. An earlier media time counts from the sender's start, and starts again with it.
pub(super) const EARLIEST_EPOCH_TIME: Duration = Duration::from_secs(946_684_800);
/// After a silence this long, a header from such a sender starts a new session.
pub(in crate::ingest) const NEW_SESSION_AFTER: Duration = Duration::from_secs(10);

impl PublishingPoint {
    /// Whether a header that comes `now` starts a new session.
    pub(super) fn is_session_over(&self, now: SystemTime) -> bool {
        let has_stopped = self.index.has_ended() || self.last_heard + NEW_SESSION_AFTER < now;
        let live_edge = self.index.live_edge();
        has_stopped && !live_edge.is_zero() && live_edge < EARLIEST_EPOCH_TIME
    }

    pub(super) fn start_session(&mut self) -> io::Result<()> {
        let moved_to = set_aside(&self.folder.path)?;
        info!(
            "ingest {}: a new session starts, and the earlier one is now in {}",
            self.name,
            moved_to.display()
        );
        let templates = mem::take(&mut self.templates);
        *self = PublishingPoint::new(&self.name, self.folder.clone(), &self.settings);
        self.templates = templates;
        Ok(())
    }

    /// How far the open track at `object` has come, if its time starts at zero. After a silence
    /// such a track cannot go on, since its next header starts a new session.
    pub(in crate::ingest) fn end_of_zero_based_track(
        &self,
        object: &ObjectPath,
    ) -> Option<Duration> {
        let indexed = self.index.tracks.get(&self.track_name_at(object))?;
        let end = indexed.last_segment()?.end;
        if end < EARLIEST_EPOCH_TIME && !indexed.is_closed {
            Some(end)
        } else {
            None
        }
    }

    /// Whether a segment shows that its sender has started again from zero, too soon for a silence
    /// to show it.
    pub(super) fn is_restart(&self, track: &Track, span: &Range<Duration>, data: &[u8]) -> bool {
        let live_edge = self.index.live_edge();
        let is_first_segment = span.start < span.end / 2;
        if !is_first_segment {
            return false;
        }
        let is_long_past = live_edge >= span.end + NEW_SESSION_AFTER;
        if !is_long_past || live_edge >= EARLIEST_EPOCH_TIME {
            return false;
        }
        let Some(stored) = self.index.segment_at(&track.name, span) else {
            // The earlier session's first segment may have expired.
            let keep = self.settings.keep;
            return !keep.is_zero() && live_edge >= span.end + keep;
        };
        if stored.is_filler {
            return false;
        }
        let stored_data = self.folder.read(&stored.path);
        stored_data.is_ok_and(|stored_data| stored_data != data)
    }

    /// Starts a session whose headers have come already, and stores them in its folder.
    pub(super) fn start_session_with_headers(&mut self) -> io::Result<()> {
        let tracks = mem::take(&mut self.index.tracks);
        let tracks_by_header_path = mem::take(&mut self.tracks_by_header_path);
        let tracks_by_stream = mem::take(&mut self.tracks_by_stream);
        let multiplex_headers = mem::take(&mut self.multiplex_headers);
        self.start_session()?;
        for (key, track) in tracks_by_stream {
            self.record_stream(key, &track)?;
        }
        for indexed in tracks.values() {
            self.record_header(&indexed.track)?;
        }
        self.tracks_by_header_path = tracks_by_header_path;
        for (track, header) in multiplex_headers {
            self.record_multiplex(&track, header)?;
        }
        for (path, track) in &self.tracks_by_header_path {
            if let Some(indexed) = tracks.get(track) {
                self.folder
                    .write(path, &self.header_as_sent(&indexed.track))?;
            }
        }
        Ok(())
    }
}
