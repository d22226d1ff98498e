//! What one input has for one destination: in memory while it is fresh, and in the spool until it is delivered.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::SystemTime;

use bytes::Bytes;
use mxf_transcoder::Segment;

use super::backlog::{Key, Queue};
use super::spool::Spooled;
use crate::metrics::UplinkMetrics;

/// Of segments that are in no spool.
pub(super) const MEMORY_BYTES: u64 = 256 << 20;

pub(super) struct Parcel {
    /// Without its bytes once it has a file, unless it is likely to go at once.
    pub segment: Segment,
    pub size: u64,
    pub file: Option<PathBuf>,
}

#[derive(Default)]
pub(super) struct Tray {
    pub queue: Queue<Parcel>,
    /// The chunks so far of the segment that is being made.
    pub growing: Vec<Segment>,
    /// The last segment that was taken while it grew.
    pub followed: Option<Key>,
    /// Whether that request is still open.
    pub is_following: bool,
    /// The highest number that has been delivered.
    pub delivered: u64,
}

pub(super) struct Outbox {
    /// By track.
    pub trays: BTreeMap<String, Tray>,
    /// Those still to be spooled, oldest first, and files that have served their turn.
    pub unsaved: Vec<(String, Key)>,
    pub spent: Vec<PathBuf>,
    /// Bytes that are in no file.
    pub loose_bytes: u64,
    /// In the files of all the destination's inputs.
    spooled_bytes: Arc<AtomicU64>,
    pub metrics: UplinkMetrics,
}

impl Outbox {
    pub(super) fn new(spooled_bytes: Arc<AtomicU64>, metrics: UplinkMetrics) -> Outbox {
        Outbox {
            trays: BTreeMap::new(),
            unsaved: Vec::new(),
            spent: Vec::new(),
            loose_bytes: 0,
            spooled_bytes,
            metrics,
        }
    }

    pub(super) fn tray(&mut self, track: &str) -> &mut Tray {
        self.trays.entry(track.into()).or_default()
    }

    pub(super) fn add(&mut self, segment: &Segment, made: SystemTime) {
        self.insert(
            Parcel {
                segment: segment.clone(),
                size: segment.data.len() as u64,
                file: None,
            },
            made,
        );
        let tray = self.tray(&segment.track.name);
        tray.growing.clear();
        tray.followed
            .filter(|_| tray.is_following)
            .and_then(|key| tray.queue.waiting.get_mut(&key))
            .into_iter()
            .for_each(|own| own.is_taken = true);
    }

    pub(super) fn restore(
        &mut self,
        Spooled {
            segment,
            made,
            path,
            size,
        }: Spooled,
    ) {
        let track = segment.track.name.clone();
        self.insert(
            Parcel {
                segment,
                size,
                file: Some(path),
            },
            made,
        );
        self.tray(&track).queue.pass_all();
    }

    fn insert(&mut self, parcel: Parcel, made: SystemTime) {
        let (track, key) = (parcel.segment.track.name.clone(), parcel.segment.start());
        self.remove(&track, key);
        self.count(&parcel, true);
        self.tray(&track).queue.add(key, parcel, made);
    }

    /// Notes that a segment has been written to `file`. With `lets_go`, that is where it will be read from.
    pub(super) fn save(&mut self, track: &str, key: Key, file: PathBuf, lets_go: bool) {
        let Some(own) = self.tray(track).queue.waiting.get_mut(&key) else {
            return self.spent.push(file);
        };
        own.item.file = Some(file);
        if lets_go && !own.is_taken {
            own.item.segment.data = Bytes::new();
        }
        let size = own.item.size;
        self.loose_bytes -= size;
        self.spooled_bytes.fetch_add(size, Ordering::Relaxed);
    }

    pub(super) fn remove(&mut self, track: &str, key: Key) {
        if let Some(own) = self.tray(track).queue.waiting.remove(&key) {
            self.count(&own.item, false);
            self.spent.extend(own.item.file);
        }
    }

    /// Removes one, but leaves its file for the next start.
    pub(super) fn leave(&mut self, track: &str, key: Key) {
        self.tray(track)
            .queue
            .waiting
            .remove(&key)
            .into_iter()
            .for_each(|own| self.count(&own.item, false));
    }

    /// Removes one that will never be delivered.
    pub(super) fn give_up(&mut self, track: &str, key: Key) {
        self.remove(track, key);
        self.metrics.dropped.inc();
    }

    /// Gives up the oldest until memory and spool are within their limits, and says whether there were any.
    pub(super) fn trim(&mut self, spool_limit: u64) -> bool {
        let mut has_dropped = false;
        loop {
            let is_spool_over = self.spooled_bytes.load(Ordering::Relaxed) > spool_limit;
            let is_over = |parcel: &Parcel| {
                if parcel.file.is_some() {
                    is_spool_over
                } else {
                    self.loose_bytes > MEMORY_BYTES
                }
            };
            let trays = self
                .trays
                .iter()
                .filter(|_| is_spool_over || self.loose_bytes > MEMORY_BYTES);
            // A track's newest stays, since it may be another input that fills the spool.
            let oldest = trays.filter_map(|(track, tray)| {
                let mut older = tray
                    .queue
                    .waiting
                    .iter()
                    .take(tray.queue.waiting.len().saturating_sub(1));
                older
                    .find(|(_, own)| is_over(&own.item))
                    .map(|(&key, _)| (key, track.clone()))
            });
            let Some((key, track)) = oldest.min() else {
                return has_dropped;
            };
            self.give_up(&track, key);
            has_dropped = true;
        }
    }

    pub(super) fn len(&self) -> usize {
        self.trays
            .values()
            .map(|tray| tray.queue.waiting.len())
            .sum()
    }

    pub(super) fn measure_age(&self, now: SystemTime) {
        let oldest = self
            .trays
            .values()
            .filter_map(|tray| Some(tray.queue.waiting.values().find(|own| !own.is_taken)?.made))
            .min();
        self.metrics.backlog_age.set(
            oldest
                .and_then(|made| now.duration_since(made).ok())
                .unwrap_or_default()
                .as_secs_f64(),
        );
    }

    fn count(&mut self, parcel: &Parcel, is_added: bool) {
        let change = if is_added {
            parcel.size
        } else {
            parcel.size.wrapping_neg()
        };
        self.metrics.backlog_bytes.add(change as i64);
        match parcel.file {
            Some(_) => drop(self.spooled_bytes.fetch_add(change, Ordering::Relaxed)),
            None => self.loose_bytes = self.loose_bytes.wrapping_add(change),
        }
    }
}

impl Drop for Outbox {
    fn drop(&mut self) {
        let trays = std::mem::take(&mut self.trays);
        trays
            .values()
            .flat_map(|tray| tray.queue.waiting.values())
            .for_each(|own| self.count(&own.item, false));
        self.metrics.backlog_age.set(0.0);
    }
}
