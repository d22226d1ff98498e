//! The events that the webhook has yet to take, oldest first.

use std::collections::BTreeMap;
use std::path::PathBuf;

use bytes::Bytes;
use serde_json::Value;

pub(super) const MOST_EVENTS: usize = 4096;
const MOST_BYTES: usize = 64 << 20;

#[derive(Clone)]
pub(super) struct Event {
    pub body: Bytes,
    /// The recording that it is about, for the log.
    pub subject: String,
    /// `None` if it could not be stored.
    pub file: Option<PathBuf>,
}

impl Event {
    pub(super) fn new(event: &Value, file: Option<PathBuf>) -> Event {
        Event {
            body: event.to_string().into(),
            subject: event["path"].to_string(),
            file,
        }
    }
}

#[derive(Default)]
pub(super) struct Backlog {
    /// By their numbers.
    events: BTreeMap<u64, Event>,
    bytes: usize,
}

impl Backlog {
    /// Gives the oldest events, if they have to make room.
    pub(super) fn insert(&mut self, number: u64, event: Event) -> Vec<Event> {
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

    pub(super) fn remove(&mut self, number: u64) -> Option<Event> {
        let event = self.events.remove(&number)?;
        self.bytes -= event.body.len();
        Some(event)
    }

    pub(super) fn oldest(&self) -> Option<(u64, Event)> {
        self.events
            .first_key_value()
            .map(|(number, event)| (*number, event.clone()))
    }

    pub(super) fn len(&self) -> usize {
        self.events.len()
    }

    pub(super) fn stored(&self) -> usize {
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
        let mut backlog = Backlog::default();
        let event = |number: u64| Event {
            body: body.clone(),
            subject: number.to_string(),
            file: None,
        };
        let dropped = (0..count).flat_map(|number| backlog.insert(number, event(number)));
        (dropped.map(|event| event.subject).collect(), backlog.len())
    }

    #[test]
    fn the_oldest_make_room_beyond_either_bound() {
        assert_eq!(dropped_after(4098, 1), (vec!["0".into(), "1".into()], 4096));
        assert_eq!(dropped_after(65, 1 << 20), (vec!["0".into()], 64));
    }
}
