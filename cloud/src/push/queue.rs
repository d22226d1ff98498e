//! The order in which one track's segments are uploaded. It has no clock and no I/O.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};
use std::time::{Duration, SystemTime};

use crate::settings::BacklogOrder;

/// A segment's media time, which identifies it within its track.
pub(super) type SegmentStart = Duration;

pub(super) struct QueueEntry<T> {
    pub item: T,
    pub made: SystemTime,
    /// How often a receiver that accepted the header has refused it.
    pub refusals: u32,
    /// Whether it is on its way, or has been sent and is not yet known to have arrived.
    pub is_in_flight: bool,
}

pub(super) struct SegmentQueue<T> {
    pub entries: BTreeMap<SegmentStart, QueueEntry<T>>,
    /// Segments that start up to here have been passed over. Later ones are live.
    passed_until: Option<SegmentStart>,
}

impl<T> Default for SegmentQueue<T> {
    fn default() -> SegmentQueue<T> {
        SegmentQueue {
            entries: BTreeMap::new(),
            passed_until: None,
        }
    }
}

impl<T> SegmentQueue<T> {
    pub(super) fn add(&mut self, start: SegmentStart, item: T, made: SystemTime) {
        let entry = QueueEntry {
            item,
            made,
            refusals: 0,
            is_in_flight: false,
        };
        self.entries.insert(start, entry);
    }

    /// Counts every segment that is in the queue now as passed over.
    pub(super) fn pass_all(&mut self) {
        self.passed_until = self.entries.keys().next_back().copied();
    }

    /// Notes that the segment at `start` has been delivered, so that earlier ones are not live.
    pub(super) fn advance_to(&mut self, start: SegmentStart) {
        self.passed_until = self.passed_until.max(Some(start));
    }

    /// When the first segment that is not in flight was made.
    pub(super) fn waiting_since(&self) -> Option<SystemTime> {
        let first = self.entries.values().find(|entry| !entry.is_in_flight)?;
        Some(first.made)
    }

    /// The next live segment. If that was made before `stale_before`, all but the newest are passed
    /// over (DASH-IF ingest, 5.3).
    pub(super) fn next_live(
        &mut self,
        order: BacklogOrder,
        stale_before: SystemTime,
    ) -> Option<SegmentStart> {
        let may_skip = order != BacklogOrder::InOrder;
        let from = match self.passed_until {
            Some(start) if may_skip => Excluded(start),
            _ => Unbounded,
        };
        let mut live = self
            .entries
            .range((from, Unbounded))
            .filter(|(_, entry)| !entry.is_in_flight);
        let (&first, entry) = live.next()?;
        if may_skip
            && entry.made < stale_before
            && let Some((&newest, _)) = live.next_back()
        {
            self.passed_until = Some(newest - Duration::from_nanos(1));
            return Some(newest);
        }
        Some(first)
    }

    /// The oldest segment that was passed over. One that has been refused waits for the others.
    pub(super) fn next_passed(&self) -> Option<SegmentStart> {
        let passed = self
            .entries
            .range(..=self.passed_until?)
            .filter(|(_, entry)| !entry.is_in_flight);
        let never_refused = passed.clone().find(|(_, entry)| entry.refusals == 0);
        let (&start, _) =
            never_refused.or_else(|| passed.min_by_key(|(_, entry)| entry.refusals))?;
        Some(start)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn time(seconds: u64) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)
    }

    /// Holds a segment for each second in `0..count`.
    fn queue_of(count: u64) -> SegmentQueue<u64> {
        let mut queue = SegmentQueue::default();
        for second in 0..count {
            queue.add(Duration::from_secs(second), second, time(second));
        }
        queue
    }

    fn upload_order(order: BacklogOrder, count: u64, stale_before: u64) -> Vec<u64> {
        let mut queue = queue_of(count);
        let mut uploaded = Vec::new();
        loop {
            let live = queue.next_live(order, time(stale_before));
            let Some(start) = live.or_else(|| queue.next_passed()) else {
                return uploaded;
            };
            queue.advance_to(start);
            let entry = queue.entries.remove(&start).unwrap();
            uploaded.push(entry.item);
        }
    }

    #[test]
    fn after_a_long_outage_the_live_edge_goes_first() {
        assert_eq!(upload_order(BacklogOrder::LiveFirst, 5, 2), [4, 0, 1, 2, 3]);
        assert_eq!(upload_order(BacklogOrder::InOrder, 5, 2), [0, 1, 2, 3, 4]);
    }

    #[test]
    fn after_a_short_one_nothing_is_passed_by() {
        assert_eq!(upload_order(BacklogOrder::LiveFirst, 3, 0), [0, 1, 2]);
    }

    #[test]
    fn a_refused_segment_waits_for_the_rest_of_the_backlog() {
        let mut queue = queue_of(3);
        queue.pass_all();
        queue.entries.values_mut().next().unwrap().refusals = 1;
        assert_eq!(queue.next_live(BacklogOrder::LiveFirst, time(0)), None);
        assert_eq!(queue.next_passed(), Some(Duration::from_secs(1)));
    }
}
