//! What is sent under one name may hold several tracks. The first goes by that name, and the others by `NAME.2` and so on.

use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use mxf_transcoder::{Demuxer, Track};

use super::{Outcome, Point};
use crate::ingest::Refusal;
use crate::ingest::folder::Entry;
use crate::ingest::names::Place;

/// The tracks of one header, and what splits its fragments among them.
pub(in crate::ingest) struct Multiplex {
    pub demuxer: Demuxer,
    pub tracks: Vec<Arc<Track>>,
}

impl Multiplex {
    pub(super) fn new(name: &str, demuxer: Demuxer) -> Result<Multiplex, Refusal> {
        let mut tracks = Vec::new();
        for (number, header) in (1..).zip(demuxer.headers()) {
            // No name that is made from a path has a dot.
            let name = if number == 1 { name.into() } else { format!("{name}.{number}") };
            tracks.push(Arc::new(Track::parse(&name, header)?));
        }
        Ok(Multiplex { demuxer, tracks })
    }
}

impl Point {
    /// Segments that come in requests of their own need the header, also after a restart.
    pub(super) fn keep_multiplex(&mut self, track: &str, header: Bytes) -> std::io::Result<()> {
        if self.multiplexes.get(track) != Some(&header) {
            let path = format!("{track}/.multiplex.mp4");
            self.folder.write(&path, &header)?;
            self.folder.note(&Entry::Multiplex { track: track.into(), path })?;
            self.multiplexes.insert(track.into(), header);
        }
        Ok(())
    }

    /// The header that `track`'s was split from, or else its own.
    pub(super) fn header_as_sent(&self, track: &Track) -> Bytes {
        let is_its_source =
            |header: &&Bytes| Demuxer::new((*header).clone()).is_ok_and(|own| own.headers()[0] == track.header);
        self.multiplexes.get(&track.name).filter(is_its_source).unwrap_or(&track.header).clone()
    }

    fn multiplex_of(&self, first: &Track) -> Result<Multiplex, Refusal> {
        Multiplex::new(&first.name, Demuxer::for_segment(self.header_as_sent(first))?)
    }

    /// Takes boxes that came without a header before them. Gives what became of each track's segment.
    pub(in crate::ingest) fn add_fragments(
        &mut self,
        place: &Place,
        data: Bytes,
        now: SystemTime,
    ) -> Result<Vec<Outcome>, Refusal> {
        let Some(first) = self.track_of(place)? else {
            self.add_file(place, &data, now)?;
            return Ok(Vec::new());
        };
        let Multiplex { mut demuxer, tracks } = self.multiplex_of(&first)?;
        let chunks = demuxer.split(&data)?;
        let own_path = if place.is_stream() { None } else { Some(place.path.as_str()) };
        if chunks == [(0, data.clone())] {
            return Ok(vec![self.add_segment(&first, own_path, &data, now)?]);
        }
        let mut segments = vec![Vec::new(); tracks.len()];
        for (at, chunk) in chunks {
            segments[at].extend_from_slice(&chunk);
        }
        let mut outcomes = Vec::new();
        for (track, segment) in tracks.iter().zip(segments).filter(|(_, segment)| !segment.is_empty()) {
            outcomes.push(self.add_segment(track, None, &segment, now)?);
        }
        // The sender's own manifests name it as it came.
        if let Some(path) = own_path {
            self.folder.write(path, &data)?;
        }
        Ok(outcomes)
    }

    /// An `mfra` ends all the tracks that are sent to `place`.
    pub(in crate::ingest) fn end_tracks_at(&mut self, place: &Place, now: SystemTime) -> Result<(), Refusal> {
        let Ok(first) = self.track(&self.name_at(place)) else {
            return Ok(());
        };
        self.multiplex_of(&first)?.tracks.iter().try_for_each(|track| self.end_track(&track.name, now))
    }
}
