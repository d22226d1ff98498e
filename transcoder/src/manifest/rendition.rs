//! The segments that go by one track name, and the numbers that HLS has given them, which never change.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use crate::segment::{Chunk, Outline, Segment, longest_for};
use crate::track::Track;

/// Segments that are further apart than this do not follow one another.
pub(super) const SEAM: Duration = Duration::from_millis(100);

/// An entry's place in its playlist.
#[derive(Clone)]
pub(super) struct Listing {
    /// The media sequence number of its first piece, and how many discontinuities precede it.
    pub sequence: u64,
    pub breaks: u64,
    /// The time in its name, which was a guess if its place was kept for it.
    pub named_time: i64,
    /// Its chunks, divided so that no piece is over the target duration.
    pub pieces: Vec<Range<usize>>,
}

pub(super) struct Entry {
    pub track: Arc<Track>,
    pub outline: Outline,
    /// Whether it only keeps the place of a segment that has not come.
    pub is_missing: bool,
    /// How long the next segment was planned to be, until that has begun. An MPD must not take it back.
    pub next_duration: Option<i64>,
    /// `None` if it came after the playlist had passed it by.
    pub listing: Option<Listing>,
}

impl Entry {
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
        let end = planned_ends.map_or(0, |[end, _]| end).max(time + duration);
        [(time, end - time)]
            .into_iter()
            .chain(self.next_duration.map(|next| (end, next)))
            .collect()
    }

    pub(super) fn length(&self, chunks: &[Chunk]) -> Duration {
        let ends = chunks.first().zip(chunks.last());
        self.track
            .timescale
            .duration_of(ends.map_or(self.outline.duration, |(first, last)| last.end - first.time))
    }

    fn pieces(&self, target: Duration) -> Vec<Range<usize>> {
        let (chunks, mut pieces, mut first) = (&self.outline.chunks, Vec::new(), 0);
        for at in 1..chunks.len() {
            if self.length(&chunks[first..=at]) > longest_for(target) {
                pieces.push(std::mem::replace(&mut first, at)..at);
            }
        }
        pieces.push(first..chunks.len());
        pieces
    }
}

/// The times at which playlists have a discontinuity. All share them, so that all count alike.
#[derive(Default)]
pub(super) struct Breaks {
    forgotten: u64,
    times: VecDeque<Duration>,
}

impl Breaks {
    fn up_to(&self, time: Duration) -> u64 {
        self.forgotten + self.times.iter().filter(|&&own| own <= time + SEAM).count() as u64
    }

    pub(super) fn forget_before(&mut self, time: Duration) {
        while self.times.pop_front_if(|own| *own < time).is_some() {
            self.forgotten += 1;
        }
    }
}

pub(super) struct Rendition {
    pub name: String,
    /// In the order of their times.
    pub entries: VecDeque<Entry>,
}

impl Rendition {
    pub(super) fn listed(&self) -> impl DoubleEndedIterator<Item = (&Entry, &Listing)> {
        self.entries
            .iter()
            .filter_map(|entry| Some((entry, entry.listing.as_ref()?)))
    }

    /// Takes a segment or a chunk, in the place of any other that it overlaps by half.
    pub(super) fn add(&mut self, segment: &Segment, target: Duration, breaks: &mut Breaks) {
        let mut entry = Entry {
            track: segment.track.clone(),
            outline: segment.outline.clone(),
            is_missing: false,
            next_duration: segment
                .outline
                .planned_ends
                .map(|[end, next_end]| next_end - end),
            listing: None,
        };
        let at = self.entries.partition_point(|own| {
            own.span().end <= entry.middle() && own.outline.time != entry.outline.time
        });
        let is_same = |own: &Entry| {
            own.outline.time == entry.outline.time || own.span().contains(&entry.middle())
        };
        let Some(former) = self
            .entries
            .get(at)
            .filter(|own| is_same(own))
            .is_some()
            .then(|| self.entries.remove(at))
            .flatten()
        else {
            return if at == self.entries.len() {
                self.append(entry, target, breaks)
            } else {
                self.entries.insert(at, entry)
            };
        };
        if entry.is_growing() {
            entry.outline.chunks.splice(..0, former.outline.chunks);
        }
        entry.next_duration = entry
            .next_duration
            .or(former.next_duration)
            .filter(|_| !entry.outline.is_last);
        // More pieces would move the numbers of those that follow.
        let pieces = entry.pieces(if at == self.entries.len() {
            target
        } else {
            Duration::from_secs(u32::MAX.into())
        });
        entry.listing = former.listing.map(|listing| Listing { pieces, ..listing });
        self.entries.insert(at, entry);
    }

    /// Keeps places, at most `most` long, for the segments that `next` shows to be missing.
    pub(super) fn keep_places(
        &mut self,
        next: &Segment,
        most: Duration,
        target: Duration,
        breaks: &mut Breaks,
    ) {
        let Some(last) = self.entries.back().filter(|last| last.track == next.track) else {
            return;
        };
        let (end, usual) = (
            last.outline.time + last.outline.duration,
            last.outline.duration.max(next.outline.duration),
        );
        let (gap, run) = (next.outline.time - end, last.outline.run);
        let count = if next.track.timescale.duration_of(gap) <= most {
            (gap + usual / 2) / usual.max(1)
        } else {
            0
        };
        for at in (0..count).filter(|_| count <= 10 * most.as_secs() as i64) {
            let [time, end] = [at, at + 1]
                .map(|at| end + (i128::from(gap) * i128::from(at) / i128::from(count)) as i64);
            let outline = Outline {
                time,
                duration: end - time,
                run,
                ..Outline::default()
            };
            self.append(
                Entry {
                    track: next.track.clone(),
                    outline,
                    is_missing: true,
                    next_duration: None,
                    listing: None,
                },
                target,
                breaks,
            );
        }
    }

    pub(super) fn append(&mut self, mut entry: Entry, target: Duration, breaks: &mut Breaks) {
        let start = entry.span().start;
        self.entries
            .back_mut()
            .into_iter()
            .for_each(|last| last.next_duration = None);
        let (sequence, own_breaks) = match self.listed().next_back() {
            Some((last, listing)) => {
                let is_break = last.outline.run != entry.outline.run
                    || last.track != entry.track
                    || last.span().end.abs_diff(start) > SEAM;
                if is_break && breaks.up_to(start) <= listing.breaks && entry.track.is_media() {
                    breaks.times.push_back(start);
                }
                (
                    listing.sequence + listing.pieces.len() as u64,
                    breaks.up_to(start).max(listing.breaks),
                )
            }
            None => (entry.outline.number, breaks.up_to(start)),
        };
        let (named_time, pieces) = (entry.outline.time, entry.pieces(target));
        entry.listing = Some(Listing {
            sequence,
            breaks: own_breaks,
            named_time,
            pieces,
        });
        self.entries.push_back(entry);
    }
}
