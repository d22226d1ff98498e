//! Which segments a publishing point has, and which period each is in. It has no clock and no I/O.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use mxf_transcoder::{Outline, Period, Segment, Track};

/// A track that has had nothing for this many segments of a new period is not in it.
const ABSENT_SEGMENTS: u32 = 3;

pub(super) struct StoredSegment {
    pub start: Duration,
    pub end: Duration,
    pub path: String,
    pub is_filler: bool,
    pub is_last: bool,
}

pub(super) struct IndexedTrack {
    /// The track as its latest header describes it.
    pub track: Arc<Track>,
    /// By their starts.
    pub segments: BTreeMap<Duration, StoredSegment>,
    /// Whether an `mfra` has come since the last segment.
    pub is_closed: bool,
}

impl IndexedTrack {
    pub(super) fn last_segment(&self) -> Option<&StoredSegment> {
        self.segments.values().next_back()
    }

    fn has_ended(&self) -> bool {
        self.is_closed || self.last_segment().is_some_and(|last| last.is_last)
    }
}

#[derive(Default)]
pub(super) struct SegmentIndex {
    pub tracks: BTreeMap<String, IndexedTrack>,
    periods: Vec<Arc<Period>>,
}

impl SegmentIndex {
    /// Makes `track` the latest header for its name.
    pub(super) fn set_header(&mut self, track: Arc<Track>) {
        let empty = IndexedTrack {
            track: track.clone(),
            segments: BTreeMap::new(),
            is_closed: false,
        };
        let indexed = self.tracks.entry(track.name.clone()).or_insert(empty);
        indexed.track = track;
    }

    /// The stored segment that a new one for `span` would replace. It has the same start, or holds
    /// the middle of `span`.
    pub(super) fn segment_at(&self, track: &str, span: &Range<Duration>) -> Option<&StoredSegment> {
        let middle = (span.start + span.end) / 2;
        let segments = &self.tracks.get(track)?.segments;
        let (_, stored) = segments.range(..=middle).next_back()?;
        if stored.start == span.start || stored.end > middle {
            Some(stored)
        } else {
            None
        }
    }

    /// Whether a segment is better than any that is stored for its time: real in place of filler,
    /// or whole in place of short.
    pub(super) fn wants(&self, track: &Track, outline: &Outline) -> bool {
        let span = track.span(outline);
        let Some(stored) = self.segment_at(&track.name, &span) else {
            return true;
        };
        let duration = span.end - span.start;
        let stored_duration = stored.end - stored.start;
        let tolerance = stored_duration / 50;
        if stored.is_filler == outline.is_filler {
            duration > stored_duration + tolerance
        } else {
            stored.is_filler && duration >= stored_duration - tolerance
        }
    }

    /// The latest media time of any track.
    pub(super) fn live_edge(&self) -> Duration {
        let last_segments = self.tracks.values().filter_map(IndexedTrack::last_segment);
        last_segments.map(|last| last.end).max().unwrap_or_default()
    }

    /// Whether the last period has tracks of picture or sound, and all of them have ended.
    pub(super) fn has_ended(&self) -> bool {
        let Some(period) = self.periods.last() else {
            return false;
        };
        let media_tracks = period.tracks.iter().filter(|track| track.is_media());
        let mut indexed = media_tracks
            .filter_map(|track| self.tracks.get(&track.name))
            .peekable();
        indexed.peek().is_some() && indexed.all(IndexedTrack::has_ended)
    }

    /// Adds a segment in place of any other for its time, and returns it for a presentation.
    pub(super) fn add(&mut self, track: &Arc<Track>, outline: Outline, path: String) -> Segment {
        let span = track.span(&outline);
        let period = self.period_for(track, &span);
        let period = self.store_period(period);
        let replaced = self.segment_at(&track.name, &span);
        let replaced_start = replaced.map_or(span.start, |stored| stored.start);
        if let Some(indexed) = self.tracks.get_mut(&track.name) {
            let stored = StoredSegment {
                start: span.start,
                end: span.end,
                path,
                is_filler: outline.is_filler,
                is_last: outline.is_last,
            };
            indexed.segments.remove(&replaced_start);
            indexed.segments.insert(span.start, stored);
            indexed.is_closed = false;
        }
        Segment::new(period, track.clone(), outline, Bytes::new())
    }

    /// The period of a segment of `track`. Tracks arrive one by one, so a known period may gain or
    /// lose some.
    fn period_for(&self, track: &Arc<Track>, span: &Range<Duration>) -> Period {
        let duration = span.end - span.start;
        let continued = self.continued_period(track, span);
        let start = continued.map_or(span.start, |period| period.timing.start);
        let mut segment_duration = continued.map_or(Duration::ZERO, |period| period.timing.segment);
        let latest_headers = self.tracks.values().map(|indexed| &indexed.track);
        let mut tracks = match continued {
            Some(period) => period.tracks.clone(),
            None => latest_headers.clone().cloned().collect(),
        };

        let is_young = span.start < start + ABSENT_SEGMENTS * segment_duration.max(duration);
        if is_young {
            // Every track that has a header is expected at first, so no player starts without it.
            for expected in latest_headers {
                if tracks.iter().all(|other| other.name != expected.name) {
                    tracks.push(expected.clone());
                }
            }
        } else {
            tracks.retain(|other| self.has_segment_after(&other.name, start));
        }
        tracks.retain(|other| other.name != track.name);
        tracks.push(track.clone());
        tracks.sort_by(|a, b| {
            (a.kind, a.switching_set(), &a.name).cmp(&(b.kind, b.switching_set(), &b.name))
        });

        if segment_duration.is_zero() || tracks[0].kind == track.kind {
            segment_duration = segment_duration.max(duration);
        }
        Period::new(tracks, start, segment_duration)
    }

    /// The known period that a segment belongs to. A period lasts until a header changes.
    fn continued_period(&self, track: &Arc<Track>, span: &Range<Duration>) -> Option<&Arc<Period>> {
        let middle = (span.start + span.end) / 2;
        let begun = self
            .periods
            .partition_point(|period| period.timing.start <= middle);
        let period = self.periods.get(begun.saturating_sub(1))?;
        let has_new_header = period
            .tracks
            .iter()
            .any(|other| other.name == track.name && other != track);
        if !has_new_header {
            return Some(period);
        }
        // Another track's new header may have just started the period, before this one's came.
        let is_at_start = span.start.abs_diff(period.timing.start) < period.timing.segment;
        if is_at_start && !self.has_segment_after(&track.name, period.timing.start) {
            return Some(period);
        }
        None
    }

    /// Whether the middle of the track's last segment is after `time`.
    fn has_segment_after(&self, track: &str, time: Duration) -> bool {
        let last = self.tracks.get(track).and_then(IndexedTrack::last_segment);
        last.is_some_and(|last| (last.start + last.end) / 2 > time)
    }

    /// Replaces the period with the same start, unless that is equal.
    fn store_period(&mut self, period: Period) -> Arc<Period> {
        let period = Arc::new(period);
        let position = self
            .periods
            .binary_search_by_key(&period.timing.start, |known| known.timing.start);
        match position {
            Ok(index) if self.periods[index] == period => return self.periods[index].clone(),
            Ok(index) => self.periods[index] = period.clone(),
            Err(index) => self.periods.insert(index, period.clone()),
        }
        period
    }

    /// Forgets the segments that end by `time`, and returns their paths.
    pub(super) fn expire(&mut self, time: Duration) -> Vec<String> {
        let successors = self.periods.iter().skip(1);
        let ended_periods = successors
            .take_while(|next| next.timing.start <= time)
            .count();
        self.periods.drain(..ended_periods);
        let mut paths = Vec::new();
        for indexed in self.tracks.values_mut() {
            let expired = indexed
                .segments
                .extract_if(..time, |_, stored| stored.end <= time);
            paths.extend(expired.map(|(_, stored)| stored.path));
        }
        paths
    }
}
