//! Which segments a publishing point has, and which period each is in. It has no clock and no I/O.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use mxf_transcoder::{Outline, Period, Segment, Track};

/// A track that has had nothing for this many segments of a new period is not in it.
const ABSENT_SEGMENTS: u32 = 3;

pub(super) struct Stored {
    pub end: Duration,
    pub path: String,
    pub is_filler: bool,
    pub is_last: bool,
}

pub(super) struct Shelf {
    /// The header that came last.
    pub track: Arc<Track>,
    /// By their starts.
    pub segments: BTreeMap<Duration, Stored>,
    /// Whether an `mfra` has come since the last segment.
    pub is_closed: bool,
}

#[derive(Default)]
pub(super) struct Index {
    pub shelves: BTreeMap<String, Shelf>,
    periods: Vec<Arc<Period>>,
}

impl Index {
    /// Makes `track` the header for its name.
    pub(super) fn shelve(&mut self, track: Arc<Track>) {
        let fresh = Shelf { track: track.clone(), segments: BTreeMap::new(), is_closed: false };
        let shelf = self.shelves.entry(track.name.clone()).or_insert(fresh);
        shelf.track = track;
    }

    /// The start of the segment that holds the middle of `span`.
    pub(super) fn rival(&self, track: &str, span: &Range<Duration>) -> Option<(Duration, &Stored)> {
        let middle = (span.start + span.end) / 2;
        let (&start, stored) = self.shelves.get(track)?.segments.range(..=middle).next_back()?;
        (start == span.start || stored.end > middle).then_some((start, stored))
    }

    /// Whether a segment is better than any that we have for its time: real in place of filler, or whole in place of short.
    pub(super) fn wants(&self, track: &Track, outline: &Outline) -> bool {
        let span = track.span(outline);
        self.rival(&track.name, &span).is_none_or(|(start, rival)| {
            let [own, other] = [span.end - span.start, rival.end - start];
            if rival.is_filler == outline.is_filler {
                own > other + other / 50
            } else {
                rival.is_filler && own >= other - other / 50
            }
        })
    }

    /// The latest media time.
    pub(super) fn edge(&self) -> Duration {
        self.shelves.values().filter_map(|shelf| Some(shelf.segments.last_key_value()?.1.end)).max().unwrap_or_default()
    }

    /// Whether every track of picture or sound that is still current has been ended.
    pub(super) fn has_ended(&self) -> bool {
        let current =
            self.periods.last().into_iter().flat_map(|period| &period.tracks).filter(|track| track.is_media());
        let mut shelves = current.filter_map(|track| self.shelves.get(&track.name)).peekable();
        shelves.peek().is_some()
            && shelves
                .all(|shelf| shelf.is_closed || shelf.segments.last_key_value().is_some_and(|(_, last)| last.is_last))
    }

    /// Takes a segment in the place of any rival, and gives it as a presentation needs it.
    pub(super) fn add(&mut self, track: &Arc<Track>, outline: Outline, path: String) -> Segment {
        let span = track.span(&outline);
        let (period, rival) = (self.period_for(track, &span), self.rival(&track.name, &span).map(|(start, _)| start));
        if let Some(shelf) = self.shelves.get_mut(&track.name) {
            let Outline { is_filler, is_last, .. } = outline;
            shelf.segments.remove(&rival.unwrap_or(span.start));
            shelf.segments.insert(span.start, Stored { end: span.end, path, is_filler, is_last });
            shelf.is_closed = false;
        }
        Segment::new(period, track.clone(), outline, Bytes::new())
    }

    /// A period lasts until a header changes. Tracks come one by one, so it learns of them as it goes.
    fn period_for(&mut self, track: &Arc<Track>, span: &Range<Duration>) -> Arc<Period> {
        let at =
            self.periods.partition_point(|period| period.timing.start <= (span.start + span.end) / 2).saturating_sub(1);
        let known = self.periods.get(at);
        let has_since = |name: &str, time: Duration| {
            let last = self.shelves.get(name).and_then(|shelf| shelf.segments.last_key_value());
            last.is_some_and(|(&start, last)| (start + last.end) / 2 > time)
        };
        let holds = |period: &&Arc<Period>| {
            let is_replaced = period.tracks.iter().any(|own| own.name == track.name && own != track);
            !is_replaced
                || (span.start.abs_diff(period.timing.start) < period.timing.segment
                    && !has_since(&track.name, period.timing.start))
        };
        let (mut tracks, start, mut length) = match known.filter(holds) {
            Some(period) => (period.tracks.clone(), period.timing.start, period.timing.segment),
            None => (self.shelves.values().map(|shelf| shelf.track.clone()).collect(), span.start, Duration::ZERO),
        };
        let is_young = span.start < start + ABSENT_SEGMENTS * length.max(span.end - span.start);
        // Those whose headers have come are waited for at first, so that no player starts without them.
        let missing = self
            .shelves
            .values()
            .map(|shelf| &shelf.track)
            .filter(|own| is_young && tracks.iter().all(|other| other.name != own.name));
        tracks.extend(missing.cloned().collect::<Vec<_>>());
        tracks.retain(|own| own.name != track.name && (is_young || has_since(&own.name, start)));
        tracks.push(track.clone());
        tracks.sort_by(|a, b| (a.kind, a.switching_set(), &a.name).cmp(&(b.kind, b.switching_set(), &b.name)));
        if length.is_zero() || tracks[0].kind == track.kind {
            length = length.max(span.end - span.start);
        }
        let period = Arc::new(Period::new(tracks, start, length));
        match self.periods.binary_search_by_key(&start, |own| own.timing.start) {
            Ok(at) if self.periods[at] == period => return self.periods[at].clone(),
            Ok(at) => self.periods[at] = period.clone(),
            Err(at) => self.periods.insert(at, period.clone()),
        }
        period
    }

    /// Forgets the segments that end by `time`, and gives their paths.
    pub(super) fn expire(&mut self, time: Duration) -> Vec<String> {
        self.periods.drain(..self.periods.iter().skip(1).take_while(|next| next.timing.start <= time).count());
        let expired = self
            .shelves
            .values_mut()
            .flat_map(|shelf| shelf.segments.extract_if(..time, move |_, stored| stored.end <= time));
        expired.map(|(_, stored)| stored.path).collect()
    }
}
