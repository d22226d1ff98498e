//! The list of a presentation's segments, and the manifests that are written from it.

mod dash;
mod hls;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use crate::track::{Period, Segment, Track};

/// What manifests need to know of a segment.
struct Entry {
    period: Arc<Period>,
    track: Arc<Track>,
    time: i64,
    duration: i64,
    run: u64,
}

impl Entry {
    fn start(&self) -> Duration {
        self.track.timescale.duration_of(self.time)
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

    /// Lists `segment`, and drops those that have left the window.
    pub fn add(&mut self, segment: &Segment) {
        let Segment { period, track, number, time, duration, run, .. } = segment.clone();
        let name = track.name();
        let entry = Entry { period, track, time, duration, run };
        self.opening.get_or_insert_with(|| entry.period.clone());
        self.longest_segment = self.longest_segment.max(entry.end() - entry.start()).max(entry.period.segment_duration);
        let oldest = self.window().map_or(Duration::ZERO, |window| entry.end().saturating_sub(window));

        let known = self.renditions.iter().position(|rendition| rendition.name == name);
        let at = known.unwrap_or_else(|| {
            self.renditions.push(Rendition { name, entries: VecDeque::new(), first_sequence: number });
            self.renditions.len() - 1
        });
        self.renditions[at].entries.push_back(entry);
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
