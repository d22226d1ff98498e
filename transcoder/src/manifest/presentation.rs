//! The segments that are on offer, and the window in which they stay so.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::naming::{Naming, Scheme};
use super::rendition::{Breaks, Entry, Rendition};
use crate::segment::{Period, Segment, whole_seconds};
use crate::timed::Splice;
use crate::track::Track;

const MOST_SPLICES: usize = 256;

/// The segments on offer for one input.
pub struct Presentation {
    pub(super) window: Option<Duration>,
    pub(super) naming: Naming,
    /// In the order of their starts. A segment belongs to the one that its middle is in.
    pub(super) periods: Vec<Arc<Period>>,
    /// The start of the first there has been, which a live MPD moves to the epoch.
    pub(super) opening: Duration,
    pub(super) renditions: Vec<Rendition>,
    breaks: Breaks,
    pub(super) target: Duration,
    longest_segment: Duration,
    /// The latest media time listed.
    edge: Duration,
    /// Nothing that ends by this is listed, whatever the window.
    floor: Duration,
    pub(super) splices: Vec<Splice>,
    /// A media time, and the milliseconds that the clock was ahead of it.
    pub(super) reference: Option<(Duration, i64)>,
    /// Seconds by which the MPD's availability starts after the epoch, if media time is far from the clock.
    pub(super) skew: i64,
    pub(super) ended: bool,
}

impl Presentation {
    /// A presentation that lists its last `window` of media, or all of it.
    pub fn new(window: Option<Duration>, naming: Naming) -> Presentation {
        let (periods, renditions, breaks, target, longest_segment, edge, floor, splices) =
            Default::default();
        Presentation {
            window,
            naming,
            periods,
            opening: Duration::MAX,
            renditions,
            breaks,
            target,
            longest_segment,
            edge,
            floor,
            splices,
            reference: None,
            skew: 0,
            ended: false,
        }
    }

    /// Takes a period whose segments are still to come. It replaces one with the same start.
    pub fn expect(&mut self, period: &Arc<Period>) {
        let at = self
            .periods
            .partition_point(|own| own.timing.start < period.timing.start);
        self.opening = self.opening.min(period.timing.start);
        self.target = self.target.max(period.timing.target);
        self.longest_segment = self.longest_segment.max(period.timing.segment);
        match self
            .periods
            .get_mut(at)
            .filter(|own| own.timing.start == period.timing.start)
        {
            Some(own) => *own = period.clone(),
            None => self.periods.insert(at, period.clone()),
        }
        // After a restart of the gateway, the same tracks are the same period.
        self.periods.dedup_by(|later, earlier| {
            later.tracks == earlier.tracks && later.timing.segment == earlier.timing.segment
        });
    }

    /// Lists a segment or a chunk, in any order, and drops those that have left the window.
    pub fn add(&mut self, segment: &Segment) {
        self.expect(&segment.period);
        let span = segment.track.span(&segment.outline);
        if segment.track.is_media() {
            self.longest_segment = self.longest_segment.max(span.end - span.start);
            // Only another's segments can lack the chunks that would keep them within the target.
            let chunks = segment
                .outline
                .chunks
                .iter()
                .map(|chunk| segment.track.timescale.duration_of(chunk.end - chunk.time));
            self.target = self
                .target
                .max(whole_seconds(chunks.max().unwrap_or_default()));
            if span.end > self.edge {
                (self.edge, self.ended) = (span.end, false);
                self.follow_clock(
                    span.start,
                    segment.outline.trail,
                    segment.period.timing.segment,
                );
            }
        }
        let name = &segment.track.name;
        let at = self
            .renditions
            .iter()
            .position(|rendition| rendition.name == *name)
            .unwrap_or_else(|| {
                self.renditions.push(Rendition {
                    name: name.clone(),
                    entries: VecDeque::new(),
                });
                self.renditions.len() - 1
            });
        if let Some(window) = self
            .window()
            .filter(|_| self.naming.scheme == Scheme::Received)
        {
            self.renditions[at].keep_places(segment, window, self.target, &mut self.breaks);
        }
        self.renditions[at].add(segment, self.target, &mut self.breaks);
        for splice in &segment.outline.splices {
            let is_new = self.splices.iter().all(|own| own.id != splice.id)
                && self.splices.len() < MOST_SPLICES;
            self.splices.extend(is_new.then(|| splice.clone()));
        }
        self.drop_until(Duration::ZERO);
    }

    /// Lists nothing that ends by `time`, or has left the window; but always a track's last segment.
    pub fn drop_until(&mut self, time: Duration) {
        self.floor = self.floor.max(time);
        let oldest = self.oldest();
        self.splices
            .retain(|splice| splice.start + splice.duration >= oldest);
        for Rendition { entries, .. } in &mut self.renditions {
            while entries.len() > 1
                && entries
                    .pop_front_if(|entry| entry.span().end <= oldest)
                    .is_some()
            {}
        }
        self.breaks.forget_before(oldest);
        self.periods.drain(
            ..self
                .periods
                .iter()
                .skip(1)
                .take_while(|next| next.timing.start <= oldest)
                .count(),
        );
    }

    fn follow_clock(&mut self, time: Duration, trail: i64, segment: Duration) {
        if self.reference.is_none_or(|(_, known)| known != trail) {
            self.reference = Some((time, trail));
        }
        let segment = segment.as_millis() as i64;
        if !(-segment - 1000..=2 * segment + 1000).contains(&(trail - 1000 * self.skew)) {
            self.skew = trail.div_euclid(1000);
        }
    }

    /// Lists nothing of `last`'s track after it.
    pub fn cut_back(&mut self, last: &Segment) {
        for rendition in self
            .renditions
            .iter_mut()
            .filter(|rendition| rendition.name == last.track.name)
        {
            rendition
                .entries
                .retain(|entry| entry.span().start <= last.start());
        }
        self.add(last);
    }

    /// No more segments are expected: the MPD turns static, and the playlists end and list what came late.
    pub fn end(&mut self) {
        self.ended = true;
        if self
            .renditions
            .iter()
            .flat_map(|own| &own.entries)
            .any(|entry| entry.listing.is_none() || entry.is_missing)
        {
            let entries = self
                .renditions
                .iter_mut()
                .enumerate()
                .flat_map(|(at, own)| own.entries.drain(..).map(move |entry| (at, entry)));
            let mut entries: Vec<_> = entries.filter(|(_, entry)| !entry.is_missing).collect();
            entries.sort_by_key(|(_, entry)| entry.span().start);
            self.breaks = Breaks::default();
            entries.into_iter().for_each(|(at, entry)| {
                self.renditions[at].append(entry, self.target, &mut self.breaks)
            });
        }
    }

    /// How much media is listed. A live playlist holds at least three target durations (RFC 8216, 6.2.2).
    pub fn window(&self) -> Option<Duration> {
        self.window
            .map(|window| window.max(4 * self.longest_segment))
    }

    /// Segments that end by this media time have left the window.
    pub fn oldest(&self) -> Duration {
        let Some(window) = self.window() else {
            return self.floor;
        };
        // After a gap, what came before it has to make up the three target durations.
        let all = self.renditions.iter().map(|own| &own.entries);
        let latest = all.max_by_key(|entries| {
            entries
                .back()
                .filter(|last| last.track.is_media())
                .map(|last| last.span().end)
        });
        let (mut listed, mut start) = (Duration::ZERO, self.edge);
        for span in latest.into_iter().flatten().rev().map(Entry::span) {
            if listed >= 3 * self.target {
                break;
            }
            (listed, start) = (listed + (span.end - span.start), span.start);
        }
        start.min(self.edge.saturating_sub(window)).max(self.floor)
    }

    /// How long a request may wait for what is due: three target durations.
    pub fn patience(&self) -> Duration {
        3 * self
            .target
            .max(self.longest_segment)
            .max(Duration::from_secs(1))
    }

    /// Whether a manifest names `path` as a segment or a part that is still to come.
    pub fn announces(&self, path: &str) -> bool {
        let mut latest = self
            .renditions
            .iter()
            .filter_map(|rendition| rendition.entries.back());
        latest.any(|entry| {
            let (track, end) = (&entry.track, entry.outline.time + entry.outline.duration);
            let next = entry.planned().get(1).map_or(end, |&(time, _)| time);
            let is_named =
                path == self.path_of(entry, next) || path == Scheme::part_path(track, end);
            is_named && self.part().is_some()
        })
    }

    /// The track and the start of the segment that a manifest names by `path`.
    pub fn resolve(&self, path: &str) -> Option<(&str, Duration)> {
        let time: i64 = path.split_once('/')?.1.strip_suffix(".m4s")?.parse().ok()?;
        let is_named = |entry: &&Entry| {
            entry.outline.time == time
                || entry
                    .listing
                    .as_ref()
                    .is_some_and(|own| own.named_time == time)
        };
        self.rendition_of(path)?
            .entries
            .iter()
            .rfind(is_named)
            .map(|entry| (entry.track.name.as_str(), entry.span().start))
    }

    /// The current period's headers.
    pub fn header_paths(&self) -> Vec<String> {
        let period = self.playable().pop().map(|at| &self.periods[at]);
        let paths = |period: &Arc<Period>| {
            period
                .tracks
                .iter()
                .map(|track| self.naming.scheme.header_path(period, track))
                .collect()
        };
        period.map(paths).unwrap_or_default()
    }

    /// The path and the media time of each segment that follows the one at `path` in its track, if that is listed.
    pub fn after(&self, path: &str) -> Option<Vec<(String, Duration)>> {
        let mut all = self
            .rendition_of(path)?
            .entries
            .iter()
            .filter(|entry| !entry.is_missing)
            .flat_map(|entry| {
                let named = |(time, _)| {
                    (
                        self.path_of(entry, time),
                        entry.track.timescale.duration_of(time),
                    )
                };
                entry.planned().into_iter().map(named)
            });
        all.find(|(own, _)| own == path).map(|_| all.collect())
    }

    /// Whether a player could start.
    pub fn is_playable(&self) -> bool {
        !self.playable().is_empty()
    }

    pub(super) fn path_of(&self, entry: &Entry, time: i64) -> String {
        self.naming
            .scheme
            .segment_of(&entry.track, &entry.track.name, time, entry.outline.number)
    }

    pub(super) fn rendition(&self, name: &str) -> Option<&Rendition> {
        self.renditions
            .iter()
            .find(|rendition| rendition.name == name)
    }

    fn rendition_of(&self, path: &str) -> Option<&Rendition> {
        self.rendition(path.split('/').next()?)
    }

    /// How long a part is, while viewers get them one by one.
    pub(super) fn part(&self) -> Option<Duration> {
        self.periods
            .last()?
            .timing
            .part
            .filter(|_| self.naming.scheme == Scheme::Own && self.window.is_some() && !self.ended)
    }

    pub(super) fn period_of(&self, entry: &Entry) -> usize {
        self.periods
            .partition_point(|period| period.timing.start <= entry.middle())
            .saturating_sub(1)
    }

    /// The entries of `track` in the period at `at`.
    pub(super) fn entries<'a>(
        &'a self,
        at: usize,
        track: &'a Track,
    ) -> impl DoubleEndedIterator<Item = &'a Entry> {
        let entries = self
            .rendition(&track.name)
            .into_iter()
            .flat_map(|rendition| &rendition.entries);
        entries.filter(move |entry| {
            !entry.is_missing && entry.track.digest == track.digest && self.period_of(entry) == at
        })
    }

    /// The periods that a player can start on: those with a segment in every track, or in the first if more will not come.
    pub(super) fn playable(&self) -> Vec<usize> {
        let is_playable = |&at: &usize| {
            let needed = if self.ended || at + 1 < self.periods.len() {
                1
            } else {
                usize::MAX
            };
            let mut tracks = self.periods[at]
                .tracks
                .iter()
                .filter(|track| track.is_media())
                .take(needed)
                .peekable();
            tracks.peek().is_some() && tracks.all(|track| self.entries(at, track).next().is_some())
        };
        (0..self.periods.len()).filter(is_playable).collect()
    }

    /// Measured, if the header does not say.
    pub(super) fn bandwidth(&self, track: &Track) -> u64 {
        let entries = self
            .rendition(&track.name)
            .filter(|_| track.bandwidth == 0)
            .into_iter()
            .flat_map(|own| &own.entries);
        let measured = entries.map(|entry| {
            let bytes: usize = entry.outline.chunks.iter().map(|chunk| chunk.size).sum();
            (8.0 * bytes as f64 / entry.length(&[]).as_secs_f64().max(0.5)) as u64
        });
        measured
            .max()
            .unwrap_or(0)
            .max(track.bandwidth.into())
            .max(1)
    }
}
