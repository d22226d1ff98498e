//! Holds what comes with a time, until the frame that it belongs to is made.

use std::collections::VecDeque;

use crate::packet::Time;

const MAX_HELD_BYTES: usize = 16 << 20;
/// What holding an entry costs beyond its bytes.
const ENTRY_OVERHEAD: usize = 64;

struct Entry<T> {
    /// `None` for the next frame.
    time: Option<Time>,
    bytes: usize,
    value: T,
}

pub(super) struct TimedQueue<T> {
    entries: VecDeque<Entry<T>>,
    bytes: usize,
    /// The last time that it was given.
    pub latest: Option<Time>,
}

impl<T> Default for TimedQueue<T> {
    fn default() -> TimedQueue<T> {
        TimedQueue {
            entries: VecDeque::new(),
            bytes: 0,
            latest: None,
        }
    }
}

impl<T> TimedQueue<T> {
    /// If no frames come for them, the oldest entries give way.
    pub(super) fn push(&mut self, time: Option<Time>, bytes: usize, value: T) {
        let bytes = bytes + ENTRY_OVERHEAD;
        // A muxer may keep data with its picture, and so out of order.
        let is_later = |entry: &&Entry<T>| time.is_some() && entry.time > time;
        let later = self.entries.iter().rev().take(256).take_while(is_later);
        let place = self.entries.len() - later.count();
        self.entries.insert(place, Entry { time, bytes, value });
        self.bytes += bytes;
        self.latest = time.or(self.latest);
        while self.bytes > MAX_HELD_BYTES && self.pop_before(Time::MAX).is_some() {}
    }

    /// The next entry, if it is due before `end`, and its time.
    pub(super) fn pop_before(&mut self, end: Time) -> Option<(Option<Time>, T)> {
        let entry = self.entries.pop_front_if(|entry| entry.time < Some(end))?;
        self.bytes -= entry.bytes;
        Some((entry.time, entry.value))
    }

    pub(super) fn forget_before(&mut self, time: Time) {
        while self.pop_before(time).is_some() {}
    }
}
