//! How the operator's switch stood for units that a reader has held back, which may be for as long
//! as a partition.

use std::time::SystemTime;

const MAX_CHANGES: usize = 64;

#[derive(Default)]
pub(super) struct SwitchHistory {
    /// The setting for the first held unit, and for each unit that found the switch changed.
    changes: Vec<SwitchChange>,
    last_arrival: Option<SystemTime>,
}

struct SwitchChange {
    arrival: SystemTime,
    is_on: bool,
}

impl SwitchHistory {
    pub(super) fn note(&mut self, arrival: SystemTime, is_on: bool) {
        self.last_arrival = Some(arrival);
        let is_change = self.changes.last().is_none_or(|last| last.is_on != is_on);
        // Beyond the limit the switch counts as on, so that no frame is lost.
        if is_change && (is_on || self.changes.len() < MAX_CHANGES) {
            self.changes.push(SwitchChange { arrival, is_on });
        }
    }

    /// `None` for a unit that was not held. Units must be asked about in order.
    pub(super) fn was_on_at(&mut self, arrival: SystemTime) -> Option<bool> {
        if Some(arrival) > self.last_arrival {
            self.changes.clear();
            return None;
        }
        let latest = self
            .changes
            .iter()
            .rfind(|change| change.arrival <= arrival);
        let change = latest.or(self.changes.first())?;
        Some(change.is_on)
    }
}
