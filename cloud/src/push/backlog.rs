//! The segments of one input that one destination does not have yet. They are in memory while they
//! are fresh, and in the spool until they are delivered.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::SystemTime;

use bytes::Bytes;
use mxf_transcoder::Segment;

use super::queue::{SegmentQueue, SegmentStart};
use super::spool::SpooledSegment;
use crate::metrics::UplinkMetrics;

/// The limit on the segments that are in no spool file.
pub(super) const MEMORY_BYTES: u64 = 256 << 20;

pub(super) struct PendingSegment {
    /// It loses its bytes once it has a spool file, unless it is likely to be sent at once.
    pub segment: Segment,
    pub size: u64,
    pub spool_file: Option<PathBuf>,
}

#[derive(Default)]
pub(super) struct TrackBacklog {
    pub queue: SegmentQueue<PendingSegment>,
    /// The chunks so far of the segment that is being made.
    pub chunks: Vec<Segment>,
    /// The last segment whose upload began while it was growing.
    pub last_streamed: Option<SegmentStart>,
    /// Whether that upload is still going on.
    pub is_streaming: bool,
    /// The highest segment number that has been delivered.
    pub highest_delivered: u64,
}

pub(super) struct PushBacklog {
    pub tracks: BTreeMap<String, TrackBacklog>,
    /// The track and the start of each segment that is still to be spooled, oldest first.
    pub unspooled: Vec<(String, SegmentStart)>,
    /// Spool files that are to be removed.
    pub obsolete_files: Vec<PathBuf>,
    /// The size of the segments that are in no spool file.
    unspooled_bytes: u64,
    /// The size of the spooled segments of all the destination's inputs.
    spooled_bytes: Arc<AtomicU64>,
    pub metrics: UplinkMetrics,
}

impl PushBacklog {
    pub(super) fn new(spooled_bytes: Arc<AtomicU64>, metrics: UplinkMetrics) -> PushBacklog {
        PushBacklog {
            tracks: BTreeMap::new(),
            unspooled: Vec::new(),
            obsolete_files: Vec::new(),
            unspooled_bytes: 0,
            spooled_bytes,
            metrics,
        }
    }

    /// Adds the track if it is new.
    pub(super) fn track(&mut self, name: &str) -> &mut TrackBacklog {
        self.tracks.entry(name.into()).or_default()
    }

    /// Adds a whole segment, which replaces its chunks.
    pub(super) fn add(&mut self, segment: &Segment, made: SystemTime) {
        let pending = PendingSegment {
            segment: segment.clone(),
            size: segment.data.len() as u64,
            spool_file: None,
        };
        self.insert(pending, made);
        let track = self.track(&segment.track.name);
        track.chunks.clear();
        if track.is_streaming
            && let Some(start) = track.last_streamed
            && let Some(entry) = track.queue.entries.get_mut(&start)
        {
            entry.is_in_flight = true;
        }
    }

    /// Adds a segment from an earlier run, which does not count as live.
    pub(super) fn restore(&mut self, spooled: SpooledSegment) {
        let track = spooled.segment.track.name.clone();
        let pending = PendingSegment {
            segment: spooled.segment,
            size: spooled.size,
            spool_file: Some(spooled.path),
        };
        self.insert(pending, spooled.made);
        self.track(&track).queue.pass_all();
    }

    fn insert(&mut self, pending: PendingSegment, made: SystemTime) {
        let track = pending.segment.track.name.clone();
        let start = pending.segment.start();
        self.remove(&track, start);
        self.count_added(&pending);
        self.track(&track).queue.add(start, pending, made);
    }

    /// Notes that a segment has been written to `file`. With `frees_memory`, it will be read from
    /// there when its turn comes.
    pub(super) fn note_spooled(
        &mut self,
        track: &str,
        start: SegmentStart,
        file: PathBuf,
        frees_memory: bool,
    ) {
        let Some(entry) = self.track(track).queue.entries.get_mut(&start) else {
            self.obsolete_files.push(file);
            return;
        };
        entry.item.spool_file = Some(file);
        if frees_memory && !entry.is_in_flight {
            entry.item.segment.data = Bytes::new();
        }
        let size = entry.item.size;
        self.unspooled_bytes -= size;
        self.spooled_bytes.fetch_add(size, Ordering::Relaxed);
    }

    /// Removes a segment, and has its spool file removed.
    pub(super) fn remove(&mut self, track: &str, start: SegmentStart) {
        let Some(entry) = self.track(track).queue.entries.remove(&start) else {
            return;
        };
        self.count_removed(&entry.item);
        if let Some(file) = entry.item.spool_file {
            self.obsolete_files.push(file);
        }
    }

    /// Removes a segment, but leaves its spool file for the next start.
    pub(super) fn leave_in_spool(&mut self, track: &str, start: SegmentStart) {
        if let Some(entry) = self.track(track).queue.entries.remove(&start) {
            self.count_removed(&entry.item);
        }
    }

    /// Removes a segment that will never be delivered.
    pub(super) fn give_up(&mut self, track: &str, start: SegmentStart) {
        self.remove(track, start);
        self.metrics.dropped.inc();
    }

    /// Gives up the oldest segments until memory and spool are within their limits. Returns whether
    /// any were given up.
    pub(super) fn trim(&mut self, spool_limit: u64) -> bool {
        let mut has_dropped = false;
        while let Some((start, track)) = self.oldest_over_limit(spool_limit) {
            self.give_up(&track, start);
            has_dropped = true;
        }
        has_dropped
    }

    fn oldest_over_limit(&self, spool_limit: u64) -> Option<(SegmentStart, String)> {
        let is_spool_over = self.spooled_bytes.load(Ordering::Relaxed) > spool_limit;
        let is_memory_over = self.unspooled_bytes > MEMORY_BYTES;
        if !is_spool_over && !is_memory_over {
            return None;
        }
        let is_over = |pending: &PendingSegment| match pending.spool_file {
            Some(_) => is_spool_over,
            None => is_memory_over,
        };
        let oldest_of_each_track = self.tracks.iter().filter_map(|(name, track)| {
            let entries = &track.queue.entries;
            // A track's newest stays, since it may be another input that fills the spool.
            let mut older = entries.iter().take(entries.len().saturating_sub(1));
            let (&start, _) = older.find(|(_, entry)| is_over(&entry.item))?;
            Some((start, name.clone()))
        });
        oldest_of_each_track.min()
    }

    pub(super) fn len(&self) -> usize {
        self.tracks
            .values()
            .map(|track| track.queue.entries.len())
            .sum()
    }

    pub(super) fn measure_age(&self, now: SystemTime) {
        let tracks = self.tracks.values();
        let oldest = tracks.filter_map(|track| track.queue.waiting_since()).min();
        let age = oldest.and_then(|made| now.duration_since(made).ok());
        self.metrics
            .backlog_age
            .set(age.unwrap_or_default().as_secs_f64());
    }

    fn count_added(&mut self, pending: &PendingSegment) {
        self.metrics.backlog_bytes.add(pending.size as i64);
        if pending.spool_file.is_some() {
            self.spooled_bytes
                .fetch_add(pending.size, Ordering::Relaxed);
        } else {
            self.unspooled_bytes = self.unspooled_bytes.wrapping_add(pending.size);
        }
    }

    fn count_removed(&mut self, pending: &PendingSegment) {
        self.metrics.backlog_bytes.sub(pending.size as i64);
        if pending.spool_file.is_some() {
            self.spooled_bytes
                .fetch_sub(pending.size, Ordering::Relaxed);
        } else {
            self.unspooled_bytes = self.unspooled_bytes.wrapping_sub(pending.size);
        }
    }
}

impl Drop for PushBacklog {
    fn drop(&mut self) {
        let tracks = std::mem::take(&mut self.tracks);
        for track in tracks.values() {
            for entry in track.queue.entries.values() {
                self.count_removed(&entry.item);
            }
        }
        self.metrics.backlog_age.set(0.0);
    }
}
