//! One publishing point: stores what is sent, and lists the CMAF among it.

mod multiplex;
mod session;

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use mxf_transcoder::{Demuxer, Presentation, Scheme, Segment, Track};
use tracing::{info, warn};

use super::Refusal;
use super::folder::{Entry, Folder};
use super::index::Index;
use super::names::Place;
use super::templates::Templates;
use crate::settings::IngestSettings;
pub(super) use multiplex::Multiplex;

const MOST_TRACKS: usize = 64;
/// A segment this far ahead of both the clock and the other segments would leave them all outside the window.
const LONGEST_LEAP: Duration = Duration::from_secs(600);
/// An MPD that lists no segment only gives names, and is no use to a player.
const NAMES_ONLY: &str = ".names.mpd";
/// Media time before the year 2000 counts from the sender's start, and starts again with it.
const EPOCH_TIMES: Duration = Duration::from_secs(946_684_800);
pub(super) const NEW_SESSION_AFTER: Duration = Duration::from_secs(10);
/// For this long after a duplicate, another sender counts as being there.
const TWIN_LASTS: Duration = Duration::from_secs(60);

/// What became of a segment.
pub(super) enum Outcome {
    Stored,
    Duplicate,
    /// Its time cannot be right. It is stored, but not listed.
    Stray,
    /// It ends its track, but another sender may yet bring the whole of it. [`Point::list`] is due after this long.
    Held(Box<Segment>, Duration),
}

pub(crate) struct Point {
    name: String,
    folder: Folder,
    settings: IngestSettings,
    index: Index,
    templates: Templates,
    /// Whether the sender's last MPD said that all is over. Its last segments may still be on their way.
    is_static: bool,
    /// The track of each header that has been sent to a path of its own.
    owners: HashMap<String, String>,
    /// And that of each `Streams()` name, some of which differ only in an extension.
    streams: HashMap<String, String>,
    /// Each header that was not CMAF as it came, by the name of its first track.
    multiplexes: HashMap<String, Bytes>,
    pub presentation: Presentation,
    /// The least that the clock has been ahead of a segment's end, in milliseconds, in the last two minutes or so.
    trails: [(i64, SystemTime); 2],
    last_heard: SystemTime,
    last_duplicate: SystemTime,
}

impl Point {
    fn new(name: &str, folder: Folder, settings: &IngestSettings) -> Point {
        let (index, templates, owners, streams) = Default::default();
        let (presentation, never) =
            (Presentation::new(Some(settings.window), Scheme::Received.into()), SystemTime::UNIX_EPOCH);
        let trails = [(i64::MAX, never); 2];
        Point {
            name: name.into(),
            folder,
            settings: settings.clone(),
            index,
            templates,
            is_static: false,
            owners,
            streams,
            multiplexes: HashMap::new(),
            presentation,
            trails,
            last_heard: never,
            last_duplicate: never,
        }
    }

    /// Goes on from what is in the folder.
    pub(super) fn open(name: &str, folder: Folder, settings: &IngestSettings) -> std::io::Result<Point> {
        let mut point = Point::new(name, folder, settings);
        for entry in point.folder.replay()? {
            if let Err(Refusal { cause, .. }) = point.replay(entry) {
                warn!("ingest {name}: a line of its journal is passed over: {cause}");
            }
        }
        Ok(point)
    }

    fn replay(&mut self, entry: Entry) -> Result<(), Refusal> {
        let read = |path: &str| std::fs::read(self.folder.path.join(path));
        match entry {
            Entry::Header { track, path } => self.index.shelve(Arc::new(Track::parse(&track, read(&path)?.into())?)),
            Entry::Multiplex { track, path } => drop(self.multiplexes.insert(track, read(&path)?.into())),
            Entry::Segment { track, path, outline } => {
                let segment = self.index.add(&self.track(&track)?, outline, path);
                self.list(&segment);
            }
            Entry::Names { sent_to, path } => {
                let place = Place::parse(&sent_to).ok_or_else(|| Refusal::bad("its path is not allowed"))?;
                self.templates = Templates::read(&read(&path)?, &place).map_err(Refusal::bad)?.0;
            }
            Entry::Stream { key, track } => drop(self.streams.insert(key, track)),
            Entry::End { track } => self.close(&track),
        }
        Ok(())
    }

    pub(super) fn track(&self, name: &str) -> Result<Arc<Track>, Refusal> {
        self.index.shelves.get(name).map(|shelf| shelf.track.clone()).ok_or_else(|| Refusal::no_header(name))
    }

    /// The name of the track whose header is, or would be, sent to `place`.
    fn name_at(&self, place: &Place) -> String {
        let (usual, Some(key)) = (place.track(false), place.stream_key()) else {
            return place.track(false);
        };
        let mut names = (1..).map(|copy| if copy == 1 { usual.clone() } else { format!("{usual}-{copy}") });
        let free = || names.find(|name| self.streams.values().all(|taken| taken != name));
        self.streams.get(&key).cloned().or_else(free).unwrap_or_default()
    }

    /// The track of the segment at `place`; `None` if it is to be stored unread, as Interface-2 allows.
    fn track_of(&self, place: &Place) -> Result<Option<Arc<Track>>, Refusal> {
        let named = self.templates.header_of(place).map(|header| header.track(false));
        let needs_header = named.is_some() || place.is_stream() || place.extension().starts_with("cmf");
        let name = named
            .or_else(|| self.owners.get(&place.path).cloned())
            .unwrap_or_else(|| if place.is_stream() { self.name_at(place) } else { place.track(true) });
        if needs_header { self.track(&name).map(Some) } else { Ok(self.track(&name).ok()) }
    }

    /// Makes `track` the one that its name's segments are read with, now and when the journal is replayed.
    fn adopt(&mut self, track: &Arc<Track>) -> std::io::Result<()> {
        if self.index.shelves.get(&track.name).is_none_or(|shelf| shelf.track != *track) {
            let path = track.header_path();
            self.folder.write(&path, &track.header)?;
            self.folder.note(&Entry::Header { track: track.name.clone(), path })?;
            info!("ingest {}: a header for {}", self.name, track.name);
            self.index.shelve(track.clone());
        }
        Ok(())
    }

    pub(super) fn add_header(&mut self, place: &Place, header: Bytes, now: SystemTime) -> Result<Multiplex, Refusal> {
        let name = self.name_at(place);
        let multiplex = Multiplex::new(&name, Demuxer::new(header.clone())?)?;
        let new_tracks = multiplex.tracks.iter().filter(|track| !self.index.shelves.contains_key(&track.name));
        if self.index.shelves.len() + new_tracks.count() > MOST_TRACKS {
            return Err(Refusal::bad(format!("a publishing point has at most {MOST_TRACKS} tracks")));
        }
        let is_over = self.index.has_ended() || self.last_heard + NEW_SESSION_AFTER < now;
        if is_over && (Duration::from_nanos(1)..EPOCH_TIMES).contains(&self.index.edge()) {
            self.start_anew()?;
        }
        if let Some(key) = place.stream_key() {
            self.name_stream(key, &name)?;
        } else {
            self.folder.write(&place.path, &header)?;
            self.owners.retain(|_, owner| *owner != name);
            self.owners.insert(place.path.clone(), name.clone());
        }
        for entry in multiplex.demuxer.left_out() {
            info!("ingest {}: the `{entry}` track that comes with {name} is left out", self.name);
        }
        if multiplex.tracks[0].header != header {
            self.keep_multiplex(&name, header)?;
        }
        multiplex.tracks.iter().try_for_each(|track| self.adopt(track))?;
        Ok(multiplex)
    }

    fn name_stream(&mut self, key: String, track: &str) -> std::io::Result<()> {
        if !self.streams.contains_key(&key) {
            self.folder.note(&Entry::Stream { key: key.clone(), track: track.into() })?;
            self.streams.insert(key, track.into());
        }
        Ok(())
    }

    /// `own_path` is where it was sent, if it has a path of its own.
    pub(super) fn add_segment(
        &mut self,
        track: &Arc<Track>,
        own_path: Option<&str>,
        data: &[u8],
        now: SystemTime,
    ) -> Result<Outcome, Refusal> {
        let mut outline = track.outline(data)?;
        let span = track.span(&outline);
        if !outline.is_filler && self.is_restarted(track, &span, data) {
            self.start_anew_with_headers()?;
        }
        let path = own_path.map_or_else(|| Scheme::Received.segment_path(track, &outline), String::from);
        let (edge, clock) = (self.index.edge(), now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default());
        // A sender that keeps to its new time is followed after a minute.
        if span.start > edge.max(clock) + LONGEST_LEAP && now < self.last_heard + TWIN_LASTS {
            warn!(
                "ingest {}: {path} is not listed, since it is {} s ahead of the clock",
                self.name,
                (span.start - clock).as_secs()
            );
            return Ok(self.folder.write(&path, data).map(|()| Outcome::Stray)?);
        }
        self.last_heard = now;
        if !self.index.wants(track, &outline) {
            // The sender's own manifests may name it. It overwrites (7.1.3), but not with less.
            let rival = self.index.rival(&track.name, &span).filter(|(_, rival)| rival.path == path);
            if own_path.is_some() && rival.is_none_or(|(_, rival)| rival.end <= span.end && !outline.is_filler) {
                self.folder.write(&path, data)?;
            }
            // A segment that was sent while it grew is sent again to say that it was the last.
            if outline.is_last
                && self
                    .index
                    .rival(&track.name, &span)
                    .is_some_and(|(_, rival)| rival.end == span.end && !rival.is_last)
                && now >= self.last_duplicate + TWIN_LASTS
            {
                return self.end_track(&track.name, now).map(|()| Outcome::Duplicate);
            }
            self.last_duplicate = now;
            return Ok(Outcome::Duplicate);
        }
        self.folder.write(&path, data)?;
        outline.trail = self.trail(span.end, now);
        self.adopt(track)?;
        self.folder.note(&Entry::Segment {
            track: track.name.clone(),
            path: path.clone(),
            outline: outline.clone(),
        })?;
        let segment = self.index.add(track, outline, path);
        self.expire();
        if segment.outline.is_last && now < self.last_duplicate + TWIN_LASTS {
            let patience = segment.period.timing.segment * 3 / 2;
            return Ok(Outcome::Held(Box::new(segment), patience));
        }
        self.list(&segment);
        if self.is_static {
            self.end_track(&track.name, now)?;
        }
        Ok(Outcome::Stored)
    }

    fn trail(&mut self, end: Duration, now: SystemTime) -> i64 {
        let own =
            now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_millis() as i64 - end.as_millis() as i64;
        if self.trails[1].1 + TWIN_LASTS < now {
            self.trails = [self.trails[1], (own, now)];
        }
        self.trails[1].0 = self.trails[1].0.min(own);
        self.trails[0].0.min(self.trails[1].0)
    }

    /// Lists `segment`, unless a better one has taken its place.
    pub(super) fn list(&mut self, segment: &Segment) {
        let span = segment.track.span(&segment.outline);
        if self
            .index
            .rival(&segment.track.name, &span)
            .is_some_and(|(_, stored)| stored.end == span.end && stored.is_last == segment.outline.is_last)
        {
            self.presentation.add(segment);
            if self.index.has_ended() {
                self.presentation.end();
            }
        }
    }

    fn expire(&mut self) {
        if let Some(time) = self.index.edge().checked_sub(self.settings.keep).filter(|_| !self.settings.keep.is_zero())
        {
            self.presentation.drop_until(time);
            self.index.expire(time).iter().for_each(|path| drop(self.folder.remove(path)));
        }
    }

    fn close(&mut self, track: &str) {
        self.index.shelves.get_mut(track).into_iter().for_each(|shelf| shelf.is_closed = true);
        if self.index.has_ended() {
            self.presentation.end();
        }
    }

    /// An `mfra` ends the track, unless another sender goes on with it.
    fn end_track(&mut self, track: &str, now: SystemTime) -> Result<(), Refusal> {
        if now >= self.last_duplicate + TWIN_LASTS {
            self.folder.note(&Entry::End { track: track.into() })?;
            self.close(track);
        }
        Ok(())
    }

    /// Stores a manifest, or anything else that is served as it came.
    pub(super) fn add_file(&mut self, place: &Place, data: &[u8], now: SystemTime) -> Result<(), Refusal> {
        if place.extension() != "mpd" {
            return Ok(self.folder.write(&place.path, data)?);
        }
        let (templates, summary) =
            Templates::read(data, place).map_err(|cause| Refusal::bad(format!("the MPD is not valid: {cause}")))?;
        let path = if summary.lists_segments { &place.path } else { NAMES_ONLY };
        self.folder.write(path, data)?;
        if templates != self.templates {
            self.folder.note(&Entry::Names { sent_to: place.path.clone(), path: path.into() })?;
            self.templates = templates;
        }
        self.is_static = summary.is_static;
        let ended: Vec<_> = self.index.shelves.keys().filter(|_| summary.is_static).cloned().collect();
        ended.iter().try_for_each(|track| self.end_track(track, now))
    }

    /// Our own manifests then list nothing up to it.
    pub(super) fn delete(&mut self, place: &Place) -> Result<(), Refusal> {
        self.folder.remove(&place.path)?;
        for shelf in self.index.shelves.values_mut() {
            if let Some((_, deleted)) = shelf.segments.extract_if(.., |_, stored| stored.path == place.path).next() {
                self.presentation.drop_until(deleted.end);
            }
        }
        Ok(())
    }

    /// The file that our manifests or the sender's mean by `place`, and whether it will always have these bytes.
    pub(crate) fn locate(&self, place: &Place) -> (PathBuf, bool) {
        let listed = || {
            let (track, start) = self.presentation.resolve(&place.path)?;
            self.index.shelves.get(track)?.segments.get(&start)
        };
        match listed() {
            Some(stored) => {
                (self.folder.path.join(&stored.path), !stored.is_filler && !stored.is_last && stored.end > EPOCH_TIMES)
            }
            None => (self.folder.path.join(&place.path), false),
        }
    }
}
