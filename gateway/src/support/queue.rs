//! The one kind of queue between threads: bounded in bytes, with a stated overflow rule and
//! metrics.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::metrics::QueueSeries;

/// What an item costs beyond its payload, so that empty ones cannot pile up without bound.
const ITEM_OVERHEAD: usize = 256;

/// A file gains nothing from a longer queue, and memory that is used again at once is still in the
/// cache.
pub(crate) const FILE_QUEUE_BYTES: usize = 8 << 20;

/// What happens to an item that does not fit. An empty queue takes any item.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Overflow {
    /// The producer waits.
    Wait,
    /// The item is dropped, so that what the consumer gets is unbroken for as long as possible.
    DropNewest,
    /// The consumer skips ahead.
    DropOldest,
    /// It skips all that waits, for a consumer to which each break is costly.
    DropAll,
}

struct QueueState<T> {
    items: VecDeque<(T, usize)>,
    bytes: usize,
    closed: bool,
}

struct SharedQueue<T> {
    state: Mutex<QueueState<T>>,
    changed: Condvar,
    limit: usize,
    overflow: Overflow,
    metrics: QueueSeries,
}

/// Dropping either end closes the queue.
pub(crate) struct Producer<T>(Arc<SharedQueue<T>>);
pub(crate) struct Consumer<T>(Arc<SharedQueue<T>>);

/// Another way in, which neither waits nor keeps the queue open.
pub(crate) struct Sender<T>(Arc<SharedQueue<T>>);

pub(crate) enum Popped<T> {
    Item(T),
    TimedOut,
    Closed,
}

pub(crate) fn queue<T>(
    limit: usize,
    overflow: Overflow,
    metrics: QueueSeries,
) -> (Producer<T>, Consumer<T>) {
    let state = Mutex::new(QueueState {
        items: VecDeque::new(),
        bytes: 0,
        closed: false,
    });
    let shared = Arc::new(SharedQueue {
        state,
        changed: Condvar::new(),
        limit,
        overflow,
        metrics,
    });
    (Producer(shared.clone()), Consumer(shared))
}

impl<T> SharedQueue<T> {
    fn take(&self, state: &mut QueueState<T>, index: usize) -> Option<T> {
        let (item, size) = state.items.remove(index)?;
        state.bytes -= size;
        self.metrics.bytes.sub(size as i64);
        self.changed.notify_all();
        Some(item)
    }

    fn close(&self) {
        self.state.lock().closed = true;
        self.changed.notify_all();
    }
}

impl<T> Producer<T> {
    /// Gives the number of items that were dropped.
    pub(crate) fn push(&self, item: T, size: usize) -> u64 {
        let dropped = self.push_now(item, size);
        self.wait_for_room();
        dropped
    }

    /// Where the rule is to wait, waits until the queue is within its limit.
    pub(crate) fn wait_for_room(&self) {
        let is_over = |state: &mut QueueState<T>| {
            self.0.overflow == Overflow::Wait && !state.closed && state.bytes > self.0.limit
        };
        self.0.changed.wait_while(&mut self.0.state.lock(), is_over);
    }

    /// As `push`, for a caller that holds a lock, and calls `wait_for_room` once it does not.
    pub(crate) fn push_now(&self, item: T, size: usize) -> u64 {
        self.0.add(item, size)
    }

    pub(crate) fn sender(&self) -> Sender<T> {
        Sender(self.0.clone())
    }
}

impl<T> Sender<T> {
    pub(crate) fn push_now(&self, item: T, size: usize) {
        self.0.add(item, size);
    }
}

impl<T> SharedQueue<T> {
    /// An item of size zero is a command, such as to close a file, and always gets in.
    fn add(&self, item: T, size: usize) -> u64 {
        let is_command = size == 0;
        let size = size + ITEM_OVERHEAD;
        let mut state = self.state.lock();
        let mut dropped = 0;
        let is_full = !state.items.is_empty() && state.bytes + size > self.limit;
        if is_full && !state.closed && !is_command {
            let bytes_to_keep = match self.overflow {
                Overflow::Wait => usize::MAX,
                Overflow::DropOldest => self.limit.saturating_sub(size),
                Overflow::DropAll => 0,
                Overflow::DropNewest => {
                    self.metrics.dropped.inc();
                    return 1;
                }
            };
            while state.bytes > bytes_to_keep
                && let Some(index) = state
                    .items
                    .iter()
                    .position(|(_, size)| *size > ITEM_OVERHEAD)
            {
                self.take(&mut state, index);
                dropped += 1;
            }
        }
        if state.closed {
            dropped += 1;
        } else {
            state.items.push_back((item, size));
            state.bytes += size;
            self.metrics.bytes.add(size as i64);
            self.changed.notify_all();
        }
        self.metrics.dropped.inc_by(dropped);
        dropped
    }
}

impl<T> Consumer<T> {
    pub(crate) fn pop(&self, timeout: Option<Duration>) -> Popped<T> {
        let shared = &self.0;
        let mut state = shared.state.lock();
        let is_idle = |state: &mut QueueState<T>| state.items.is_empty() && !state.closed;
        match timeout {
            Some(timeout) => {
                shared.changed.wait_while_for(&mut state, is_idle, timeout);
            }
            None => shared.changed.wait_while(&mut state, is_idle),
        }
        match shared.take(&mut state, 0) {
            Some(item) => Popped::Item(item),
            None if state.closed => Popped::Closed,
            None => Popped::TimedOut,
        }
    }

    /// The next item; `None` once the queue is closed and empty.
    pub(crate) fn next(&self) -> Option<T> {
        match self.pop(None) {
            Popped::Item(item) => Some(item),
            _ => None,
        }
    }

    /// Up to `limit` items that are there now.
    pub(crate) fn ready(&self, limit: usize) -> Vec<T> {
        let mut state = self.0.state.lock();
        std::iter::from_fn(|| self.0.take(&mut state, 0))
            .take(limit)
            .collect()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.state.lock().items.is_empty()
    }
}

impl<T> Drop for Producer<T> {
    fn drop(&mut self) {
        self.0.close();
    }
}

impl<T> Drop for Consumer<T> {
    fn drop(&mut self) {
        self.0.close();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::support::metrics::QueueMetrics;

    fn room_for_two(overflow: Overflow) -> (Producer<u8>, Consumer<u8>) {
        queue(
            2 * (1000 + ITEM_OVERHEAD),
            overflow,
            QueueMetrics::register(&Default::default())
                .unwrap()
                .series("cam", "test"),
        )
    }

    #[test]
    fn each_dropping_rule_keeps_its_end() {
        for (overflow, kept) in [
            (Overflow::DropNewest, [1, 2]),
            (Overflow::DropOldest, [3, 4]),
        ] {
            let (producer, consumer) = room_for_two(overflow);
            assert_eq!(
                [1, 2, 3, 4].map(|item| producer.push(item, 1000)),
                [0, 0, 1, 1]
            );
            assert_eq!(consumer.ready(9), kept);
            assert_eq!(consumer.0.metrics.dropped.get(), 2);
            assert_eq!(consumer.0.metrics.bytes.get(), 0);
        }
    }

    #[test]
    fn commands_outlast_an_overflow() {
        for (overflow, kept) in [
            (Overflow::DropOldest, &[0, 2, 3][..]),
            (Overflow::DropAll, &[0, 3]),
        ] {
            let (producer, consumer) = room_for_two(overflow);
            for (item, size) in [(0, 0), (1, 800), (2, 800), (3, 800)] {
                producer.push(item, size);
            }
            assert_eq!(consumer.ready(9), kept);
        }
    }

    #[test]
    fn a_waiting_producer_loses_nothing() {
        let (producer, consumer) = room_for_two(Overflow::Wait);
        std::thread::spawn(move || (0..=255).map(|item| producer.push(item, 1000)).sum::<u64>());
        assert!(std::iter::from_fn(|| consumer.next()).eq(0..=255));
    }

    #[test]
    fn a_consumer_that_is_gone_does_not_hold_up_its_producer() {
        let (producer, consumer) = room_for_two(Overflow::Wait);
        let pushing =
            std::thread::spawn(move || (0..9).map(|item| producer.push(item, 1000)).sum::<u64>());
        drop(consumer);
        assert!(pushing.join().unwrap() >= 6);
    }
}
