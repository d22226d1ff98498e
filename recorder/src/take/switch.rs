//! How the operator's switch stood for units that a reader has held back, which may be for as long as a partition.

use std::time::SystemTime;

const MOST_CHANGES: usize = 64;

#[derive(Default)]
pub(super) struct SwitchHistory {
    /// The arrival of the first held unit, and of each that found the switch changed.
    changes: Vec<(SystemTime, bool)>,
    last_arrival: Option<SystemTime>,
}

impl SwitchHistory {
    pub(super) fn note(&mut self, arrival: SystemTime, is_on: bool) {
        self.last_arrival = Some(arrival);
        let is_change = self.changes.last().is_none_or(|&(_, was_on)| was_on != is_on);
        // Beyond the limit it stays on, which loses nothing.
        if is_change && (is_on || self.changes.len() < MOST_CHANGES) {
            self.changes.push((arrival, is_on));
        }
    }

    /// `None` for a unit that was not held. Units must be asked about in order.
    pub(super) fn at(&mut self, arrival: SystemTime) -> Option<bool> {
        let state = self.changes.iter().rfind(|(since, _)| *since <= arrival).or(self.changes.first());
        let state = state.map(|&(_, is_on)| is_on);
        if Some(arrival) > self.last_arrival {
            self.changes.clear();
            return None;
        }
        state
    }
}
