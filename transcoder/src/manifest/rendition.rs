//! The segments that go by one track name, and the numbers that HLS has given them, which never
//! change.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use crate::segment::{Chunk, Outline, Segment, max_duration_for};
use crate::track::Track;

/// Segments that are further apart than this do not follow one another.
const GAP_TOLERANCE: Duration = Duration::from_millis(100);
/// A target duration that no segment exceeds.
const UNDIVIDED: Duration = Duration::from_secs(u32::MAX as u64);

/// An entry's place in its playlist.
#[derive(Clone)]
pub(super) struct PlaylistPosition {
    /// The media sequence number of its first piece.
    pub sequence: u64,
    /// How many discontinuities precede it.
    pub discontinuities: u64,
    /// The time in its name, which was a guess if its place was kept for it.
    pub named_time: i64,
    /// Its chunks, divided so that no piece is over the target duration.
    pub pieces: Vec<Range<usize>>,
}

pub(super) struct SegmentEntry {
    pub track: Arc<Track>,
    pub outline: Outline,
    /// Whether it only keeps the place of a segment that has not come.
    pub is_missing: bool,
    /// How long the next segment was planned to be, until that has begun. An MPD must not take it
    /// back.
    pub next_duration: Option<i64>,
    /// `None` if it came after the playlist had passed it by.
    pub position: Option<PlaylistPosition>,
}

impl SegmentEntry {
    pub(super) fn span(&self) -> Range<Duration> {
        self.track.span(&self.outline)
    }

    pub(super) fn middle(&self) -> Duration {
        self.track
            .timescale
            .duration_of(self.outline.time + self.outline.duration / 2)
    }

    pub(super) fn is_growing(&self) -> bool {
        self.outline.planned_ends.is_some()
    }

    /// Its time and duration; as planned while it grows, and then the next segment's.
    pub(super) fn planned(&self) -> Vec<(i64, i64)> {
        let Outline {
            time,
            duration,
            planned_ends,
            ..
        } = self.outline;
        let planned_end = planned_ends.map_or(0, |[end, _]| end);
        let end = planned_end.max(time + duration);
        let mut spans = vec![(time, end - time)];
        if let Some(next_duration) = self.next_duration {
            spans.push((end, next_duration));
        }
        spans
    }

    /// The duration of `chunks`, or of the whole segment if there are none.
    pub(super) fn length(&self, chunks: &[Chunk]) -> Duration {
        let ticks = match (chunks.first(), chunks.last()) {
            (Some(first), Some(last)) => last.end - first.time,
            _ => self.outline.duration,
        };
        self.track.timescale.duration_of(ticks)
    }

    /// Inherits the place of `former`, and its chunks if this is only the latest chunk.
    fn take_over(&mut self, former: SegmentEntry, target: Duration) {
        if self.is_growing() {
            self.outline.chunks.splice(..0, former.outline.chunks);
        }
        self.next_duration = if self.outline.is_last {
            None
        } else {
            self.next_duration.or(former.next_duration)
        };
        let pieces = self.pieces(target);
        self.position = former
            .position
            .map(|position| PlaylistPosition { pieces, ..position });
    }

    /// Whether `other` starts at the same time, or has its middle inside this one.
    fn is_replaced_by(&self, other: &SegmentEntry) -> bool {
        self.outline.time == other.outline.time || self.span().contains(&other.middle())
    }

    fn pieces(&self, target: Duration) -> Vec<Range<usize>> {
        let chunks = &self.outline.chunks;
        let mut pieces = Vec::new();
        let mut first = 0;
        for index in 1..chunks.len() {
            if self.length(&chunks[first..=index]) > max_duration_for(target) {
                pieces.push(first..index);
                first = index;
            }
        }
        pieces.push(first..chunks.len());
        pieces
    }
}

/// The times at which playlists have a discontinuity. All share them, so that all count alike.
#[derive(Default)]
pub(super) struct Discontinuities {
    forgotten: u64,
    times: VecDeque<Duration>,
}

impl Discontinuities {
    fn count_up_to(&self, time: Duration) -> u64 {
        let passed = self
            .times
            .iter()
            .filter(|&&start| start <= time + GAP_TOLERANCE);
        self.forgotten + passed.count() as u64
    }

    pub(super) fn forget_before(&mut self, time: Duration) {
        while self.times.front().is_some_and(|&start| start < time) {
            self.times.pop_front();
            self.forgotten += 1;
        }
    }
}

pub(super) struct Rendition {
    pub name: String,
    /// In the order of their times.
    pub entries: VecDeque<SegmentEntry>,
}

impl Rendition {
    pub(super) fn listed(
        &self,
    ) -> impl DoubleEndedIterator<Item = (&SegmentEntry, &PlaylistPosition)> {
        self.entries
            .iter()
            .filter_map(|entry| Some((entry, entry.position.as_ref()?)))
    }

    /// Takes a segment or a chunk, in the place of any other that it overlaps by half.
    pub(super) fn add(
        &mut self,
        segment: &Segment,
        target: Duration,
        discontinuities: &mut Discontinuities,
    ) {
        let mut entry = SegmentEntry {
            track: segment.track.clone(),
            outline: segment.outline.clone(),
            is_missing: false,
            next_duration: segment
                .outline
                .planned_ends
                .map(|[end, next_end]| next_end - end),
            position: None,
        };
        let index = self.entries.partition_point(|other| {
            other.span().end <= entry.middle() && other.outline.time != entry.outline.time
        });
        let Some(following) = self.entries.get(index) else {
            self.append(entry, target, discontinuities);
            return;
        };
        if following.is_replaced_by(&entry)
            && let Some(former) = self.entries.remove(index)
        {
            // More pieces would move the numbers of those that follow.
            let is_latest = index == self.entries.len();
            let piece_target = if is_latest { target } else { UNDIVIDED };
            entry.take_over(former, piece_target);
        }
        self.entries.insert(index, entry);
    }

    /// Adds placeholders for the segments that `next` shows to be missing, unless the gap is over
    /// `max_gap`.
    pub(super) fn add_placeholders(
        &mut self,
        next: &Segment,
        max_gap: Duration,
        target: Duration,
        discontinuities: &mut Discontinuities,
    ) {
        let Some(last) = self.entries.back() else {
            return;
        };
        if last.track != next.track {
            return;
        }
        let gap_start = last.outline.end();
        let gap = next.outline.time - gap_start;
        if next.track.timescale.duration_of(gap) > max_gap {
            return;
        }
        let usual_duration = last.outline.duration.max(next.outline.duration);
        let count = (gap + usual_duration / 2) / usual_duration.max(1);
        if count > 10 * max_gap.as_secs() as i64 {
            return;
        }
        let run = last.outline.run;
        let start_of = |index: i64| {
            gap_start + (i128::from(gap) * i128::from(index) / i128::from(count)) as i64
        };
        for index in 0..count {
            let time = start_of(index);
            let outline = Outline {
                time,
                duration: start_of(index + 1) - time,
                run,
                ..Outline::default()
            };
            let placeholder = SegmentEntry {
                track: next.track.clone(),
                outline,
                is_missing: true,
                next_duration: None,
                position: None,
            };
            self.append(placeholder, target, discontinuities);
        }
    }

    pub(super) fn append(
        &mut self,
        mut entry: SegmentEntry,
        target: Duration,
        discontinuities: &mut Discontinuities,
    ) {
        let start = entry.span().start;
        if let Some(last) = self.entries.back_mut() {
            last.next_duration = None;
        }
        let mut sequence = entry.outline.number;
        let mut earlier_count = 0;
        if let Some((last, position)) = self.listed().next_back() {
            let is_discontinuous = last.outline.run != entry.outline.run
                || last.track != entry.track
                || last.span().end.abs_diff(start) > GAP_TOLERANCE;
            if is_discontinuous
                && discontinuities.count_up_to(start) <= position.discontinuities
                && entry.track.is_media()
            {
                discontinuities.times.push_back(start);
            }
            sequence = position.sequence + position.pieces.len() as u64;
            earlier_count = position.discontinuities;
        }
        entry.position = Some(PlaylistPosition {
            sequence,
            discontinuities: discontinuities.count_up_to(start).max(earlier_count),
            named_time: entry.outline.time,
            pieces: entry.pieces(target),
        });
        self.entries.push_back(entry);
    }
}
