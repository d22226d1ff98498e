//! Takes the header that starts a stream's tracks, and the `mfra` that ends them.

use std::time::SystemTime;

use bytes::Bytes;
use mxf_transcoder::{CmafError, Demuxer, Track};
use tracing::info;

use super::state::PublishingPoint;
use crate::ingest::multiplex::Multiplex;
use crate::ingest::object_path::ObjectPath;
use crate::ingest::refusal::Refusal;

const MOST_TRACKS: usize = 64;

impl PublishingPoint {
    pub(in crate::ingest) fn add_header(
        &mut self,
        object: &ObjectPath,
        header: Bytes,
        now: SystemTime,
    ) -> Result<Multiplex, Refusal> {
        let name = self.track_name_at(object);
        let multiplex = Multiplex::new(&name, Demuxer::new(header.clone())?)?;
        self.check_track_count(&multiplex)?;
        if self.is_session_over(now) {
            self.start_session()?;
        }
        if let Some(key) = object.stream_key() {
            self.record_stream(key, &name)?;
        } else {
            self.folder.write(&object.path, &header)?;
            self.tracks_by_header_path.retain(|_, track| *track != name);
            self.tracks_by_header_path
                .insert(object.path.clone(), name.clone());
        }
        for entry in multiplex.demuxer.left_out() {
            info!(
                "ingest {}: the `{entry}` track that comes with {name} is left out",
                self.name
            );
        }
        if multiplex.tracks[0].header != header {
            self.record_multiplex(&name, header)?;
        }
        for track in &multiplex.tracks {
            self.record_header(track)?;
        }
        Ok(multiplex)
    }

    fn check_track_count(&self, multiplex: &Multiplex) -> Result<(), Refusal> {
        let known = &self.index.tracks;
        let new_tracks = multiplex
            .tracks
            .iter()
            .filter(|track| !known.contains_key(&track.name));
        if known.len() + new_tracks.count() > MOST_TRACKS {
            return Err(Refusal::bad_request(format!(
                "a publishing point has at most {MOST_TRACKS} tracks"
            )));
        }
        Ok(())
    }

    /// All the tracks of the header that `first_track` came in.
    pub(super) fn multiplex_of(&self, first_track: &Track) -> Result<Multiplex, CmafError> {
        let demuxer = Demuxer::for_segment(self.header_as_sent(first_track))?;
        Multiplex::new(&first_track.name, demuxer)
    }

    /// Ends all the tracks that are sent to `object`.
    pub(in crate::ingest) fn end_tracks_at(
        &mut self,
        object: &ObjectPath,
        now: SystemTime,
    ) -> Result<(), Refusal> {
        let Ok(first_track) = self.track(&self.track_name_at(object)) else {
            return Ok(());
        };
        for track in &self.multiplex_of(&first_track)?.tracks {
            self.end_track(&track.name, now)?;
        }
        Ok(())
    }
}
