//! The segments that are on offer, and the window in which they stay so.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::naming::{Naming, Scheme};
use super::rendition::{Discontinuities, Rendition, SegmentEntry};
use crate::segment::{Period, Segment, whole_seconds};
use crate::timed::Splice;
use crate::track::Track;

const MAX_SPLICES: usize = 256;

/// Ties media time to the time of day.
#[derive(Clone, Copy)]
pub(super) struct ClockReference {
    pub time: Duration,
    /// The milliseconds that the clock was ahead of `time`.
    pub trail: i64,
}

/// The segments on offer for one input.
pub struct Presentation {
    pub(super) window: Option<Duration>,
    pub(super) naming: Naming,
    /// In the order of their starts. A segment belongs to the one that its middle is in.
    pub(super) periods: Vec<Arc<Period>>,
    /// The start of the first period that there has been, which a live MPD moves to the epoch.
    pub(super) first_start: Duration,
    pub(super) renditions: Vec<Rendition>,
    discontinuities: Discontinuities,
    pub(super) target: Duration,
    longest_segment: Duration,
    /// The latest media time listed.
    live_edge: Duration,
    /// Nothing that ends by this is listed, whatever the window.
    floor: Duration,
    pub(super) splices: Vec<Splice>,
    pub(super) reference: Option<ClockReference>,
    /// Seconds by which the MPD's availability starts after the epoch, if media time is far from
    /// the clock.
    pub(super) skew_seconds: i64,
    pub(super) ended: bool,
}

impl Presentation {
    /// A presentation that lists its last `window` of media, or all of it.
    pub fn new(window: Option<Duration>, naming: Naming) -> Presentation {
        Presentation {
            window,
            naming,
            periods: Vec::new(),
            first_start: Duration::MAX,
            renditions: Vec::new(),
            discontinuities: Discontinuities::default(),
            target: Duration::ZERO,
            longest_segment: Duration::ZERO,
            live_edge: Duration::ZERO,
            floor: Duration::ZERO,
            splices: Vec::new(),
            reference: None,
            skew_seconds: 0,
            ended: false,
        }
    }

    /// Takes a period whose segments are still to come. It replaces one with the same start.
    pub fn expect(&mut self, period: &Arc<Period>) {
        let index = self
            .periods
            .partition_point(|known| known.timing.start < period.timing.start);
        self.first_start = self.first_start.min(period.timing.start);
        self.target = self.target.max(period.timing.target);
        self.longest_segment = self.longest_segment.max(period.timing.segment);
        match self.periods.get_mut(index) {
            Some(known) if known.timing.start == period.timing.start => *known = period.clone(),
            _ => self.periods.insert(index, period.clone()),
        }
        // After a restart of the gateway, the same tracks are the same period.
        self.periods.dedup_by(|later, earlier| {
            later.tracks == earlier.tracks && later.timing.segment == earlier.timing.segment
        });
    }

    /// Lists a segment or a chunk, in any order, and drops those that have left the window.
    pub fn add(&mut self, segment: &Segment) {
        self.expect(&segment.period);
        if segment.track.is_media() {
            self.measure(segment);
        }
        let index = self.rendition_index(&segment.track.name);
        let window = self.window();
        let rendition = &mut self.renditions[index];
        if self.naming.scheme == Scheme::Received
            && let Some(window) = window
        {
            rendition.add_placeholders(segment, window, self.target, &mut self.discontinuities);
        }
        rendition.add(segment, self.target, &mut self.discontinuities);
        for splice in &segment.outline.splices {
            let is_new = self.splices.iter().all(|known| known.id != splice.id);
            if is_new && self.splices.len() < MAX_SPLICES {
                self.splices.push(splice.clone());
            }
        }
        self.drop_until(Duration::ZERO);
    }

    /// Updates the longest durations and the live edge with a segment of video or audio.
    fn measure(&mut self, segment: &Segment) {
        let Segment { track, outline, .. } = segment;
        let span = track.span(outline);
        self.longest_segment = self.longest_segment.max(span.end - span.start);
        // Only another encoder's segments can lack the chunks that keep them within the target.
        let chunk_durations = outline
            .chunks
            .iter()
            .map(|chunk| track.timescale.duration_of(chunk.end - chunk.time));
        let longest_chunk = chunk_durations.max().unwrap_or_default();
        self.target = self.target.max(whole_seconds(longest_chunk));
        if span.end > self.live_edge {
            self.live_edge = span.end;
            self.ended = false;
            self.follow_clock(span.start, outline.trail, segment.period.timing.segment);
        }
    }

    /// Adds the rendition if it is new.
    fn rendition_index(&mut self, name: &str) -> usize {
        if let Some(index) = self.renditions.iter().position(|known| known.name == name) {
            return index;
        }
        self.renditions.push(Rendition {
            name: name.into(),
            entries: VecDeque::new(),
        });
        self.renditions.len() - 1
    }

    /// Drops the segments that end by `time` or have left the window, except each track's last.
    pub fn drop_until(&mut self, time: Duration) {
        self.floor = self.floor.max(time);
        let oldest = self.oldest();
        self.splices.retain(|splice| splice.end() >= oldest);
        for Rendition { entries, .. } in &mut self.renditions {
            while entries.len() > 1 && entries[0].span().end <= oldest {
                entries.pop_front();
            }
        }
        self.discontinuities.forget_before(oldest);
        let successors = self.periods.iter().skip(1);
        let expired = successors
            .take_while(|next| next.timing.start <= oldest)
            .count();
        self.periods.drain(..expired);
    }

    fn follow_clock(&mut self, time: Duration, trail: i64, segment: Duration) {
        if self.reference.is_none_or(|known| known.trail != trail) {
            self.reference = Some(ClockReference { time, trail });
        }
        let segment_millis = segment.as_millis() as i64;
        let tolerated = -segment_millis - 1000..=2 * segment_millis + 1000;
        if !tolerated.contains(&(trail - 1000 * self.skew_seconds)) {
            self.skew_seconds = trail.div_euclid(1000);
        }
    }

    /// Lists nothing of `last`'s track after it.
    pub fn cut_back(&mut self, last: &Segment) {
        for Rendition { name, entries } in &mut self.renditions {
            if *name == last.track.name {
                entries.retain(|entry| entry.span().start <= last.start());
            }
        }
        self.add(last);
    }

    /// No more segments are expected: the MPD turns static, and the playlists end and list what
    /// came late.
    pub fn end(&mut self) {
        self.ended = true;
        let mut entries = self
            .renditions
            .iter()
            .flat_map(|rendition| &rendition.entries);
        if entries.any(|entry| entry.position.is_none() || entry.is_missing) {
            self.relist();
        }
    }

    /// Numbers all segments anew in the order of their times, without placeholders.
    fn relist(&mut self) {
        let mut entries = Vec::new();
        for (index, rendition) in self.renditions.iter_mut().enumerate() {
            for entry in rendition.entries.drain(..) {
                if !entry.is_missing {
                    entries.push((index, entry));
                }
            }
        }
        entries.sort_by_key(|(_, entry)| entry.span().start);
        self.discontinuities = Discontinuities::default();
        for (index, entry) in entries {
            self.renditions[index].append(entry, self.target, &mut self.discontinuities);
        }
    }

    /// How much media is listed. A live playlist holds at least three target durations (RFC 8216,
    /// 6.2.2).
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
        let all = self.renditions.iter().map(|rendition| &rendition.entries);
        let latest = all.max_by_key(|entries| {
            entries
                .back()
                .filter(|last| last.track.is_media())
                .map(|last| last.span().end)
        });
        let mut listed = Duration::ZERO;
        let mut start = self.live_edge;
        for span in latest.into_iter().flatten().rev().map(SegmentEntry::span) {
            if listed >= 3 * self.target {
                break;
            }
            listed += span.end - span.start;
            start = span.start;
        }
        start
            .min(self.live_edge.saturating_sub(window))
            .max(self.floor)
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
            let track = &entry.track;
            let end = entry.outline.end();
            let next = entry.planned().get(1).map_or(end, |&(time, _)| time);
            let is_named =
                path == self.path_of(entry, next) || path == Scheme::part_path(track, end);
            is_named && self.part().is_some()
        })
    }

    /// The track and the start of the segment that a manifest names by `path`.
    pub fn resolve(&self, path: &str) -> Option<(&str, Duration)> {
        let (_, file_name) = path.split_once('/')?;
        let time: i64 = file_name.strip_suffix(".m4s")?.parse().ok()?;
        let is_named = |entry: &&SegmentEntry| {
            entry.outline.time == time
                || entry
                    .position
                    .as_ref()
                    .is_some_and(|position| position.named_time == time)
        };
        self.rendition_of(path)?
            .entries
            .iter()
            .rfind(is_named)
            .map(|entry| (entry.track.name.as_str(), entry.span().start))
    }

    /// The current period's headers.
    pub fn header_paths(&self) -> Vec<String> {
        let Some(index) = self.playable().pop() else {
            return Vec::new();
        };
        let period = &self.periods[index];
        let path_of = |track: &Arc<Track>| self.naming.scheme.header_path(period, track);
        period.tracks.iter().map(path_of).collect()
    }

    /// The path and the media time of each segment that follows the one at `path` in its track, if
    /// that is listed.
    pub fn after(&self, path: &str) -> Option<Vec<(String, Duration)>> {
        let entries = &self.rendition_of(path)?.entries;
        let mut following = Vec::new();
        let mut is_found = false;
        for entry in entries.iter().filter(|entry| !entry.is_missing) {
            for (time, _) in entry.planned() {
                let entry_path = self.path_of(entry, time);
                if is_found {
                    following.push((entry_path, entry.track.timescale.duration_of(time)));
                } else {
                    is_found = entry_path == path;
                }
            }
        }
        is_found.then_some(following)
    }

    /// Whether a player could start.
    pub fn is_playable(&self) -> bool {
        !self.playable().is_empty()
    }

    pub(super) fn path_of(&self, entry: &SegmentEntry, time: i64) -> String {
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
        if self.naming.scheme != Scheme::Own || self.window.is_none() || self.ended {
            return None;
        }
        self.periods.last()?.timing.part
    }

    pub(super) fn period_of(&self, entry: &SegmentEntry) -> usize {
        self.periods
            .partition_point(|period| period.timing.start <= entry.middle())
            .saturating_sub(1)
    }

    /// The entries of `track` in the period with this `index`.
    pub(super) fn entries<'a>(
        &'a self,
        index: usize,
        track: &'a Track,
    ) -> impl DoubleEndedIterator<Item = &'a SegmentEntry> {
        let entries = self
            .rendition(&track.name)
            .into_iter()
            .flat_map(|rendition| &rendition.entries);
        entries.filter(move |entry| {
            !entry.is_missing
                && entry.track.digest == track.digest
                && self.period_of(entry) == index
        })
    }

    /// The indexes of the periods that a player can start on.
    pub(super) fn playable(&self) -> Vec<usize> {
        (0..self.periods.len())
            .filter(|&index| self.is_period_playable(index))
            .collect()
    }

    /// Whether it has a segment in every track of video and audio, or in the first of those if no
    /// more will come.
    fn is_period_playable(&self, index: usize) -> bool {
        let has_segment = |track: &Arc<Track>| self.entries(index, track).next().is_some();
        let tracks = &self.periods[index].tracks;
        let mut media_tracks = tracks.iter().filter(|track| track.is_media());
        let is_complete = self.ended || index + 1 < self.periods.len();
        media_tracks.next().is_some_and(has_segment)
            && (is_complete || media_tracks.all(has_segment))
    }

    /// In bits a second. It is measured if the header does not state it.
    pub(super) fn bandwidth(&self, track: &Track) -> u64 {
        if track.bandwidth > 0 {
            return track.bandwidth.into();
        }
        let Some(rendition) = self.rendition(&track.name) else {
            return 1;
        };
        let measured = rendition.entries.iter().map(|entry| {
            let bytes: usize = entry.outline.chunks.iter().map(|chunk| chunk.size).sum();
            let seconds = entry.length(&[]).as_secs_f64().max(0.5);
            (8.0 * bytes as f64 / seconds) as u64
        });
        measured.max().unwrap_or(0).max(1)
    }
}
