//! What all streams of a group share.

use std::time::SystemTime;

use super::rules::{Rules, When};
use super::span::{Spans, TakeId};

pub(super) struct GroupContext {
    pub group: String,
    pub rules: Rules,
    pub spans: Spans,
    pub next_take: u32,
    /// The operator's switch.
    pub is_rolling: bool,
    /// Whether every input has ended.
    pub is_closing: bool,
    pub now: SystemTime,
}

impl GroupContext {
    pub(super) fn new_take(&mut self) -> TakeId {
        let number = self.next_take;
        self.next_take = number.saturating_add(1);
        TakeId {
            number,
            rollovers: 0,
        }
    }

    /// Whether a stream that is not flagged primary is cut by one that is.
    pub(super) fn secondaries_follow(&self) -> bool {
        self.rules.when != When::Always
    }
}
