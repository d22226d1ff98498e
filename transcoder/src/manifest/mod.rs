//! The list of a presentation's segments, and the manifests that are written from it.

mod dash;
mod hls;

pub use hls::Reload;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use crate::track::{Chunk, Period, Segment, Track};

/// What manifests need to know of a segment.
struct Entry {
    period: Arc<Period>,
    track: Arc<Track>,
    time: i64,
    duration: i64,
    run: u64,
    chunks: Vec<Chunk>,
    is_growing: bool,
}

impl Entry {
    fn start(&self) -> Duration {
        self.track.timescale.duration_of(self.time)
    }

    /// While it grows, where it and the next segment will end.
    fn planned_ends(&self) -> Option<[i64; 2]> {
        let last = self.chunks.last().filter(|_| self.is_growing)?;
        Some(last.planned_ends.map(|end| end + (last.end - last.planned_ends[0]).max(0)))
    }

    /// Its time and duration; while it grows, as planned, and then the next segment's.
    fn spans(&self) -> Vec<(i64, i64)> {
        match self.planned_ends() {
            Some([end, next_end]) => vec![(self.time, end - self.time), (end, next_end - end)],
            None => vec![(self.time, self.duration)],
        }
    }

    fn end(&self) -> Duration {
        self.track.timescale.duration_of(self.time + self.duration)
    }
}

/// The segments that have gone by one track name, through all periods.
struct Rendition {
    name: &'static str,
    entries: VecDeque<Entry>,
    /// The HLS media sequence number of the first entry.
    first_sequence: u64,
}

/// The segments on offer for one input.
pub struct Presentation {
    window: Option<Duration>,
    renditions: Vec<Rendition>,
    /// The first period, which a live MPD starts at the epoch.
    opening: Option<Arc<Period>>,
    longest_segment: Duration,
    ended: bool,
}

impl Presentation {
    /// A presentation that lists its last `window` of media, or all of it.
    pub fn new(window: Option<Duration>) -> Presentation {
        Presentation { window, renditions: Vec::new(), opening: None, longest_segment: Duration::ZERO, ended: false }
    }

    /// Lists a segment or a chunk, and drops those that have left the window.
    pub fn add(&mut self, segment: &Segment) {
        let Segment { period, track, number, time, duration, run, chunk, .. } = segment.clone();
        let name = track.name();
        let mut entry = Entry { period, track, time, duration, run, chunks: Vec::new(), is_growing: chunk.is_some() };
        self.opening.get_or_insert_with(|| entry.period.clone());
        self.longest_segment = self.longest_segment.max(entry.end() - entry.start()).max(entry.period.segment_duration);
        let oldest = self.window().map_or(Duration::ZERO, |window| entry.end().saturating_sub(window));

        let known = self.renditions.iter().position(|rendition| rendition.name == name);
        let at = known.unwrap_or_else(|| {
            self.renditions.push(Rendition { name, entries: VecDeque::new(), first_sequence: number });
            self.renditions.len() - 1
        });
        let entries = &mut self.renditions[at].entries;
        entry.chunks = entries.pop_back_if(|last| last.is_growing).map(|last| last.chunks).unwrap_or_default();
        entry.chunks.extend(chunk);
        entries.push_back(entry);
        for rendition in &mut self.renditions {
            while rendition.entries.len() > 1 && rendition.entries.pop_front_if(|entry| entry.end() <= oldest).is_some()
            {
                rendition.first_sequence += 1;
            }
        }
    }

    /// No more segments will come: the MPD turns static and the playlists end.
    pub fn end(&mut self) {
        self.ended = true;
    }

    /// How much media is listed. A live playlist holds at least three target durations (RFC 8216, 6.2.2).
    pub fn window(&self) -> Option<Duration> {
        self.window.map(|window| window.max(4 * self.longest_segment))
    }

    /// How long a request may wait for what is due: three target durations.
    pub fn patience(&self) -> Duration {
        3 * self.target_duration()
    }

    /// Whether a manifest names `path` as a segment or a part that is still to come.
    pub fn announces(&self, path: &str) -> bool {
        let mut latest = self.renditions.iter().filter_map(|rendition| rendition.entries.back());
        latest.any(|entry| {
            let Entry { track, time, duration, .. } = entry;
            let next = entry.planned_ends().map_or(time + duration, |[end, _]| end);
            let is_named = path == track.segment_path(next) || path == track.part_path(time + duration);
            is_named && !entry.chunks.is_empty() && !self.ended
        })
    }

    /// The current period's headers.
    pub fn header_paths(&self) -> Vec<String> {
        self.periods().pop().into_iter().flat_map(|period| &period.tracks).map(|track| track.header_path()).collect()
    }

    /// The path and the media time of each segment that follows the one at `path` in its track, if that is listed.
    pub fn after(&self, path: &str) -> Option<Vec<(String, Duration)>> {
        let rendition = self.renditions.iter().find(|rendition| path.split('/').next() == Some(rendition.name))?;
        let mut all = rendition.entries.iter().flat_map(|entry| {
            let named = |(time, _)| (entry.track.segment_path(time), entry.track.timescale.duration_of(time));
            entry.spans().into_iter().map(named)
        });
        all.find(|(own, _)| own == path).map(|_| all.collect())
    }

    fn target_duration(&self) -> Duration {
        Duration::from_secs(self.longest_segment.as_secs_f64().round().max(1.0) as u64)
    }

    /// The entries of `track` in `period`.
    fn entries<'a>(&'a self, period: &'a Arc<Period>, track: &'a Track) -> impl Iterator<Item = &'a Entry> {
        let rendition = self.renditions.iter().filter(|rendition| rendition.name == track.name());
        rendition.flat_map(|rendition| &rendition.entries).filter(|entry| Arc::ptr_eq(&entry.period, period))
    }

    /// The periods that a player can start on: until the end, those with a segment in every track.
    fn periods(&self) -> Vec<&Arc<Period>> {
        let video = self.renditions.iter().filter(|rendition| rendition.name == "video");
        let mut periods: Vec<_> = video.flat_map(|rendition| &rendition.entries).map(|entry| &entry.period).collect();
        periods.dedup_by(|a, b| Arc::ptr_eq(a, b));
        periods.retain(|period| {
            self.ended || period.tracks.iter().all(|track| self.entries(period, track).next().is_some())
        });
        periods
    }
}

fn date_time(since_epoch: Duration) -> String {
    format!("{:.3}", jiff::Timestamp::try_from(std::time::SystemTime::UNIX_EPOCH + since_epoch).unwrap_or_default())
}
