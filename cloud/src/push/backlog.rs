//! One track's segments that a destination does not have yet, and which of them goes next. It has no clock and no I/O.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};
use std::time::{Duration, SystemTime};

use crate::settings::BacklogOrder;

/// A segment's media time.
pub(super) type Key = Duration;

pub(super) struct Waiting<T> {
    pub item: T,
    pub made: SystemTime,
    /// How often a receiver that took the header has refused it.
    pub refusals: u32,
    /// Whether it is on its way, or has gone and is not yet known to have arrived.
    pub is_taken: bool,
}

pub(super) struct Queue<T> {
    pub waiting: BTreeMap<Key, Waiting<T>>,
    /// Those up to here have been passed by: they are the backlog.
    edge: Option<Key>,
}

impl<T> Default for Queue<T> {
    fn default() -> Queue<T> {
        Queue {
            waiting: BTreeMap::new(),
            edge: None,
        }
    }
}

impl<T> Queue<T> {
    pub(super) fn add(&mut self, key: Key, item: T, made: SystemTime) {
        self.waiting.insert(
            key,
            Waiting {
                item,
                made,
                refusals: 0,
                is_taken: false,
            },
        );
    }

    /// All that waits now is backlog.
    pub(super) fn pass_all(&mut self) {
        self.edge = self.waiting.keys().next_back().copied();
    }

    /// Notes that `key` has been delivered as live, or given up.
    pub(super) fn reach(&mut self, key: Key) {
        self.edge = self.edge.max(Some(key));
    }

    /// The next live segment. If that was made before `stale`, the destination skips to the newest (DASH-IF ingest, 5.3).
    pub(super) fn next_live(&mut self, order: BacklogOrder, stale: SystemTime) -> Option<Key> {
        let from = self
            .edge
            .filter(|_| order != BacklogOrder::InOrder)
            .map_or(Unbounded, Excluded);
        let mut live = self
            .waiting
            .range((from, Unbounded))
            .filter(|(_, own)| !own.is_taken);
        let (&first, waiting) = live.next()?;
        let Some((&newest, _)) = live
            .next_back()
            .filter(|_| order != BacklogOrder::InOrder && waiting.made < stale)
        else {
            return Some(first);
        };
        self.edge = Some(newest - Duration::from_nanos(1));
        Some(newest)
    }

    /// The oldest of the backlog; but one that is refused does not hold up the others.
    pub(super) fn next_passed(&self) -> Option<Key> {
        let passed = || {
            self.edge
                .into_iter()
                .flat_map(|edge| self.waiting.range(..=edge))
                .filter(|(_, own)| !own.is_taken)
        };
        passed()
            .find(|(_, own)| own.refusals == 0)
            .or_else(|| passed().min_by_key(|(_, own)| own.refusals))
            .map(|(&key, _)| key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: u64) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(seconds)
    }

    /// Segments made at `0..count` seconds, in the order that they go once those made before `stale` are so.
    fn order_of(order: BacklogOrder, count: u64, stale: u64) -> Vec<u64> {
        let mut queue = Queue::default();
        (0..count).for_each(|second| queue.add(Duration::from_secs(second), second, at(second)));
        let next = || {
            let key = queue
                .next_live(order, at(stale))
                .or_else(|| queue.next_passed())?;
            queue.reach(key);
            queue.waiting.remove(&key).map(|own| own.item)
        };
        std::iter::from_fn(next).collect()
    }

    #[test]
    fn after_a_long_outage_the_live_edge_goes_first() {
        assert_eq!(order_of(BacklogOrder::LiveFirst, 5, 2), [4, 0, 1, 2, 3]);
        assert_eq!(order_of(BacklogOrder::InOrder, 5, 2), [0, 1, 2, 3, 4]);
    }

    #[test]
    fn after_a_short_one_nothing_is_passed_by() {
        assert_eq!(order_of(BacklogOrder::LiveFirst, 3, 0), [0, 1, 2]);
    }

    #[test]
    fn a_refused_segment_waits_for_the_rest_of_the_backlog() {
        let mut queue = Queue::default();
        (0..3).for_each(|second| queue.add(Duration::from_secs(second), (), at(second)));
        queue.pass_all();
        queue.waiting.values_mut().next().unwrap().refusals = 1;
        assert_eq!(
            (
                queue.next_live(BacklogOrder::LiveFirst, at(0)),
                queue.next_passed()
            ),
            (None, Some(Duration::from_secs(1)))
        );
    }
}
