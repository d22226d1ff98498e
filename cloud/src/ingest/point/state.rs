//! A publishing point's state: which tracks it has, what they are called, and which have ended.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use mxf_transcoder::{Demuxer, Presentation, Scheme, Segment, Track};
use tracing::info;

use super::trail::TrailMeter;
use crate::ingest::folder::{JournalEntry, PointFolder};
use crate::ingest::index::SegmentIndex;
use crate::ingest::object_path::ObjectPath;
use crate::ingest::refusal::Refusal;
use crate::ingest::templates::SegmentTemplates;
use crate::settings::IngestSettings;

/// For this long after a duplicate segment, a second sender counts as being there.
const SECOND_SENDER_LASTS: Duration = Duration::from_secs(60);

pub(in crate::ingest) type SharedPoint = Arc<tokio::sync::Mutex<PublishingPoint>>;

pub(in crate::ingest) struct PublishingPoint {
    pub(super) name: String,
    pub(super) folder: PointFolder,
    pub(super) settings: IngestSettings,
    pub(super) index: SegmentIndex,
    pub(super) templates: SegmentTemplates,
    /// Whether the sender's last MPD said that the stream is over. Its last segments may still be
    /// on their way.
    pub(super) is_static: bool,
    /// The track of each header that has been sent to a path of its own, by that path.
    pub(super) tracks_by_header_path: HashMap<String, String>,
    /// The track of each `Streams()` name. Some of those differ only in an extension.
    pub(super) tracks_by_stream: HashMap<String, String>,
    /// Each header that was not CMAF as it came, by the name of its first track.
    pub(super) multiplex_headers: HashMap<String, Bytes>,
    pub presentation: Presentation,
    pub(super) trail: TrailMeter,
    /// When the last segment came that was not a stray.
    pub(super) last_heard: SystemTime,
    pub(super) last_duplicate: SystemTime,
}

impl PublishingPoint {
    pub(super) fn new(
        name: &str,
        folder: PointFolder,
        settings: &IngestSettings,
    ) -> PublishingPoint {
        PublishingPoint {
            name: name.into(),
            folder,
            settings: settings.clone(),
            index: SegmentIndex::default(),
            templates: SegmentTemplates::default(),
            is_static: false,
            tracks_by_header_path: HashMap::new(),
            tracks_by_stream: HashMap::new(),
            multiplex_headers: HashMap::new(),
            presentation: Presentation::new(Some(settings.window), Scheme::Received.into()),
            trail: TrailMeter::new(),
            last_heard: SystemTime::UNIX_EPOCH,
            last_duplicate: SystemTime::UNIX_EPOCH,
        }
    }

    pub(super) fn track(&self, name: &str) -> Result<Arc<Track>, Refusal> {
        match self.index.tracks.get(name) {
            Some(indexed) => Ok(indexed.track.clone()),
            None => Err(Refusal::no_header(name)),
        }
    }

    /// The name of the track whose header is, or would be, sent to `object`.
    pub(super) fn track_name_at(&self, object: &ObjectPath) -> String {
        let usual_name = object.track_name_as_header();
        let Some(key) = object.stream_key() else {
            return usual_name;
        };
        if let Some(known) = self.tracks_by_stream.get(&key) {
            return known.clone();
        }
        let mut name = usual_name.clone();
        let mut number = 1;
        while self.tracks_by_stream.values().any(|taken| *taken == name) {
            number += 1;
            name = format!("{usual_name}-{number}");
        }
        name
    }

    /// Makes `track` the header that segments of its name are read with, also after a restart.
    pub(super) fn record_header(&mut self, track: &Arc<Track>) -> io::Result<()> {
        let known = self.index.tracks.get(&track.name);
        if known.is_some_and(|indexed| indexed.track == *track) {
            return Ok(());
        }
        let path = track.header_path();
        self.folder.write(&path, &track.header)?;
        self.folder.append_to_journal(&JournalEntry::Header {
            track: track.name.clone(),
            path,
        })?;
        info!("ingest {}: a header for {}", self.name, track.name);
        self.index.set_header(track.clone());
        Ok(())
    }

    pub(super) fn record_stream(&mut self, key: String, track: &str) -> io::Result<()> {
        if self.tracks_by_stream.contains_key(&key) {
            return Ok(());
        }
        self.folder.append_to_journal(&JournalEntry::Stream {
            key: key.clone(),
            track: track.into(),
        })?;
        self.tracks_by_stream.insert(key, track.into());
        Ok(())
    }

    /// Segments that come in requests of their own need the header as it was sent, also after a
    /// restart.
    pub(super) fn record_multiplex(&mut self, track: &str, header: Bytes) -> io::Result<()> {
        if self.multiplex_headers.get(track) == Some(&header) {
            return Ok(());
        }
        let path = format!("{track}/.multiplex.mp4");
        self.folder.write(&path, &header)?;
        self.folder.append_to_journal(&JournalEntry::Multiplex {
            track: track.into(),
            path,
        })?;
        self.multiplex_headers.insert(track.into(), header);
        Ok(())
    }

    /// The header that `track`'s was split from, or else its own.
    pub(super) fn header_as_sent(&self, track: &Track) -> Bytes {
        if let Some(header) = self.multiplex_headers.get(&track.name)
            && let Ok(demuxer) = Demuxer::new(header.clone())
            && demuxer.headers()[0] == track.header
        {
            return header.clone();
        }
        track.header.clone()
    }

    /// Lists `segment` in the manifests, unless a better one has taken its place.
    pub(in crate::ingest) fn list(&mut self, segment: &Segment) {
        let span = segment.track.span(&segment.outline);
        let Some(stored) = self.index.segment_at(&segment.track.name, &span) else {
            return;
        };
        if stored.end != span.end || stored.is_last != segment.outline.is_last {
            return;
        }
        self.presentation.add(segment);
        if self.index.has_ended() {
            self.presentation.end();
        }
    }

    pub(super) fn has_second_sender(&self, now: SystemTime) -> bool {
        now < self.last_duplicate + SECOND_SENDER_LASTS
    }

    /// Ends `track`, unless a second sender may go on with it.
    pub(super) fn end_track(&mut self, track: &str, now: SystemTime) -> Result<(), Refusal> {
        if self.has_second_sender(now) {
            return Ok(());
        }
        self.folder.append_to_journal(&JournalEntry::End {
            track: track.into(),
        })?;
        self.mark_closed(track);
        Ok(())
    }

    pub(super) fn mark_closed(&mut self, track: &str) {
        if let Some(indexed) = self.index.tracks.get_mut(track) {
            indexed.is_closed = true;
        }
        if self.index.has_ended() {
            self.presentation.end();
        }
    }
}
