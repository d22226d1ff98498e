//! The events that the webhook has yet to accept, oldest first.

use std::collections::BTreeMap;
use std::path::PathBuf;

use bytes::Bytes;
use serde_json::Value;

pub(super) const MOST_EVENTS: usize = 4096;
const MOST_BYTES: usize = 64 << 20;

#[derive(Clone)]
pub(super) struct PendingEvent {
    pub body: Bytes,
    /// The recording that it is about, for the log.
    pub subject: String,
    /// `None` if it could not be stored.
    pub file: Option<PathBuf>,
}

impl PendingEvent {
    pub(super) fn new(event: &Value, file: Option<PathBuf>) -> PendingEvent {
        PendingEvent {
            body: event.to_string().into(),
            subject: event["path"].to_string(),
            file,
        }
    }
}

#[derive(Default)]
pub(super) struct PendingEvents {
    /// By their numbers.
    events: BTreeMap<u64, PendingEvent>,
    bytes: usize,
}

impl PendingEvents {
    /// Returns the oldest events, if they had to be dropped to make room.
    pub(super) fn insert(&mut self, number: u64, event: PendingEvent) -> Vec<PendingEvent> {
        self.remove(number);
        self.bytes += event.body.len();
        self.events.insert(number, event);
        let mut dropped = Vec::new();
        while (self.events.len() > MOST_EVENTS || self.bytes > MOST_BYTES)
            && let Some((oldest, _)) = self.oldest()
        {
            dropped.extend(self.remove(oldest));
        }
        dropped
    }

    pub(super) fn remove(&mut self, number: u64) -> Option<PendingEvent> {
        let event = self.events.remove(&number)?;
        self.bytes -= event.body.len();
        Some(event)
    }

    pub(super) fn oldest(&self) -> Option<(u64, PendingEvent)> {
        self.events
            .first_key_value()
            .map(|(number, event)| (*number, event.clone()))
    }

    pub(super) fn len(&self) -> usize {
        self.events.len()
    }

    pub(super) fn stored_count(&self) -> usize {
        self.events
            .values()
            .filter(|event| event.file.is_some())
            .count()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn dropped_after(count: u64, size: usize) -> (Vec<String>, usize) {
        let body = Bytes::from(vec![0; size]);
        let mut pending = PendingEvents::default();
        let event = |number: u64| PendingEvent {
            body: body.clone(),
            subject: number.to_string(),
            file: None,
        };
        let mut subjects = Vec::new();
        for number in 0..count {
            let dropped = pending.insert(number, event(number));
            subjects.extend(dropped.into_iter().map(|event| event.subject));
        }
        (subjects, pending.len())
    }

    #[test]
    fn the_oldest_make_room_beyond_either_bound() {
        assert_eq!(dropped_after(4098, 1), (vec!["0".into(), "1".into()], 4096));
        assert_eq!(dropped_after(65, 1 << 20), (vec!["0".into()], 64));
    }
}
